"""What a method does not read by itself, effects fitted on the series' own past stand in for."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from tqdm import tqdm

from timeloom.effects import MAX_COVARIATES, SOURCES, Explained, History, forecast_with_effects
from timeloom.errors import TimeloomError, TimeloomWarning, listed
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.running import run_method
from timeloom.series.panel import Arrays, Panel

_CHUNK_POINTS = 2**22  # Of the pasts whose effects are held at once.
_FITTED_STEPS = 2048


def forecast_panel(
    method: Method,
    panel: Panel,
    request: Request,
    context_length: int | None,
    use_covariates: bool | None = None,
    explain: bool = False,
) -> Explained:
    """A forecast from all that `panel` holds. `context_length` cuts only what the method itself reads."""
    if use_covariates is False and panel.events:
        raise TimeloomError("--holidays and --no-covariates (use_covariates=False) contradict. Give one.")
    allowed = use_covariates is not False and method.takes_effects
    if not allowed:
        panel = replace(panel, covariates=None, events=None)
    if panel.events and not panel.periods.all():
        raise TimeloomError(f"{panel.name} has no dates for the holidays to fall on. Add a column of dates.")
    if panel.covariates is not None and len(panel.known) > MAX_COVARIATES and not method.columns:
        _require_few_known(panel, request.horizon)
    run = partial(run_method, method, request=request, context_length=context_length)
    unasked = allowed and not method.reads_covariates and bool(use_covariates or method.takes_calendar)
    result = with_effects(run, panel, request, unasked, not method.reads_covariates, explain)
    if method.reads_covariates and panel.covariates is not None:
        result.used[: len(panel.names)] = True
        if result.contributions is not None:
            result.contributions[:, :, : len(panel.names)] = _added_in_turn(run, panel, request.horizon)
    columns = defaultdict(list)
    for row, remark in sorted(result.remarks.items()):
        columns[remark].append(panel.names[row])
    for remark, names in columns.items():
        message = f"{panel.name}: {'each of ' * (len(names) > 1)}{listed(names)} {remark}."
        warnings.warn(message, TimeloomWarning, stacklevel=4)
    return result


def with_effects(
    run: Callable[[Panel], Prediction],
    panel: Panel,
    request: Request,
    calendar: bool,
    covariates: bool = True,
    explain: bool = False,
) -> Explained:
    """`run` forecasts what remains of the past once the effects are taken out.

    With `calendar` come the series that lead: the other targets, and covariates that are not known ahead.
    """
    count, shape = len(panel.names), (len(panel), panel.variates)
    covariates = covariates and panel.covariates is not None and bool(calendar or panel.known)
    used, remarks = np.zeros(count + len(SOURCES), bool), {}
    contributions = np.zeros((*shape, len(used), request.horizon)) if explain else None
    if not (covariates or panel.events or (calendar and (panel.variates > 1 or panel.periods.any()))):
        return Explained(*run(panel), contributions, used, remarks)

    point = np.empty((*shape, request.horizon))
    quantiles = np.empty((*point.shape, len(request.levels)))
    sources = slice(0 if covariates else count, None)
    with tqdm(total=len(panel), desc="effects", unit="series", delay=5, leave=False, disable=None) as bar:
        for items in _chunks(panel):
            chunk = panel[items]
            history = _history(chunk, request, covariates)
            base = partial(_run_remainder, run, chunk, history, request.horizon)
            result = forecast_with_effects(
                base,
                history,
                request.horizon,
                request.levels,
                calendar=calendar,
                leads=calendar,
                explain=explain,
            )
            point[items], quantiles[items] = result.point, result.quantiles
            used[sources] |= result.used
            remarks = result.remarks | remarks
            if contributions is not None:
                contributions[items, :, sources] = result.contributions
            bar.update(len(items))
    return Explained(point, quantiles, contributions, used, remarks)


def _run_remainder(
    run: Callable[[Panel], Prediction],
    panel: Panel,
    history: History,
    horizon: int,
    pasts: Arrays,
    owners: np.ndarray,
) -> Prediction:
    if pasts is history.targets:
        return run(panel)
    remainder = panel[owners].holding(pasts)
    if panel.covariates is None:
        return run(remainder)
    beside = zip(panel[owners].each_beside(horizon), remainder.lengths.tolist(), strict=True)
    return run(replace(remainder, covariates=[rows[:, -length - horizon :] for rows, length in beside]))


def _chunks(panel: Panel) -> Iterator[np.ndarray]:
    """Items of one time step. Those that end together, and so can share evidence, stay together."""
    steps = min(max(int(panel.lengths.max()), 1), _FITTED_STEPS)
    size = max(_CHUNK_POINTS // (steps * (panel.variates + len(panel.names))), 1)
    order = np.lexsort((panel.origin, panel.grid, panel.periods[:, -1]))
    for alike in np.split(order, np.flatnonzero(np.diff(panel.periods[order, -1])) + 1):
        for chunk in np.array_split(alike, -(-len(alike) // size)):
            yield np.sort(chunk)


def _history(panel: Panel, request: Request, covariates: bool) -> History:
    grid, is_dated = panel.grids[panel.grid[0]], panel.periods.all()
    ends = (panel.origin - panel.origin.min()) * len(panel.grids) + panel.grid
    return History(
        panel.each_past(),
        panel.each_beside(request.horizon) if covariates else None,
        [row for row, name in enumerate(panel.names) if covariates and name in panel.categories],
        request.season,
        step=_seconds(float(panel.periods[0, 1])) if is_dated else None,
        stamps=partial(panel.local_stamps, horizon=request.horizon) if is_dated else None,
        ends=None if grid is None else ends,
        zoned=grid is not None and grid.zone is not None,
        events=panel.events,
    )


def _seconds(steps_a_day: float) -> float:
    """Periods are float32, so a whole number of seconds is found again by rounding."""
    seconds = 86_400 / steps_a_day
    return round(seconds) if seconds >= 1 and abs(seconds - round(seconds)) < 1e-6 * seconds else seconds


def _added_in_turn(run: Callable[[Panel], Prediction], panel: Panel, horizon: int) -> np.ndarray:
    """For a method that reads covariates itself: how each moves its forecast, given those before it."""
    given, points = panel.each_beside(horizon), []
    for count in range(len(panel.names) + 1):
        shown = (np.arange(len(panel.names)) < count)[:, None]
        with warnings.catch_warnings(action="ignore", category=TimeloomWarning):  # The forecast has said it.
            points.append(
                run(panel.holding(panel.each_past(), [np.where(shown, rows, np.nan) for rows in given])).point
            )
    return np.diff(np.stack(points, 2), axis=2)


def _require_few_known(panel: Panel, horizon: int) -> None:
    known = int(np.isfinite(panel[:1].beside(1, horizon)[0, :, 1:]).any(-1).sum())
    if known > MAX_COVARIATES:
        raise TimeloomError(
            f"{panel.name}: {known:,} covariates are known ahead, and the limit is {MAX_COVARIATES}. "
            "Keep those that matter most, or pass --no-covariates (use_covariates=False)."
        )
