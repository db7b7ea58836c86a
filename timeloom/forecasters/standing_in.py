"""What a method does not read by itself, effects fitted on the series' own past stand in for."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from timeloom.effects import MAX_COVARIATES, SOURCES, Explained, History, fit_history
from timeloom.errors import TimeloomError, TimeloomWarning, listed
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.running import run_method
from timeloom.progress import progress_bar
from timeloom.series.panel import Arrays, Panel

_CHUNK_POINTS = 2**22  # Of the pasts whose effects are held at once.
_FITTED_STEPS = 2048


class FittedItems(NamedTuple):
    items: np.ndarray  # Their places in the whole panel.
    remainder: Panel
    restore: Callable[[Prediction], Explained]  # It serves any number of forecasts of the remainder.


def forecast_panel(
    method: Method,
    panel: Panel,
    request: Request,
    context_length: int | None,
    use_covariates: bool | None = None,
    explain: bool = False,
) -> Explained:
    """A forecast from all that `panel` holds. `context_length` cuts only what the method itself reads."""
    panel, allowed = readable(method, panel, request, use_covariates)
    run = partial(run_method, method, request=request, context_length=context_length)
    unasked = allowed and not method.reads_covariates and bool(use_covariates or method.takes_calendar)
    siblings = not (method.columns and method.mixes_variates)  # It has learned which leads which.
    result = with_effects(run, panel, request, unasked, not method.reads_covariates, explain, siblings)
    if method.reads_covariates and panel.covariates is not None:
        result.used[: len(panel.names)] = True
        if result.contributions is not None:
            result.contributions[:, :, : len(panel.names)] = _added_in_turn(run, panel, request.horizon)
    warn_of_remarks(panel, result.remarks)
    return result


def readable(
    method: Method, panel: Panel, request: Request, use_covariates: bool | None
) -> tuple[Panel, bool]:
    """`panel` without what may not reach the forecast, and whether any effect may."""
    if use_covariates is False and panel.events:
        raise TimeloomError("--holidays and --no-covariates (use_covariates=False) contradict. Give one.")
    allowed = use_covariates is not False and method.takes_effects
    if not allowed:
        panel = replace(panel, covariates=None, events=None)
    if panel.events and not panel.periods.all():
        raise TimeloomError(f"{panel.name} has no dates for the holidays to fall on. Add a column of dates.")
    if panel.covariates is not None and len(panel.known) > MAX_COVARIATES and not method.columns:
        _require_few_known(panel, request.horizon)
    return panel, allowed


def warn_of_remarks(panel: Panel, remarks: dict[int, str]) -> None:
    columns = defaultdict(list)
    for row, remark in sorted(remarks.items()):
        columns[remark].append(panel.names[row])
    for remark, names in columns.items():
        message = f"{panel.name}: {'each of ' * (len(names) > 1)}{listed(names)} {remark}."
        warnings.warn(message, TimeloomWarning, stacklevel=5)


def with_effects(
    run: Callable[[Panel], Prediction],
    panel: Panel,
    request: Request,
    calendar: bool,
    covariates: bool = True,
    explain: bool = False,
    siblings: bool = True,
) -> Explained:
    """`run` forecasts what remains of the past once the effects are taken out.

    With `calendar` come the series that lead: past-only covariates and, if `siblings`, the other targets.
    """
    covariates = _reads(panel, calendar, covariates)
    if not (covariates or panel.events or (calendar and (panel.variates > 1 or panel.periods.any()))):
        used = np.zeros(len(panel.names) + len(SOURCES), bool)
        contributions = (
            np.zeros((len(panel), panel.variates, len(used), request.horizon)) if explain else None
        )
        return Explained(*run(panel), contributions, used, {})
    fitted = each_fitted(run, panel, request, calendar, covariates, explain, siblings=siblings)
    return gathered(
        ((each.items, each.restore(run(each.remainder))) for each in fitted), panel, request, explain
    )


def each_fitted(
    run: Callable[[Panel], Prediction],
    panel: Panel,
    request: Request,
    calendar: bool,
    covariates: bool = True,
    explain: bool = False,
    held: int = 0,
    siblings: bool = True,
) -> Iterator[FittedItems]:
    """The first half of `with_effects`, for a bounded number of items of one time step at a time.

    `held` is how many more values the caller will hold for each series.
    """
    covariates = _reads(panel, calendar, covariates)
    for items in _chunks(panel, held):
        chunk = panel[items]
        history = _history(chunk, request, covariates)
        remainder = partial(_remainder, chunk, history, request.horizon)
        fitted = fit_history(
            partial(_run_remainder, run, remainder),
            history,
            request.horizon,
            request.levels,
            calendar=calendar,
            leads=calendar,
            siblings=siblings,
            explain=explain,
        )
        restore = partial(_restore, fitted.restore, 0 if covariates else len(panel.names))
        yield FittedItems(items, remainder(fitted.pasts, np.arange(len(items))), restore)


def gathered(
    parts: Iterable[tuple[np.ndarray, Explained]], panel: Panel, request: Request, explain: bool
) -> Explained:
    """One result for `panel`, from those for some of its items."""
    shape = (len(panel), panel.variates)
    used = np.zeros(len(panel.names) + len(SOURCES), bool)
    remarks: dict[int, str] = {}
    contributions = np.zeros((*shape, len(used), request.horizon)) if explain else None
    point = np.empty((*shape, request.horizon))
    quantiles = np.empty((*point.shape, len(request.levels)))
    with progress_bar(len(panel), "forecast", "series") as bar:
        for items, result in parts:
            point[items], quantiles[items] = result.point, result.quantiles
            used |= result.used
            remarks = result.remarks | remarks
            if contributions is not None:
                contributions[items] = result.contributions
            bar.update(len(items))
    return Explained(point, quantiles, contributions, used, remarks)


def _reads(panel: Panel, calendar: bool, covariates: bool) -> bool:
    return covariates and panel.covariates is not None and bool(calendar or panel.known)


def _restore(restore: Callable[..., Explained], unread: int, forecast: Prediction) -> Explained:
    """The covariates that were `unread` keep their places among the sources."""
    result = restore(*forecast)
    if unread and result.contributions is not None:
        result = result._replace(
            contributions=np.pad(result.contributions, ((0, 0), (0, 0), (unread, 0), (0, 0)))
        )
    return result._replace(used=np.pad(result.used, (unread, 0)))


def _run_remainder(
    run: Callable[[Panel], Prediction], remainder: Callable[..., Panel], pasts: Arrays, owners: np.ndarray
) -> Prediction:
    return run(remainder(pasts, owners))


def _remainder(panel: Panel, history: History, horizon: int, pasts: Arrays, owners: np.ndarray) -> Panel:
    if pasts is history.targets:
        return panel
    remainder = panel[owners].holding(pasts)
    if panel.covariates is None:
        return remainder
    beside = zip(panel[owners].each_beside(horizon), remainder.lengths.tolist(), strict=True)
    return replace(remainder, covariates=[rows[:, -length - horizon :] for rows, length in beside])


def _chunks(panel: Panel, held: int) -> Iterator[np.ndarray]:
    """Items of one time step. Those that end together, and so can share evidence, stay together."""
    steps = min(max(int(panel.lengths.max()), 1), _FITTED_STEPS)
    size = max(_CHUNK_POINTS // (steps * (panel.variates + len(panel.names)) + held * panel.variates), 1)
    order = np.lexsort((panel.origin, panel.grid, panel.periods[:, -1]))
    for alike in np.split(order, np.flatnonzero(np.diff(panel.periods[order, -1])) + 1):
        for chunk in np.array_split(alike, -(-len(alike) // size)):
            yield np.sort(chunk)


def _history(panel: Panel, request: Request, covariates: bool) -> History:
    grid, is_dated = panel.grids[panel.grid[0]], panel.periods.all()
    return History(
        panel.each_past(),
        panel.each_beside(request.horizon) if covariates else None,
        [row for row, name in enumerate(panel.names) if covariates and name in panel.categories],
        request.season,
        step=_seconds(float(panel.periods[0, 1])) if is_dated else None,
        stamps=partial(panel.local_stamps, horizon=request.horizon) if is_dated else None,
        ends=None if grid is None else panel.ends,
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
