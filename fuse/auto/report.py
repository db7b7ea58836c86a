"""What `auto` found, and the page that explains it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from adapt.graph import draw_graph
from fuse.auto.candidates import GRAPH, MOST_GRAPH_VARIATES, TUNED
from fuse.auto.search import ModelSearch, Outcome, quietly
from timeloom.errors import listed
from timeloom.evaluation.overview import headline, items_section, overview_section
from timeloom.evaluation.page import Section, paragraph, picture, table, write_page
from timeloom.evaluation.pairs import draw_correlations
from timeloom.evaluation.plots import draw_panels, forecast_panels
from timeloom.evaluation.report import (
    assumptions_section,
    backtest_section,
    coverage_section,
    leaderboard_section,
    ranked,
)
from timeloom.evaluation.scores import Score, for_json, format_figure, format_table
from timeloom.forecasters.frames import Explanation
from timeloom.migrations import BUNDLED
from timeloom.series import SeriesSet
from timeloom.training.windows import Timeline, WindowSet


@dataclass(frozen=True)
class AutoResult:
    """What `auto` found.

    Attributes:
        model: The winner, which `Forecaster` takes.
        winner: Its name.
        verdict: Why it was kept.
        entries: Each model that was considered, with a note and the seconds that it took.
    """

    explanation: Explanation  # Of the mean.
    model: Any
    winner: str
    verdict: str = ""
    entries: Sequence[Outcome] = ()
    without_effects: Score | None = None  # The bundled model's backtest, from the targets alone.
    shares: dict[str, float] | None = None  # The mean weights of the tuned fusor's members.

    @property
    def forecast(self) -> pd.DataFrame:
        """As `Forecaster.predict_df` gives it, so that `predictions` is the median, and then the `mean`."""
        means = self.explanation.forecast
        name = "mean_" if "mean" in means else "mean"
        return means.assign(predictions=means["0.5"], **{name: means["predictions"]})

    @property
    def scores(self) -> list[Score]:
        """Of the backtest, best first."""
        return ranked([entry.score for entry in self.entries if entry.score])

    def metrics(self) -> dict[str, Any]:
        tried = [
            for_json({"model": e.name, "quantile_loss": e.loss, "seconds": e.seconds, "note": e.note})
            for e in self.entries
        ]
        scores = [score.to_dict() for score in self.scores]
        outcome = {"winner": self.winner, "verdict": self.verdict, "of_no_use": self.explanation.useless}
        return outcome | {"scores": scores, "tried": tried}

    def summary(self) -> str:
        return f"{format_table(self.scores)}\n\n{self.verdict}" if self.scores else self.verdict


def write_report(path: Path, series: SeriesSet, result: AutoResult, search: ModelSearch | None) -> None:
    """It opens with the total, how far off that has been, and the items that count. The method follows."""
    scores, means = {score.model: score for score in result.scores}, result.explanation.forecast
    opening, sections = result.verdict, []
    if search and (past := search.means or scores.get(result.winner)):
        ahead = means if search.plan.sample.variates == series.variates else None
        opening, sections = headline(series, past, ahead), [overview_section(series, past, ahead)]
        if len(series.items) * len(series.variates) > 1:
            sections.append(items_section(series, past))
    sections.append(_forecast_section(series, result))
    if series.covariates or result.explanation.has_holidays or result.explanation.added.any():
        sections.append(_effects_section(series, result))
    if search and (kept := scores.get(result.winner)):
        rivals = [scores[n] for n in (BUNDLED, "seasonal-naive") if n in scores and n != kept.model]
        sections += [
            Section("The model", [paragraph(result.verdict)]),
            leaderboard_section(result.scores, kept),
            backtest_section(search.plan.sample, [kept, *rivals]),
            coverage_section(result.scores),
        ]
        if 1 < len(search.plan.sample.variates) <= MOST_GRAPH_VARIATES:
            sections.append(_graph_section(search))
        if result.shares:
            sections.append(_weights_section(result.shares))
    if search:
        sections.append(_search_section(series, search))
    write_page(path, title_of(series), opening, [*sections, assumptions_section(series)])


def title_of(series: SeriesSet) -> str:
    return f"Forecast of {series.name}"


def _forecast_section(series: SeriesSet, result: AutoResult) -> Section:
    with quietly():  # The caption says that only some are shown.
        panels = forecast_panels(series, result.forecast.iloc[:, :-1], result.explanation)
    horizon, count = len(panels[0].point), len(result.forecast) // len(panels[0].point)
    shown = f"The {len(panels)} largest of {count:,} series. " if count > len(panels) else ""
    caption = f"{shown}The line is the median. forecast.csv also has the mean, which is the one to add up."
    pieces = [picture(draw_panels(panels, result.winner), "The forecast"), paragraph(caption, aside=True)]
    return Section(f"The next {horizon:,} step{'s' * (horizon > 1)}", pieces)


def _effects_section(series: SeriesSet, result: AutoResult) -> Section:
    explanation, rows = result.explanation, []
    sizes = np.abs(np.nan_to_num(explanation.added))
    level = np.abs(np.nan_to_num(explanation.forecast["predictions"].to_numpy())).mean() or np.nan
    kinds = dict.fromkeys(series.known_covariates, "known ahead") | {"holidays": "dates", "calendar": "dates"}
    for place in np.argsort(-sizes.mean(0), kind="stable"):
        name, size = explanation.sources[place], sizes[:, place]
        if size.any():
            kind, share = kinds.get(name, "up to now"), format_figure(size.mean() / level, ".1%")
            rows.append([name, kind, _amount(size.mean()), share, _amount(size.max())])
    header = ["Source", "Read", "Mean size", "Share of the forecast", "Largest"]
    notes = [] if rows else ["Nothing but its own past moved a series' forecast."]
    if explanation.useless:
        notes.append(f"Found to be of no use: {', '.join(explanation.useless)}.")
    bundled = next((score for score in result.scores if score.model == BUNDLED), None)
    if bundled and (plain := result.without_effects):
        notes.append(
            f"In the backtest, the bundled model's MASE is {format_figure(bundled.mase)} with the effects, "
            f"and {format_figure(plain.mase)} without."
        )
    if past_only := [name for name in series.covariates if name not in series.known_covariates]:
        notes.append(f"Only the past of {listed(past_only)} was read. --future gives their next values.")
    pieces = [*([table(header, rows)] if rows else []), *map(paragraph, notes)]
    caveat = "An effect is what went with a column in the past, from its usual value. It need not be a cause."
    return Section("What moved the forecast", [*pieces, paragraph(caveat, aside=True)])


def _graph_section(search: ModelSearch) -> Section:
    plan, graph = search.plan, search.candidate(GRAPH)
    if graph:
        rows = [range(item.length) for item in plan.sample.items]
        origins = [each[-int(plan.split.test) :] for each in rows]
        windows = WindowSet(Timeline(plan.sample, rows, False), origins, min(plan.context, 512), 1)
        past = windows.take(windows.spread(max(256 // len(plan.sample.variates), 2)))["past_values"]
        figure = draw_graph(graph.forecaster.method.model.network, past, plan.sample.variates)
        caption = f"The model called {GRAPH} learned which cycles and leads count, and reads along them."
    else:
        figure = draw_correlations(plan.sample)
        caption = "How each pair's changes from one season to the next go together."
    return Section("How the columns relate", [picture(figure, caption), paragraph(caption, aside=True)])


def _weights_section(shares: dict[str, float]) -> Section:
    rows = [[name, f"{share:.0%}"] for name, share in shares.items() if share >= 0.005]
    caption = "The weights differ for each series and each step ahead. The model as it is goes by plain."
    header = [f"Member of {TUNED}", "Mean weight"]
    return Section("Fusion weights", [table(header, rows), paragraph(caption, aside=True)])


def _search_section(series: SeriesSet, search: ModelSearch) -> Section:
    plan, split = search.plan, search.plan.split
    method = f"The backtest is the last {split.test:,} steps of each series, which no model was trained on."
    if plan.can_train:
        method += f" Training stopped on the {split.validation:,} steps before them."
    scored, count = (len(each.items) * len(each.variates) for each in (plan.sample, series))
    if scored < count:
        method += f" {scored:,} of the {count:,} series were scored: the rest are too short, or too many."
    if series.known_covariates:
        method += " Columns that are known in advance were backtested with their recorded values."
    method += " The choice goes by the quantile loss, which is in MASE's unit and counts the intervals too."
    method += " A small lead in one backtest seldom lasts, so only a clear one decides."
    rows = [[e.name, format_figure(e.loss), f"{e.seconds:.0f}", e.note] for e in search.entries.values()]
    tried = table(["Model", "Quantile loss", "Seconds", "Note"], rows, prose=True)
    return Section("What was tried", [paragraph(method), tried])


def _amount(size: float) -> str:
    return format(size, ",.0f" if 1000 <= size < 1e15 else ".4g")
