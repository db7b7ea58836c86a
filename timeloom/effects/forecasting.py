"""Take the effects out of the past, forecast the remainder, and put the future's effects back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from timeloom.effects import clock, dates, leads
from timeloom.effects.adjustment import Adjustment
from timeloom.effects.closures import closures
from timeloom.effects.covariates import MIN_VALUES, Remark, read_covariates
from timeloom.effects.history import MAX_COVARIATES, SOURCES, Arrays, History
from timeloom.effects.panels import Panel, panels_of
from timeloom.effects.regression import fit_effects
from timeloom.effects.tails import find_squash
from timeloom.errors import TimeloomError

Base = Callable[[Arrays, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Explained(NamedTuple):
    """A forecast and what moved it. The sources are the covariates, followed by `SOURCES`."""

    point: np.ndarray  # (items, variates, horizon)
    quantiles: np.ndarray  # (items, variates, horizon, levels)
    contributions: np.ndarray | None  # (items, variates, sources, horizon), in the target's units.
    used: np.ndarray  # (sources,): whether each has an effect on any series.
    remarks: dict[int, str]  # What a user should know of a covariate, as a phrase to follow its name.


class Fitted(NamedTuple):
    """Effects that are out of the past, and can be put back into any number of forecasts of it."""

    pasts: Arrays
    restore: Callable[[np.ndarray, np.ndarray], Explained]  # From a point forecast and its quantiles.


def forecast_with_effects(
    base: Base, history: History, horizon: int, levels: Sequence[float] = (), **options: bool
) -> Explained:
    """Forecast with `base(pasts, their items' indices)`, which gives the point forecast and the quantiles.

    A series on which nothing has an effect gets the plain forecast. The options are those of `fit_history`.
    """
    fitted = fit_history(base, history, horizon, levels, **options)
    return fitted.restore(*base(fitted.pasts, np.arange(len(history.targets))))


def fit_history(
    base: Base,
    history: History,
    horizon: int,
    levels: Sequence[float] = (),
    *,
    share: bool = True,
    calendar: bool = True,
    leads: bool = True,
    siblings: bool = True,
    explain: bool = False,
) -> Fitted:
    """Without `share` each item stands alone, without `calendar` nothing is drawn from the stamps but
    `history.events`, without `leads` nothing from past-only covariates or other variates, and without
    `siblings` nothing from the latter.
    """
    _check_count(history, horizon)
    scores = np.array([NormalDist().inv_cdf(level) for level in levels])
    run = _Run(base, history, scores, calendar, leads, siblings, explain)
    shortest = run.shortest_past()
    panels = panels_of(history, horizon, share, shortest) if shortest else ()
    adjustments = [adjustment for panel in panels if (adjustment := run.adjust(panel))]
    return Fitted(run.pasts(), partial(_restore, run, adjustments))


def _restore(
    run: "_Run", adjustments: Sequence[Adjustment], point: np.ndarray, quantiles: np.ndarray
) -> Explained:
    history, (items, variates, horizon) = run.history, point.shape
    sources = history.covariate_count + len(SOURCES)
    contributions = np.zeros((items, variates, sources, horizon)) if run.explain else None
    if adjustments:
        point, quantiles = point.astype(float), quantiles.astype(float)
    for adjustment in adjustments:
        place = adjustment.items, adjustment.variates
        point[place], quantiles[place], parts = adjustment.restore(
            point[place], quantiles[place], run.scores, history
        )
        if contributions is not None:
            for source, part in parts:
                contributions[(*place, source)] += part
    return Explained(
        point, quantiles, contributions, np.isin(np.arange(sources), list(run.used)), run.remarks()
    )


def _check_count(history: History, horizon: int) -> None:
    if history.covariates is not None and history.covariate_count > MAX_COVARIATES:
        known = max(int((~np.isnan(each[:, -horizon:])).any(-1).sum()) for each in history.covariates)
        if known > MAX_COVARIATES:
            raise TimeloomError(
                f"{known:,} covariates are known ahead, and the limit is {MAX_COVARIATES}. "
                "Keep those that matter most, or pass use_covariates=False."
            )


@dataclass(eq=False)
class _Run:
    """Adjusts panel after panel, and gathers what it finds."""

    base: Base
    history: History
    scores: np.ndarray
    calendar: bool
    leads: bool
    siblings: bool
    explain: bool
    remainders: dict[int, np.ndarray] = field(default_factory=dict)  # By item.
    used: set[int] = field(default_factory=set)
    remarked: dict[Remark, np.ndarray] = field(default_factory=dict)  # (covariates,): for how many rows.
    usable: np.ndarray | bool = False  # (covariates,): whether any row could use each.

    @property
    def _searches_siblings(self) -> bool:
        return self.leads and self.siblings and 1 < len(self.history.targets[0]) <= leads.MAX_VARIATES

    def shortest_past(self) -> int | None:
        """The fewest steps from which anything could be fitted. None if nothing could."""
        history = self.history
        needs = [
            (history.covariate_count or dates.has_events(history), MIN_VALUES),
            (self._searches_siblings, leads.MIN_STEPS),
            (self.calendar and clock.may_change(history), 2 * round(history.steps_a_day)),
            (self.calendar and dates.is_daily(history), dates.MIN_DAYS),
        ]
        return min((steps for applies, steps in needs if applies), default=None)

    def adjust(self, panel: Panel) -> Adjustment | None:
        history, length = self.history, panel.length
        covariates = read_covariates(panel) if history.covariate_count else None
        drivers = list(covariates.drivers) if covariates else []
        if covariates:
            self._note(covariates.remarks)
        if history.events and dates.has_events(history):
            drivers += dates.event_drivers(panel, history.events)
        closed_by = closures(panel, drivers)
        closed = closed_by[:, :length] >= 0
        target = np.where(closed, np.nan, panel.target)
        if self.calendar and dates.is_daily(history) and length >= dates.MIN_DAYS:
            drivers += dates.recurrence_drivers(panel, target)
        if self.leads:
            foretell = partial(self._foretell, panel)
            drivers += leads.leading_drivers(panel, covariates, foretell, self._searches_siblings)
        squash = find_squash(target, history.season or 1) if covariates and covariates.drivers else None
        fit = fit_effects(panel, squash.apply(target) if squash else target, drivers) if drivers else None
        squash = squash.where_moved(fit.moved) if squash and fit else None
        shifts = clock.clock_shifts(panel) if self.calendar and clock.may_change(history) else None

        changed, sources = (closed_by >= 0).any(-1), [driver.source for driver in drivers]
        self.used.update(np.unique(closed_by[closed_by >= 0]).tolist())
        if fit:
            target = fit.past.remove(squash.apply(target) if squash else target)
            changed |= fit.moved.any(-1)
            self.used.update(np.array(sources)[fit.moved.any(0)].tolist())
        if shifts is not None:
            target, changed = clock.on_the_clock(target, shifts), changed | shifts.any(-1)
            self.used.add(history.source("calendar"))
        if not changed.any():
            return None
        for row in np.flatnonzero(changed).tolist():
            item = int(panel.items[row])
            if item not in self.remainders:
                self.remainders[item] = history.targets[item][:, -length:].astype(float)
            past = self.remainders[item]
            past[panel.variates[row]] = target[row, -past.shape[-1] :]
        return Adjustment(
            panel.items,
            panel.variates,
            sources,
            fit.ahead if fit else None,
            fit.parts if fit and self.explain else None,
            fit.doubts if fit else None,
            closed_by[:, length:].copy(),
            None if shifts is None else shifts[:, length:].copy(),
            squash,
        )

    def pasts(self) -> Arrays:
        """The targets in the form that they came in, with remainders for those that have an effect."""
        targets = self.history.targets
        if not self.remainders:
            return targets
        if not isinstance(targets, np.ndarray):
            return [self.remainders.get(item, past) for item, past in enumerate(targets)]
        pasts = targets.astype(float)
        for item, remainder in self.remainders.items():
            pasts[item] = np.nan
            pasts[item, :, -remainder.shape[-1] :] = remainder
        return pasts

    def remarks(self) -> dict[int, str]:
        """One for a covariate at most. It is only said to be left out if it is for every series."""
        found: dict[int, str] = {}
        for remark, counts in self.remarked.items():
            holds = (counts > 0) & (self.usable != remark.leaves_out)
            for index in np.flatnonzero(holds).tolist():
                found.setdefault(index, remark.value)
        return found

    def _note(self, remarks: dict[Remark, np.ndarray]) -> None:
        left_out = np.any([rows for remark, rows in remarks.items() if remark.leaves_out], 0)
        self.usable = self.usable | ~left_out.all(0)
        for remark, rows in remarks.items():
            self.remarked[remark] = self.remarked.get(remark, 0) + rows.sum(0)

    def _foretell(self, panel: Panel, rows: np.ndarray, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Forecast leaders, each in its follower's place: a model may expect items of one shape."""
        items, place = panel.items[rows], (np.arange(len(rows)), panel.variates[rows])
        pasts = [self.history.targets[item][:, -panel.length :].astype(float) for item in items.tolist()]
        for past, variate, leader in zip(pasts, place[1], leaders, strict=True):
            past[variate] = leader[-past.shape[-1] :]
        alike = isinstance(self.history.targets, np.ndarray)
        point, quantiles = (each[place] for each in self.base(np.stack(pasts) if alike else pasts, items))
        if len(self.scores) < 2:
            return point, np.zeros_like(point)
        return point, (quantiles[..., -1] - quantiles[..., 0]) / (self.scores[-1] - self.scores[0])
