"""The sections of a backtest's report. Each takes the scores of one horizon."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

from timeloom.errors import listed
from timeloom.evaluation.overview import headline, items_section, overview_section
from timeloom.evaluation.page import Section, bullets, paragraph, picture, table, write_page
from timeloom.evaluation.plots import COLORS, MOST_PANELS, MUTED, STYLE, backtest_panel, draw_panels, shorten
from timeloom.evaluation.saved_forecasts import SAVED
from timeloom.evaluation.scores import Score, format_figure
from timeloom.evaluation.tracking import ITEMS
from timeloom.evaluation.uncertainty import gap_interval
from timeloom.forecasters.quantiles import DECILES
from timeloom.series import SeriesSet

_PROTOCOLS = {
    SAVED: "Each series was scored on the steps of the saved forecast that have since come.",
    "rolling": "Each series was forecast in its last windows, at most {windows:,}, which do not overlap.",
    "long-horizon": "Each series was forecast in the windows of its test part, at most {windows:,}.",
}


def write_report(path: str | Path, series: SeriesSet, scores: Sequence[Score]) -> None:
    """Write a backtest's report: one HTML file that runs no script and fetches nothing.

    Args:
        path: The file to write.
        series: What `read_series` returned.
        scores: What `evaluate` returned for it.

    Example:
        >>> series = read_series("sales.csv")
        >>> write_report("report.html", series, evaluate(series, ["bundled", "ets"], horizon=12))
    """
    backtests = defaultdict(list)
    for score in scores:
        if score.level in (None, ITEMS):
            backtests[score.horizon, score.protocol == SAVED and id(score.detail.task)].append(score)
    groups = list(map(ranked, backtests.values()))
    # The page is about the first backtest's saved forecast, or else its best model.
    chosen = next(iter(backtests.values()))[0] if groups[0][0].protocol == SAVED else groups[0][0]
    levels = [
        each for each in scores if each.level and (each.model, each.horizon) == (chosen.model, chosen.horizon)
    ]
    sections = [overview_section(series, chosen, levels=levels)]
    if len(series.items) > 1 or len(series.variates) > MOST_PANELS:
        sections.append(items_section(series, chosen))
    for group in groups:
        sections += [leaderboard_section(group), backtest_section(series, group), coverage_section(group)]
    write_page(
        path, f"Backtest of {series.name}", headline(series, chosen), [*sections, assumptions_section(series)]
    )


def ranked(scores: Sequence[Score]) -> list[Score]:
    """Best first, by MASE; by MAE where the data leaves MASE undefined."""
    return sorted(scores, key=lambda score: score.mae if math.isnan(score.mase) else score.mase)


def verdict(scores: Sequence[Score]) -> str:
    best, *others = ranked(scores)
    opening = f"At horizon {best.horizon:,}, {best.model} has"
    if math.isnan(best.mase):
        return (
            f"{opening} an MAE of {format_figure(best.mae)}. MASE is undefined, as the past repeats exactly."
        )
    if not others:
        return f"{opening} a MASE of {format_figure(best.mase)}."
    lead = f"{opening} the lowest MASE, {format_figure(best.mase)}"
    intervals = [gap_interval(other, best) for other in others]
    if None in intervals:
        return f"{lead}, but there are too few windows to tell its lead from chance."
    close = [
        other.model for other, bounds in zip(others, intervals, strict=True) if bounds and bounds[0] <= 0
    ]
    if close:
        return f"{lead}, but its lead over {' and '.join(close)} could be chance."
    return f"{lead}, and its lead is larger than chance explains."


def leaderboard_section(scores: Sequence[Score], kept: Score | None = None) -> Section:
    """The row of `kept`, or else the best, is marked."""
    order = ranked(scores)
    best = order[0]
    rows = [
        [
            score.model,
            format_figure(score.mase),
            "-" if score is best else _describe_gap(score, best),
            format_figure(score.wape, ".1%"),
            format_figure(score.bias, "+z.1%"),
            format_figure(score.crps, ".4f"),
            format_figure(score.mse),
            format_figure(score.mae),
        ]
        for score in order
    ]
    method = (
        f"{_PROTOCOLS[best.protocol].format(windows=best.windows)} Models saw only what came before each. "
        "Lower is better. MASE is the error over that of repeating the last season in the past. CRPS scores "
        "the quantiles. MSE and MAE are in standard deviations of the training part. The intervals come "
        "from a block bootstrap over the windows; one that includes zero means that the gap could be chance."
    )
    header = ["Model", "MASE", "Behind the best (95% interval)", "WAPE", "Bias", "CRPS", "MSE", "MAE"]
    pieces = [table(header, rows, order.index(kept or best)), paragraph(method, aside=True)]
    pieces[:0] = [] if kept else [paragraph(verdict(scores))]
    return Section(f"Leaderboard, horizon {best.horizon:,}", pieces)


def backtest_section(series: SeriesSet, scores: Sequence[Score]) -> Section:
    """The first model's forecasts, with the second's beside them."""
    best, *others = scores
    panels = [
        backtest_panel(
            best.detail.task.series,
            example,
            {other.model: other.detail.examples[index].point for other in others[:1]},
        )
        for index, example in enumerate(best.detail.examples)
    ]
    count = len(series.items) * len(series.variates)
    which = f"the {len(panels)} largest of {count:,} series" if count > len(panels) else "each series"
    caption = f"The last window of {which}: what {best.model} forecast, against what happened."
    pieces = [paragraph(caption), picture(draw_panels(panels, best.model), caption)]
    return Section(f"Past forecasts, horizon {best.horizon:,}", pieces)


def coverage_section(scores: Sequence[Score]) -> Section:
    order = ranked(scores)
    rows = [
        [
            score.model,
            *(format_figure(share, ".1%") for share in (*score.below.values(), score.coverage)),
            _judge(score.coverage),
        ]
        for score in order
    ]
    asked = [f"At or under the {level} quantile" for level in order[0].below]
    pieces = [table(["Model", *asked, "Values inside the 80% interval", "Its intervals are"], rows)]
    if with_intervals := [score for score in order if not math.isnan(score.coverage)]:
        caption = (
            "How often the value fell at or below each quantile. A model on the dotted line is calibrated."
        )
        pieces += [picture(_draw_calibration(with_intervals), caption), paragraph(caption, aside=True)]
    return Section(f"Interval coverage, horizon {order[0].horizon:,}", pieces)


def assumptions_section(series: SeriesSet) -> Section:
    notes = [note[:1].upper() + note[1:] for note in series.notes]
    facts = [f"Forecast columns: {listed(series.variates)}."]
    if missing := sum(int(np.isnan(item.values).sum()) for item in series.items):
        facts.append(f"Missing values, which are not scored: {missing:,}.")
    if series.covariates:
        facts.append(f"Other columns: {listed(series.covariates)}.")
    return Section("What was assumed about the file", [bullets([*notes, *facts])])


def _describe_gap(score: Score, best: Score) -> str:
    gap, bounds = format_figure(score.mase - best.mase, "+.3f"), gap_interval(score, best)
    if bounds is None:
        return f"{gap} (too few windows)"
    return f"{gap} ({format_figure(bounds[0], '+.3f')} to {format_figure(bounds[1], '+.3f')})"


def _judge(coverage: float) -> str:
    if math.isnan(coverage):
        return "absent: a point forecast"
    return "too narrow here" if coverage < 0.75 else "too wide here" if coverage > 0.85 else "about right"


def _draw_calibration(scores: Sequence[Score]) -> Figure:
    with rc_context(STYLE):
        figure = Figure(figsize=(6.4, 3.2))
        axes = figure.add_subplot(xlim=(0, 1), ylim=(0, 1), xlabel="quantile", ylabel="values at or below it")
        axes.plot([0, 1], [0, 1], color=MUTED, ls=":", lw=1)
        lines = []
        for score, color in zip(scores, COLORS, strict=False):
            shares = score.detail.errors.below.sum(axis=0) / score.detail.errors.points.sum()
            lines += axes.plot(DECILES, shares[: len(DECILES)], color=color, marker="o", ms=3.5, lw=1.4)
        axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        figure.legend(
            lines, [shorten(score.model, 30) for score in scores[: len(lines)]], loc="outside right upper"
        )
    return figure
