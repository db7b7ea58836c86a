"""The page that explains a run of `auto`."""

from pathlib import Path

import numpy as np
import torch

from adapt.graph import draw_graph
from fuse.auto.blends import TUNED
from fuse.auto.contest import Contest, quietly
from fuse.auto.plan import Plan
from fuse.auto.result import AutoResult
from fuse.auto.trained import GRAPH, MOST_GRAPH_VARIATES
from timeloom.errors import listed
from timeloom.evaluation.page import Section, paragraph, picture, table, write_page
from timeloom.evaluation.pairs import draw_correlations
from timeloom.evaluation.plots import draw_panels, forecast_panels
from timeloom.evaluation.report import (
    assumptions_section,
    backtest_section,
    coverage_section,
    leaderboard_section,
)
from timeloom.evaluation.scores import format_figure
from timeloom.forecasters.folders import BUNDLED
from timeloom.series import SeriesSet
from timeloom.training.windows import Timeline, WindowSet


def write_report(
    path: Path,
    series: SeriesSet,
    result: AutoResult,
    contest: Contest | None,
    shares: dict[str, float] | None,
) -> None:
    sections = [_forecast_section(series, result)]
    if series.covariates or result.explanation.has_holidays or result.explanation.added.any():
        sections.append(_effects_section(series, result))
    scores = {score.model: score for score in result.scores}
    if contest and (kept := scores.get(result.winner)):
        rivals = [
            scores[name] for name in (BUNDLED, "seasonal-naive") if name in scores and name != kept.model
        ]
        sections += [
            leaderboard_section(result.scores, kept),
            backtest_section(contest.plan.sample, [kept, *rivals]),
            coverage_section(result.scores),
        ]
        if 1 < len(contest.plan.sample.variates) <= MOST_GRAPH_VARIATES:
            sections.append(_graph_section(contest))
        if shares:
            sections.append(_weights_section(shares))
    if contest:
        sections.append(_search_section(series, contest))
    write_page(path, f"Forecast of {series.name}", result.verdict, [*sections, assumptions_section(series)])


def _forecast_section(series: SeriesSet, result: AutoResult) -> Section:
    with quietly():  # The caption says that only some are shown.
        panels = forecast_panels(series, result.forecast, result.explanation)
    horizon, count = len(panels[0].point), len(result.forecast) // len(panels[0].point)
    shown = f"The first {len(panels)} of {count:,} series. " if count > len(panels) else ""
    caption = f"{shown}The numbers are in forecast.csv."
    pieces = [picture(draw_panels(panels, result.winner), "The forecast"), paragraph(caption, aside=True)]
    return Section(f"The next {horizon:,} step{'s' * (horizon > 1)}", pieces)


def _effects_section(series: SeriesSet, result: AutoResult) -> Section:
    explanation, rows = result.explanation, []
    sizes = np.abs(np.nan_to_num(explanation.added))
    level = np.abs(np.nan_to_num(result.forecast["predictions"].to_numpy())).mean() or np.nan
    for place in np.argsort(-sizes.mean(0), kind="stable"):
        name, size = explanation.sources[place], sizes[:, place]
        if size.any():
            kind = (
                "dates"
                if name in ("holidays", "calendar")
                else "known ahead"
                if name in series.known_covariates
                else "up to now"
            )
            rows.append(
                [
                    name,
                    kind,
                    _amount(size.mean()),
                    format_figure(size.mean() / level, ".1%"),
                    _amount(size.max()),
                ]
            )
    header = ["Source", "Read", "Mean size", "Share of the forecast", "Largest"]
    pieces = [
        table(header, rows) if rows else paragraph("Nothing but its own past moved a series' forecast.")
    ]
    if explanation.useless:
        pieces.append(paragraph(f"Found to be of no use: {', '.join(explanation.useless)}."))
    bundled = next((score for score in result.scores if score.model == BUNDLED), None)
    if bundled and (plain := result.without_effects):
        figures = format_figure(bundled.mase), format_figure(plain.mase)
        pieces.append(
            paragraph(
                "In the backtest, the bundled model's MASE is {} with the effects, and {} without.".format(
                    *figures
                )
            )
        )
    if past_only := [name for name in series.covariates if name not in series.known_covariates]:
        pieces.append(
            paragraph(f"Only the past of {listed(past_only)} was read. --future gives their next values.")
        )
    caveat = "An effect is what went with a column in the past, from its usual value. It need not be a cause."
    return Section("What moved the forecast", [*pieces, paragraph(caveat, aside=True)])


def _graph_section(contest: Contest) -> Section:
    plan, graph = contest.plan, contest.candidate(GRAPH)
    if graph:
        past = _recent_pasts(plan, min(plan.context, 512), max(256 // len(plan.sample.variates), 2))
        figure = draw_graph(graph.model.network, None, past, plan.sample.variates)
        caption = (
            f"The model called {GRAPH} learned which cycles and leads count, and reads along these edges."
        )
    else:
        figure = draw_correlations(plan.sample)
        caption = "How each pair's changes from one season to the next go together."
    return Section("How the columns relate", [picture(figure, caption), paragraph(caption, aside=True)])


def _weights_section(shares: dict[str, float]) -> Section:
    rows = [[name, f"{share:.0%}"] for name, share in shares.items() if share >= 0.005]
    caption = "The weights differ for each series and each step ahead. The model as it is goes by plain."
    return Section(
        "Fusion weights", [table([f"Member of {TUNED}", "Mean weight"], rows), paragraph(caption, aside=True)]
    )


def _search_section(series: SeriesSet, contest: Contest) -> Section:
    plan, split = contest.plan, contest.plan.split
    method = f"The backtest is the last {split.test:,} steps of each series, which no model was trained on."
    if plan.can_train:
        method += f" Training stopped on the {split.validation:,} steps before them."
    scored, count = (len(each.items) * len(each.variates) for each in (plan.sample, series))
    if scored < count:
        method += f" {scored:,} of the {count:,} series were scored: the rest are too short, or too many."
    if series.known_covariates:
        method += " Columns that are known in advance were backtested with their recorded values."
    method += " A small lead in one backtest seldom lasts, so only a clear one decides."
    rows = [[entry.name, f"{entry.seconds:.0f}", entry.note] for entry in contest.entries.values()]
    return Section(
        "What was tried", [paragraph(method), table(["Model", "Seconds", "Note"], rows, prose=True)]
    )


def _recent_pasts(plan: Plan, context: int, most: int) -> torch.Tensor:
    rows = [range(item.length) for item in plan.sample.items]
    origins = [each[-int(plan.split.test) :] for each in rows]
    windows = WindowSet(Timeline(plan.sample, rows, False), origins, context, 1)
    return windows.take(windows.spread(most))["past_values"]


def _amount(size: float) -> str:
    return format(size, ",.0f" if 1000 <= size < 1e15 else ".4g")
