"""Take the effects out of the past, so that a model forecasts the remainder, and add the future's back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from timeloom.effects import clock, dates, leads
from timeloom.effects.batches import SOURCES, FitBatch, batches_of, chunks_of
from timeloom.effects.covariates import MIN_VALUES, Remark, read_covariates
from timeloom.effects.drivers import closures
from timeloom.effects.effect import Effect, Fit
from timeloom.effects.event_fit import fit_events
from timeloom.effects.filters import filled, mean
from timeloom.effects.regression import fit_effects
from timeloom.effects.runs import Runs, runs_of
from timeloom.effects.tails import Squash, find_squash
from timeloom.series.panel import Panel
from timeloom.threads import prefetched, thread_count

PointAndQuantiles = tuple[np.ndarray, np.ndarray]
Run = Callable[[Panel], PointAndQuantiles]


class Scope(NamedTuple):
    """Which effects are fitted. Those of the panel's holidays always are."""

    covariates: bool = True
    calendar: bool = True  # With it come the series that lead: past-only covariates and the other targets.
    siblings: bool = True  # Whether the other targets are among those.


class Explained(NamedTuple):
    """A forecast and what moved it. The sources are the covariates, followed by `SOURCES`."""

    point: np.ndarray  # (items, variates, horizon)
    quantiles: np.ndarray  # (items, variates, horizon, levels)
    contributions: np.ndarray | None  # (items, variates, sources, horizon), in the target's units.
    used: np.ndarray  # (sources,): whether each has an effect on any series.
    remarks: dict[int, str]  # What a user should know of a covariate, as a phrase to follow its name.


class Adjusted(NamedTuple):
    """Some items with the effects out of their past."""

    items: np.ndarray  # Their places in the whole panel.
    remainder: Panel
    restore: Callable[[PointAndQuantiles], Explained]  # It serves any number of forecasts of the remainder.


def remove_effects(
    run: Run, panel: Panel, request: Any, scope: Scope, explain: bool = False, held: int = 0
) -> Iterator[Adjusted]:
    """Fit the effects and take them out, for a bounded number of items at a time.

    Args:
        run: Forecasts a panel. It carries a leading series on, where the horizon is longer than its lead.
        request: The `horizon`, the quantile `levels` and the `season`.
        explain: Whether `restore` also gives each source's contribution.
        held: How many more values the caller will hold for each series.
    """
    readable = panel.covariates is not None and bool(scope.calendar or panel.known)
    scope = scope._replace(
        covariates=scope.covariates and readable,
        siblings=scope.calendar and scope.siblings and 1 < panel.variates <= leads.MAX_VARIATES,
    )
    scores = np.array([NormalDist().inv_cdf(level) for level in request.levels])
    stride = request.horizon

    def fitted(items: Panel, horizon: int) -> _Chunk:
        chunk = _Chunk(run, items, horizon, scores, scope, explain)
        if shortest := chunk.shortest_past():
            for batch in batches_of(items, horizon, stride, request.season or 1, shortest):
                chunk.adjust(batch)
        return chunk

    def adjusted(items: np.ndarray) -> Adjusted:
        chunk = fitted(panel[items], stride)
        return Adjusted(items, chunk.remainder(), chunk.restore)

    if panel.shares_fits and not explain:
        return (_rolled(fitted(each.firsts, each.horizon), panel, each) for each in runs_of(panel, stride))
    parts = map(adjusted, chunks_of(panel, held))
    # The search for leaders may call `run`, which need not be safe in two threads.
    return parts if scope.covariates or scope.siblings or thread_count() == 1 else prefetched(parts)


def _rolled(chunk: "_Chunk", panel: Panel, runs: Runs) -> Adjusted:
    """The windows of `runs`, each with the effects that `chunk` fitted on the first of its run."""
    windows, stride = panel[runs.items], runs.horizon - int(runs.lags.max())
    pasts = windows.each_past()
    for place, (run, lag) in enumerate(zip(runs.run.tolist(), runs.lags.tolist(), strict=True)):
        if run in chunk.remainders:
            pasts[place] = chunk.remainders[run][:, : lag + stride - runs.horizon or None]
            pasts[place] = pasts[place][:, -windows.lengths[place] :]
    steps = runs.lags[:, None, None] + np.arange(stride)
    where = runs.run[:, None, None], np.arange(panel.variates)[:, None], steps

    def restore(forecast: PointAndQuantiles) -> Explained:
        shape = len(chunk.panel), panel.variates, runs.horizon
        point, quantiles = (np.full((*shape, *each.shape[3:]), np.nan) for each in forecast)
        point[where], quantiles[where] = forecast
        whole = chunk.restore((point, quantiles))
        return whole._replace(point=whole.point[where], quantiles=whole.quantiles[where])

    return Adjusted(runs.items, _holding(windows, pasts, stride), restore)


@dataclass(eq=False)
class _Rows:
    """The forecast of a batch, while its effects are put back."""

    point: np.ndarray  # (rows, horizon)
    quantiles: np.ndarray  # (rows, horizon, levels)
    scores: np.ndarray  # (levels,): their places on the normal distribution.
    parts: list[tuple[int, np.ndarray]] = field(default_factory=list)  # A source, and what it added.


@dataclass(eq=False)
class _Chunk:
    """Adjusts batch after batch. Of each it keeps the horizon alone, so that memory stays bounded."""

    run: Run
    panel: Panel
    horizon: int
    scores: np.ndarray
    scope: Scope
    explain: bool
    remainders: dict[int, np.ndarray] = field(default_factory=dict)  # By item.
    undoing: list[tuple[tuple[np.ndarray, np.ndarray], list[Callable]]] = field(default_factory=list)
    used: set[int] = field(default_factory=set)
    remarked: dict[Remark, np.ndarray] = field(default_factory=dict)  # (covariates,): for how many rows.
    usable: np.ndarray | bool = False  # (covariates,): whether any row could use each.

    @property
    def _steps_a_day(self) -> float:
        return float(self.panel.periods[0, 1]) * bool(self.panel.periods.all())

    @property
    def _has_events(self) -> bool:
        return bool(self.panel.events) and self._steps_a_day > 1 / 100  # Every year holds the same.

    @property
    def _has_days(self) -> bool:
        return self.scope.calendar and 0.7 < self._steps_a_day < 1.1

    def shortest_past(self) -> int | None:
        """The fewest steps from which anything could be fitted. None if nothing could."""
        day, grid = round(self._steps_a_day), self.panel.grids[self.panel.grid[0]]
        needs = [
            (self.scope.covariates or self._has_events, MIN_VALUES),
            (self.scope.siblings, leads.MIN_STEPS),
            (self.scope.calendar and day >= 24 and grid is not None and grid.zone is not None, 2 * day),
            (self._has_days, dates.MIN_DAYS),
        ]
        return min((steps for applies, steps in needs if applies), default=None)

    def adjust(self, batch: FitBatch) -> None:
        length = batch.length
        undo: list[Callable] = []  # The steps that put the effects back, last first.
        covariates = read_covariates(batch, self.explain) if self.scope.covariates else None
        drivers = list(covariates.drivers) if covariates else []
        if covariates:
            self._note(covariates.remarks)
        closed_by, holidays = closures(batch, drivers), None
        target = np.where(closed_by[:, :length] < 0, batch.target, np.nan)
        if self._has_events:
            offered = [self.panel.events.candidates(each, length, batch.zone) for each in batch.stamps]
            holidays, closed = fit_events(batch, target, offered)
            closed_by[closed & (closed_by < 0)] = batch.source("holidays")
            target = np.where(closed[:, :length], np.nan, target)
        changed = closed_by.max(-1) >= 0
        self.used.update(np.unique(closed_by[closed_by >= 0]).tolist())
        undo.append(partial(_close, closed_by[:, length:].copy()))
        later = np.where(
            closed_by[:, length:] < 0, batch.later[np.arange(len(target)), batch.variates], np.nan
        )

        def removed(fit: Fit, sources: list[int], target: np.ndarray) -> np.ndarray:
            later[:] = fit.ahead.remove(later)
            changed[fit.moved.any(-1)] = True
            self.used.update(np.array(sources)[fit.moved.any(0)].tolist())
            undo.append(partial(_add, fit.ahead, fit.doubts, sources, fit.parts if self.explain else None))
            return fit.past.remove(target)

        # Holidays come first, or the calendar would claim their days for a date or a weekday of the month.
        rest = holidays.past.remove(target) if holidays else target
        if self._has_days and length >= dates.MIN_DAYS:
            drivers += dates.recurrence_drivers(batch, rest)
        if self.scope.calendar:
            foretell = partial(self._foretell, batch)
            drivers += leads.leading_drivers(batch, covariates, foretell, self.scope.siblings)
        squash = find_squash(rest, batch.season) if covariates and covariates.drivers else None
        if drivers and (
            fit := fit_effects(batch, squash.apply(rest) if squash else rest, drivers, self.explain)
        ):
            if squash:
                squash = squash.where_moved(fit.moved)
                target, later[:] = squash.apply(target), squash.apply(later)
                undo.append(partial(_stretch, squash))
            target = removed(fit, [driver.source for driver in drivers], target)
            if self._has_events:  # Again, so that a promotion on a holiday does not count twice.
                holidays, _ = fit_events(batch, target, offered)
        if holidays:
            target = removed(holidays, [batch.source("holidays")], target)
        target = np.hstack([target, later[:, : (followed := batch.horizon - batch.stride)]])
        if self.scope.calendar and (shifts := clock.clock_shifts(batch)) is not None:
            target, changed = clock.on_the_clock(target, shifts), changed | shifts.any(-1)
            self.used.add(source := batch.source("calendar"))
            undo.append(partial(_shift, shifts[:, length:].copy(), round(batch.steps_a_day), source))

        for row in np.flatnonzero(changed).tolist():
            if (item := int(batch.items[row])) not in self.remainders:
                self.remainders[item] = np.hstack(
                    [self._recent(item, length), batch.later[row, :, :followed]]
                )
            past = self.remainders[item]
            past[batch.variates[row]] = target[row, -past.shape[-1] :]
        if changed.any():
            self.undoing.append(((batch.items, batch.variates), undo[::-1]))

    def remainder(self) -> Panel:
        if not self.remainders:
            return self.panel
        pasts = [self.remainders.pop(item, past) for item, past in enumerate(self.panel.each_past())]
        return _holding(self.panel, pasts, self.horizon)

    def restore(self, forecast: PointAndQuantiles) -> Explained:
        point, quantiles = (each.astype(float) for each in forecast) if self.undoing else forecast
        sources = len(self.panel.names) + len(SOURCES)
        contributions = np.zeros((*point.shape[:2], sources, self.horizon)) if self.explain else None
        for place, steps in self.undoing:
            rows = _Rows(point[place], quantiles[place], self.scores)
            for step in steps:
                step(rows)
            point[place], quantiles[place] = rows.point, rows.quantiles
            if contributions is not None:
                for source, part in rows.parts:
                    contributions[(*place, source)] += part
        used = np.isin(np.arange(sources), list(self.used))
        return Explained(point, quantiles, contributions, used, self._remarks())

    def _recent(self, item: int, length: int) -> np.ndarray:
        source, start, stop = (each[item] for each in (self.panel.source, self.panel.start, self.panel.stop))
        return self.panel.targets[source][:, max(start, stop - length) : stop].astype(float)

    def _remarks(self) -> dict[int, str]:
        """One for a covariate at most. It is only said to be left out if it is for every series."""
        found: dict[int, str] = {}
        for remark, counts in self.remarked.items():
            for index in np.flatnonzero((counts > 0) & (self.usable != remark.leaves_out)).tolist():
                if index in self.used or remark is not Remark.OUTSIDE:
                    found.setdefault(index, remark.value)
        return found

    def _note(self, remarks: dict[Remark, np.ndarray]) -> None:
        left_out = np.any([rows for remark, rows in remarks.items() if remark.leaves_out], 0)
        self.usable = self.usable | ~left_out.all(0)
        for remark, rows in remarks.items():
            self.remarked[remark] = self.remarked.get(remark, 0) + rows.sum(0)

    def _foretell(self, batch: FitBatch, rows: np.ndarray, leaders: np.ndarray) -> PointAndQuantiles:
        """Forecast leaders, each in its follower's place and units: a model may expect both."""
        place = np.arange(len(rows)), batch.variates[rows]
        pasts = [self._recent(item, batch.length) for item in batch.items[rows].tolist()]
        seen, followers = ~np.isnan(batch.target[rows]), filled(batch.target[rows])
        centre = mean(followers, seen)
        spread = np.sqrt(mean((followers - centre) ** 2, seen))
        spread[spread == 0] = 1
        for past, variate, leader in zip(pasts, place[1], centre + spread * leaders, strict=True):
            past[variate] = leader[-past.shape[-1] :]
        point, quantiles = (
            each[place] for each in self.run(_holding(batch.panel[rows], pasts, self.horizon))
        )
        point, quantiles = (point - centre) / spread, quantiles / spread[..., None]
        if len(self.scores) < 2:
            return point, np.zeros_like(point)
        return point, (quantiles[..., -1] - quantiles[..., 0]) / (self.scores[-1] - self.scores[0])


def _holding(items: Panel, pasts: list[np.ndarray], horizon: int) -> Panel:
    """Covariates stay beside the new pasts, for a model that reads them too."""
    if items.covariates is None:
        return items.holding(pasts)
    pairs = zip(items.each_beside(horizon), pasts, strict=True)
    return items.holding(pasts, [rows[:, -past.shape[-1] - horizon :] for rows, past in pairs])


def _shift(shifts: np.ndarray, day: int, source: int, rows: _Rows) -> None:
    plain = rows.point
    rows.point, rows.quantiles = (clock.off_the_clock(each, shifts, day) for each in (plain, rows.quantiles))
    rows.parts.append((source, rows.point - plain))


def _add(
    effect: Effect, doubts: np.ndarray, sources: list[int], parts: np.ndarray | None, rows: _Rows
) -> None:
    """The quantiles also widen, by a normal error that is independent of the forecaster's own."""
    scale, shift = effect.line()
    rows.point, quantiles = rows.point * scale + shift, rows.quantiles * scale[..., None] + shift[..., None]
    side = np.sign(rows.scores)
    # From the median, so that asking for the mean as the point moves no quantile.
    middle = rows.point if side.all() else quantiles[..., np.abs(side).argmin()]
    deviation = effect.deviation(doubts, middle)[..., None]
    apart = np.maximum((quantiles - middle[..., None]) * side, 0)
    rows.quantiles = np.sort(quantiles + side * (np.hypot(apart, deviation * rows.scores) - apart))
    if parts is not None:
        rows.parts += zip(sources, effect.split(parts, rows.point).swapaxes(0, 1), strict=True)


def _stretch(squash: Squash, rows: _Rows) -> None:
    stretch = squash.stretch(rows.point, sum(part for _, part in rows.parts))
    rows.parts = [(source, stretch * part) for source, part in rows.parts]
    rows.point, rows.quantiles = squash.undo(rows.point), squash.undo(rows.quantiles)


def _close(closed_by: np.ndarray, rows: _Rows) -> None:
    closed = closed_by >= 0
    rows.parts += [(source, -rows.point * (closed_by == source)) for source in np.unique(closed_by[closed])]
    rows.point, rows.quantiles = (
        np.where(closed, 0, rows.point),
        np.where(closed[..., None], 0, rows.quantiles),
    )
