"""From the series of a file to what a method can take of them, and from its forecast to a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from timeloom.effects import SOURCES, check_plan
from timeloom.errors import TimeloomError, listed, note_logger, warn, warn_once
from timeloom.forecasters.cold_start import young_items
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.contexts import arrays_as_panel
from timeloom.forecasters.items import attribute_codes, current_items, grouped, static_covariates, without
from timeloom.forecasters.method import Method
from timeloom.forecasters.moments import recent_demand
from timeloom.forecasters.options import ForecastOptions, require_steps
from timeloom.forecasters.planning import Planning
from timeloom.forecasters.quantiles import check_levels
from timeloom.series.limits import check_horizon
from timeloom.series.panel import Panel

if TYPE_CHECKING:
    import pandas as pd

    from timeloom.series import SeriesSet

logger = note_logger(__name__)

HOLIDAYS = SOURCES[0]
CUMULATIVE = "cumulative"  # Marks running totals: in the `attrs` of a frame, and as a column of a file.
_NOTED_ITEMS = 500  # Enough to tell what most medians are.


@dataclass(frozen=True, eq=False)
class Explanation:
    """A forecast, with what each covariate and each of the effects' other sources added to its point."""

    forecast: "pd.DataFrame"  # As `Forecaster.predict_df` gives it.
    covariates: tuple[str, ...]
    added: np.ndarray  # (rows of the forecast, covariates and then SOURCES)
    has_holidays: bool
    useless: tuple[str, ...] = ()  # What the user gave, and that was tried and moved no forecast.

    @property
    def sources(self) -> tuple[str, ...]:
        return (*self.covariates, *(name.replace("_", " ") for name in SOURCES))

    def to_frame(self) -> "pd.DataFrame":
        """As `Forecaster.explain_df` gives it. The baseline holds all that comes of the targets and dates."""
        import pandas as pd

        frame, names = self.forecast.loc[:, :"predictions"], list(self.covariates)
        if self.has_holidays:
            names.append(HOLIDAYS + "_" * (HOLIDAYS in names))
        if clashes := {*frame, "baseline"} & set(names):
            raise TimeloomError(f'The explanation has its own column "{min(clashes)}". Rename yours.')
        added = self.added[:, : len(names)]
        baseline = frame["predictions"].to_numpy() - added.sum(1)
        parts = pd.DataFrame(np.column_stack([baseline, added]) + 0.0, frame.index, ["baseline", *names])
        parts.attrs = frame.attrs  # Joining keeps only those that both have.
        return pd.concat([frame, parts], axis=1)


class Prepared(NamedTuple):
    """A file's series as one method takes them."""

    panel: Panel  # With the options in it.
    series: "SeriesSet"  # With the columns that the method can take, in its order.
    targets: tuple[str, ...]  # Those of the file's targets that it forecasts, in the file's order.
    unread: list[str]  # The covariates that it ignores.

    @property
    def rows(self) -> slice | list[int]:
        """Where the targets are among the panel's variates."""
        variates = self.series.variates
        return slice(None) if self.targets == variates else [variates.index(name) for name in self.targets]


def as_panel(
    context: Any, covariates: Any, horizon: int, season: int | None, method: Method, options: ForecastOptions
) -> tuple[Panel, slice | list[int], np.ndarray | None]:
    """From arrays, a `SeriesSet` or a `Panel`. With it come the variates asked for, and `Planning.steps`."""
    require_steps(prediction_length=horizon, season=season)
    rows: slice | list[int] = slice(None)
    is_backtest, steps = isinstance(context, Panel), None
    if hasattr(context, "panel"):
        if covariates is not None:
            raise TimeloomError("These series hold their own covariates. Give read_series their future.")
        prepared = prepare_series(context, method, horizon, options)
        context, rows, steps = prepared.panel, prepared.rows, prepared.series.steps_ahead(horizon)
        horizon = prepared.series.span(horizon)
    elif not is_backtest:
        context = arrays_as_panel(context, covariates, horizon, method, options.effects)
    panel = options.apply(replace(context, season=season or context.season))
    if method.takes_effects and not is_backtest:
        check_plan(panel, horizon)
    return panel, rows, steps


def prepare_series(series: "SeriesSet", method: Method, horizon: int, options: ForecastOptions) -> Prepared:
    """Decide what `method` reads of `series`, and warn of the rest. A backtest's `horizon` is 0."""
    targets, suited, is_plain = series.variates, series, options.effects == "none"
    if method.columns:
        columns = Columns(method.columns.variates) if is_plain else method.columns
        targets, suited = columns.targets_in(series), columns.with_covariates_of(series).arrange(series)
    static = {} if is_plain else static_covariates(suited)
    attributes = attribute_codes(suited, static)
    if not (is_tied := bool(method.columns and method.columns.covariates)):
        suited = without(suited, static)
    unread = [] if is_plain or method.reads_covariates else _warn_of_unread(suited, method, options)
    if is_plain or not method.takes_effects:
        suited = suited.without_covariates()
    if suited.known_covariates:
        with_past = replace(suited, items=[item for item in suited.items if item.length])
        with_past.require_future(horizon, allow_blanks=not is_tied)
    panel = replace(suited.panel(suited.span(horizon)), static=attributes)
    return Prepared(options.apply(panel), suited, targets, unread)


def _warn_of_unread(series: "SeriesSet", method: Method, options: ForecastOptions) -> list[str]:
    """The covariates that can have no effect on this method, although the user has not said so."""
    if not method.takes_effects:
        names = [*series.covariates, *[HOLIDAYS] * (options.events is not None)]
        message = f"the model uses no covariates, so it ignores {listed(names)}."
    elif options.effects == "usual" and not method.takes_calendar:
        names = [name for name in series.covariates if name not in series.known_covariates]
        message = (
            f"the model reads only covariates that are known ahead, so it ignores {listed(names)}. "
            "Pass --covariates (use_covariates=True) for the others."
        )
    else:
        return []
    if names:
        warn(f"{series.name}: {message}")
    return names


@warn_once()
def forecast_series(
    forecaster: Any,
    series: "SeriesSet",
    horizon: int,
    levels: Sequence[float],
    options: ForecastOptions,
    explain: bool = False,
) -> Explanation:
    """The forecast as a table, in the terms of the `series` that the user gave."""
    require_steps(prediction_length=horizon)
    check_horizon(horizon, len(series.items) * len(series.variates))
    levels = tuple(dict.fromkeys(check_levels(levels)))
    own = ["target_name", "predictions", *map(str, levels)]
    if clashes := [name for name in (*series.id_columns, series.timestamp_column) if name in own]:
        raise TimeloomError(f'{series.name}: the forecast has its own column "{clashes[0]}". Rename yours.')
    series, planning = _items_to_forecast(series, horizon, options)
    prepared = prepare_series(series, forecaster.method, horizon, options)
    panel, suited, rows = prepared.panel, prepared.series, prepared.rows
    check_plan(panel[panel.lengths > 0], suited.span(horizon))
    planning = _with_young(replace(planning, steps=suited.steps_ahead(horizon)), prepared, forecaster.method)
    result = forecaster.forecast_panel(panel, horizon, levels, explain, planning)
    if forecaster.method.takes_effects and not (options.point or planning.cumulative or planning.hierarchy):
        _note_zero_medians(panel, result.point)

    totals = (
        [replace(suited.items[0], key=key) for key in planning.hierarchy.keys] if planning.hierarchy else []
    )
    frame = replace(suited, items=[*suited.items, *totals], variates=prepared.targets).future_frame(horizon)
    frame["predictions"] = result.point[:, rows].ravel()
    quantiles = result.quantiles[:, rows].reshape(len(frame), len(levels))  # The bulk, so it is not copied.
    frame = type(frame)({**frame, **dict(zip(map(str, levels), quantiles.T, strict=True))}, copy=False)
    if planning.cumulative:
        frame.attrs[CUMULATIVE] = True
    position = {
        name: place for place, name in enumerate(dict.fromkeys(series.covariates + suited.covariates))
    }
    added = np.zeros((len(frame) * explain, len(position) + len(SOURCES)))
    if explain:
        places = [*(position[name] for name in suited.covariates), *range(-len(SOURCES), 0)]
        added[:, places] = result.contributions[:, rows].swapaxes(2, 3).reshape(len(frame), -1)

    tried = [*suited.covariates, *[HOLIDAYS] * (options.events is not None)]
    useless = [
        name
        for name, moved in zip(tried, result.used, strict=False)
        if not moved and name not in prepared.unread
    ]
    warned_of = {suited.covariates[row] for row in result.remarks}
    if unsaid := [name for name in useless if name not in warned_of]:
        logger.info("%s: the past shows no effect of %s.", series.name, listed(unsaid))
    return Explanation(frame, tuple(position), added, options.events is not None, tuple(useless))


def _items_to_forecast(
    series: "SeriesSet", horizon: int, options: ForecastOptions
) -> tuple["SeriesSet", Planning]:
    """Those that go on and then the new ones, which start at the present and are zero until their launch."""
    series = current_items(series, options.keep_ended, options.totals is not None)
    planning = Planning(options.point, options.cumulative)
    if new := series.new_items:
        present = max(item.start + item.length for item in series.items if item.grid == new[0].grid)
        launches = np.array([0] * len(series.items) + [item.start - present for item in new])
        series = replace(
            series, items=[*series.items, *(replace(item, start=present) for item in new)], new_items=[]
        )
        planning = replace(planning, launches=launches.clip(0))
    if options.totals is not None:
        series, hierarchy = grouped(series, options.totals)
        check_horizon(horizon, (len(series.items) + len(hierarchy.keys)) * len(series.variates))
        planning = replace(planning, hierarchy=hierarchy)
    return series, planning


def _with_young(planning: Planning, prepared: Prepared, method: Method) -> Planning:
    """A plain forecast stays each item's own, unless the item has no past at all."""
    panel = prepared.panel
    young = panel.lengths == 0
    if method.takes_effects and panel.effects != "none" and panel.grids[0] is not None:
        young = young_items(panel)
        young &= np.isin(panel.ends, panel.ends[~young]) | (panel.lengths == 0)
    if not young.any():
        return planning
    names = listed([prepared.series.items[item].id for item in np.flatnonzero(young)])
    logger.info("%s: with little or no past, these are forecast from similar items: %s.", panel.name, names)
    return replace(planning, young=young)


def _note_zero_medians(panel: Panel, medians: np.ndarray) -> None:
    some = slice(None, None, -(-len(panel) // _NOTED_ITEMS))
    demand = recent_demand(panel[some])
    if ((demand.intermittence > 0.25) & (medians[some] < demand.mean / 4)).mean() > 0.5:
        logger.info(
            "%s: most medians are zero, and the means are not, so a sum of them runs far too low. "
            '--point mean (point="mean") gives what adds up.',
            panel.name,
        )
