"""Forecast a panel with any method, with the effects of what it does not read itself fitted around it."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from timeloom.effects import MAX_COVARIATES, SOURCES, Explained, Scope, remove_effects, usual_value
from timeloom.errors import TimeloomError, collect_warnings, listed, warn
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.running import run_method
from timeloom.progress import progress_bar
from timeloom.series.panel import Panel


def forecast_panel(
    method: Method, panel: Panel, request: Request, context_length: int | None, explain: bool = False
) -> Explained:
    """A forecast from all that `panel` holds. `context_length` cuts only what the method itself reads."""
    panel, fits = readable(method, panel, request), method.fits_covariates
    run = runner(method, panel, request, context_length)
    result = with_effects(run, panel, request, scope_of(method, panel), explain)
    if method.reads(panel):
        result.used[: len(panel.names)] = True
        if result.contributions is not None and not fits:
            result.contributions[:, :, : len(panel.names)] = _added_in_turn(run, panel, request.horizon)
    return result


def runner(
    method: Method, panel: Panel, request: Request, context_length: int | None
) -> Callable[[Panel], Prediction]:
    """What forecasts `panel` once the effects are out of it."""
    run = partial(run_method, method, request=request, context_length=context_length)
    is_grouped = method.reads_groups and (method.reads(panel) or method.mixes(panel))
    return partial(_with_and_without_group, run) if is_grouped else run


def scope_of(method: Method, panel: Panel) -> Scope:
    """The effects that are fitted around `method`, in a forecast and in training it."""
    fits = method.fits_covariates
    return Scope(
        covariates=fits,
        calendar=fits and (panel.effects == "all" or (panel.effects == "usual" and method.takes_calendar)),
        # One that mixes only since it was adapted has learned which leads which.
        siblings=method.reads_covariates or not (method.columns and method.mixes_variates),
    )


def readable(method: Method, panel: Panel, request: Request) -> Panel:
    """`panel` without what may not reach this method's forecast."""
    if panel.effects == "none" or not method.takes_effects:
        return replace(panel, covariates=None, events=None, effects="none")
    if panel.events and not panel.periods.all():
        raise TimeloomError(f"{panel.name} has no dates for the holidays to fall on. Add a column of dates.")
    if panel.covariates is not None and len(panel.known) > MAX_COVARIATES and not method.columns:
        known = int(np.isfinite(panel[:1].beside(1, request.horizon)[0, :, 1:]).any(-1).sum())
        if known > MAX_COVARIATES:
            raise TimeloomError(
                f"{panel.name}: {known:,} covariates are known ahead, and the limit is {MAX_COVARIATES}. "
                "Keep those that matter most, or pass --no-covariates (use_covariates=False)."
            )
    return panel


def with_effects(
    run: Callable[[Panel], Prediction], panel: Panel, request: Request, scope: Scope, explain: bool = False
) -> Explained:
    """Forecast each item by `run` with the effects removed, and add them back."""
    has_covariates = scope.covariates and panel.covariates is not None
    if has_covariates or panel.events or (scope.calendar and (panel.variates > 1 or panel.periods.any())):
        adjusted = remove_effects(run, panel, request, scope, explain)
        parts = ((each.items, each.restore(run(each.remainder))) for each in adjusted)
        return join_forecasts(parts, panel, request, explain)
    used = np.zeros(len(panel.names) + len(SOURCES), bool)
    contributions = np.zeros((len(panel), panel.variates, len(used), request.horizon)) if explain else None
    return Explained(*run(panel), contributions, used, {})


def join_forecasts(
    parts: Iterable[tuple[np.ndarray, Explained]], panel: Panel, request: Request, explain: bool
) -> Explained:
    """One result for `panel`, from those for some of its items. The user is warned of their remarks."""
    used = np.zeros(len(panel.names) + len(SOURCES), bool)
    remarks: dict[int, str] = {}
    point = np.empty((len(panel), panel.variates, request.horizon))
    quantiles = np.empty((*point.shape, len(request.levels)))
    contributions = np.zeros((*point.shape[:2], len(used), request.horizon)) if explain else None
    with progress_bar(len(panel), "forecast", "series") as bar:
        for items, result in parts:
            point[items], quantiles[items] = result.point, result.quantiles
            used |= result.used
            remarks = result.remarks | remarks
            if contributions is not None:
                contributions[items] = result.contributions
            bar.update(len(items))
    columns = defaultdict(list)
    for row, remark in sorted(remarks.items()):
        columns[remark].append(panel.names[row])
    for remark, names in columns.items():
        warn(f"{panel.name}: {'each of ' * (len(names) > 1)}{listed(names)} {remark}.")
    return Explained(point, quantiles, contributions, used, remarks)


def _with_and_without_group(run: Callable[[Panel], Prediction], panel: Panel) -> Prediction:
    """The mean of both. A network that reads what the effects left is sometimes far better, or far worse."""
    with collect_warnings():  # The other gives them.
        alone = run(replace(panel, effects="none"))
    return Prediction(*((one + other) / 2 for one, other in zip(run(panel), alone, strict=True)))


def _added_in_turn(run: Callable[[Panel], Prediction], panel: Panel, horizon: int) -> np.ndarray:
    """For a method that reads covariates itself: how each moves its forecast, given those before it."""
    given, points = panel.each_beside(horizon), []
    plain = [np.full(rows.shape, np.nan) for rows in given]  # With usual values for a plan, and no others.
    for rows, usual in zip(given, plain, strict=True):
        for row, name in enumerate(panel.names):
            if name in panel.known and np.isfinite(past := rows[row, :-horizon]).sum() > len(past) / 2:
                usual[row, :-horizon] = past
                usual[row, -horizon:] = usual_value(past[None], panel.categories.get(name, ()))[0]
    for count in range(len(panel.names) + 1):
        shown = (np.arange(len(panel.names)) < count)[:, None]
        hidden = panel.holding(
            panel.each_past(), [np.where(shown, *each) for each in zip(given, plain, strict=True)]
        )
        with collect_warnings():  # The forecast itself has given them.
            points.append(run(hidden).point)
    return np.diff(np.stack(points, 2), axis=2)
