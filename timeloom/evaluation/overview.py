"""What a manager asks of a backtest: the total, how far off it has been, and the items that count."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from timeloom.evaluation.metrics import ratio
from timeloom.evaluation.page import Section, paragraph, picture, table
from timeloom.evaluation.plots import COLORS, INK, MOST_PANELS, STYLE, shorten, time_axis, value_axis
from timeloom.evaluation.scores import Score, actuals, format_amount, format_figure
from timeloom.series import SeriesSet
from timeloom.totals.hierarchy import ALL

_MOST_ITEMS = 10
_MOST_PLOTS = 2
_OFF = "Off by (WAPE)"


class Total(NamedTuple):
    """One target summed over the items, at each step that was forecast."""

    target: str
    items: int
    times: pd.Index
    actual: np.ndarray
    forecast: np.ndarray

    @property
    def wape(self) -> float:
        return ratio(np.abs(self.forecast - self.actual), np.abs(self.actual))

    @property
    def bias(self) -> float:
        return ratio(self.forecast - self.actual, np.abs(self.actual))


def totals_of(score: Score) -> list[Total]:
    """Of the items that end when most do, over windows that do not overlap. The largest is first."""
    task, (items, origins, point, _) = score.detail.task, score.detail.forecasts
    last = np.array([cuts.origins.max(initial=0) for cuts in task.cuts])
    ends = pd.Series([(item.grid, item.start + at) for item, at in zip(task.series.items, last, strict=True)])
    ends, places = pd.factorize(ends)
    usual = np.bincount(ends[np.unique(items)]).argmax()
    kept = (ends[items] == usual) & ((last[items] - origins) % task.horizon == 0)
    (grid, end), items, origins, point = places[usual], items[kept], origins[kept], point[kept]
    positions = (end - last[items] + origins)[:, None] + np.arange(task.horizon)
    truth, found = actuals(task, items, origins), []
    for column, target in enumerate(task.variates):
        if (seen := np.isfinite(truth[:, column] + point[:, column])).any():
            steps, where = np.unique(positions[seen], return_inverse=True)
            sums = (np.bincount(where, each[:, column][seen]) for each in (truth, point))
            found.append(Total(target, len(np.unique(items[seen.any(axis=1)])), grid.stamps(steps), *sums))
    return sorted(found, key=lambda total: -np.abs(total.actual).sum())


def headline(series: SeriesSet, score: Score, forecast: pd.DataFrame | None = None) -> str:
    """The sentences that open a report. `forecast` is what lies ahead, as `predict_series` gives it."""
    if not (totals := totals_of(score)):
        return "The backtest has no value to compare with."
    if len(totals) > 1:
        wapes = [total.wape for total in totals if not math.isnan(total.wape)] or [math.nan]
        middle, least, most = (format_figure(each, ".1%") for each in np.quantile(wapes, [0.5, 0, 1]))
        return (
            f"Over the last {_steps(len(totals[0].times), series)}, {score.model} was off by {middle} for "
            f"the typical one of {len(totals):,} targets, and by {least} to {most} for each."
        )
    [total], opening = totals, ""
    if forecast is not None:
        ahead = format_amount(_ahead(series, forecast).get(total.target, math.nan))
        span = _steps(score.horizon, series)
        opening = f"The total of {total.target} is forecast at {ahead} over the next {span}. "
    sums = format_amount(total.actual.sum()), format_amount(total.forecast.sum())
    over = f" over {total.items:,} items" * (total.items > 1)
    text = f"{opening}In the last {_steps(len(total.times), series)}, {total.target} came to {sums[0]}{over}"
    if math.isnan(total.bias):
        return f"{text}, and {score.model} forecast {sums[1]}."
    side = f"{abs(total.bias):.1%} too {'high' if total.bias > 0 else 'low'}"
    single = f", and a single item by {score.wape:.1%}" * (total.items > 1)
    text += f", and {score.model} forecast {sums[1]}, {side}."
    return f"{text} Step by step, the total was off by {total.wape:.1%}{single}."


def overview_section(
    series: SeriesSet, score: Score, forecast: pd.DataFrame | None = None, levels: Sequence[Score] = ()
) -> Section:
    """`levels` are the same model's scores at each level of totals."""
    totals, ahead = totals_of(score), None if forecast is None else _ahead(series, forecast)
    header = [
        "Target",
        *[f"Next {_steps(score.horizon, series)}"] * (ahead is not None),
        "Actual",
        "Forecast",
        "Bias",
        _OFF,
    ]
    rows = [
        [
            total.target,
            *([] if ahead is None else [format_amount(ahead.get(total.target, math.nan))]),
            *_figures(total.actual.sum(), total.forecast.sum(), total.bias, total.wape),
        ]
        for total in totals[:MOST_PANELS]
    ]
    pieces = [table(header, rows)]
    if totals and len(score.detail.task.series.items) + len(levels) > 1:
        pieces.append(picture(_draw(totals[:_MOST_PLOTS], score.model), "The total, and its past forecasts"))
    if levels:
        rows = [
            [str(each.level), *_figures(each.actual, each.forecast, each.bias, each.wape)] for each in levels
        ]
        pieces.append(table(["Level", "Actual", "Forecast", "Bias", _OFF], rows))
    method = (
        "Actual and forecast are sums over the steps that were scored. Bias is how far the second is above "
        "the first. WAPE is the sum of each step's error, either way, as a share of the actual."
    )
    options = score.detail.task.options
    if totals and totals[0].bias < -0.1 and not (options.point == "mean" or score.level):
        method += (
            " A sum of medians runs low where demand is lumpy: --point mean gives forecasts that add up."
        )
    return Section(f"The total, by {score.model}", [*pieces, paragraph(method, aside=True)])


def items_section(series: SeriesSet, score: Score) -> Section:
    """The largest series, and those whose errors most exceed what is usual for their size."""
    rows, task = score.by_item(), score.detail.task
    items, columns = np.nonzero(score.detail.by_series.points)
    size = pd.Series(score.detail.by_series.magnitude[items, columns])
    # Each target has its own unit, unless a wide file's columns are the items.
    groups = columns * (len(task.series.items) > 1)
    share = size / size.groupby(groups).transform("sum")
    errors = rows["absolute_error"] / rows["absolute_error"].groupby(groups).transform("sum")

    def listing(order: pd.Series) -> str:
        cells = [
            [
                task.series.label(items[row], task.rows[columns[row]]),
                *_figures(*rows.loc[row, ["actual", "forecast", "bias", "wape"]]),
                *(format_figure(each[row], ".1%") for each in (share, errors)),
            ]
            for row in order.nlargest(_MOST_ITEMS).index
        ]
        return table(
            ["Series", "Actual", "Forecast", "Bias", _OFF, "Share of the total", "Share of the error"], cells
        )

    if len(rows) <= _MOST_ITEMS:
        return Section("Each series", [listing(share.fillna(0))])
    pieces = [paragraph(f"The {_MOST_ITEMS} largest of {len(rows):,} series:"), listing(share.fillna(0))]
    if len(worst := (errors - share)[errors > share]):
        pieces += [
            paragraph("Those that went worst, with the most error beyond their share:"),
            listing(worst),
        ]
    return Section("The items that matter most or went worst", pieces)


def _ahead(series: SeriesSet, forecast: pd.DataFrame) -> pd.Series:
    """Each target's sum over the items and steps."""
    ids = forecast.iloc[:, : forecast.columns.get_loc(series.timestamp_column)]
    return forecast[~(ids.astype(str) == ALL).any(axis=1)].groupby("target_name")["predictions"].sum()


def _figures(actual: float, forecast: float, bias: float, wape: float) -> list[str]:
    return [
        format_amount(actual),
        format_amount(forecast),
        format_figure(bias, "+z.1%"),
        format_figure(wape, ".1%"),
    ]


def _steps(count: int, series: SeriesSet) -> str:
    """Such as "12 months", where a step has a name."""
    named = re.fullmatch(r"1 (\w+)", str(series.items[0].grid))
    unit = named[1] if named else "step"
    return f"{count:,} {unit}s" if count > 1 else unit


def _draw(totals: Sequence[Total], model: str) -> Figure:
    with rc_context(STYLE):
        figure = Figure(figsize=(11, 0.6 + 2.4 * len(totals)))
        for axes, total in zip(figure.subplots(len(totals), squeeze=False)[:, 0], totals, strict=True):
            times, marker = time_axis(axes, total.times, 10), "o" if len(total.times) <= 24 else None
            axes.plot(times, total.actual, color=INK, lw=1.1, marker=marker, ms=3, label="actual")
            axes.plot(
                times,
                total.forecast,
                color=COLORS[0],
                lw=1.6,
                marker=marker,
                ms=3,
                label=f" {shorten(model)}",
            )
            axes.set_title(shorten(f"{total.target}, in all"))
            value_axis(axes)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
