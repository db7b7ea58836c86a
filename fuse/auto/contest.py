"""Make each candidate within its share of the time, and score it on the backtest."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from fuse.auto.clock import Clock, OutOfTime, at_most
from fuse.auto.plan import Plan
from timeloom import Forecaster, evaluate
from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.evaluation.scores import Score, format_figure

logger = logging.getLogger(__name__)

# A backtest is one stretch of time that all the series share, so a lead in it is less sure than it looks.
# These are the least that count: of a pretrained model or the user's own, and of any other.
NEAR_LEAD, FAR_LEAD = 0.03, 0.1


@dataclass(frozen=True)
class Candidate:
    forecaster: Forecaster
    about: str
    model: Any = None  # Its checkpoint. A baseline has none.
    least_lead: float = FAR_LEAD
    retrain: Callable[[], "Candidate"] | None = None  # In the same way, up to the latest row.


@dataclass(frozen=True)
class Entry:
    """A candidate with its score, or else the reason that it has none."""

    name: str
    note: str
    seconds: float = 0.0
    candidate: Candidate | None = None
    score: Score | None = None
    cost: float = 0.0  # The seconds for one forecast of one variate.


@dataclass
class Contest:
    plan: Plan
    clock: Clock
    reserve: float  # The seconds that are kept for the last forecast and the report.
    options: Mapping[str, Any]  # Of every forecast: holidays, bounds and use_covariates.
    entries: dict[str, Entry] = field(default_factory=dict)

    @property
    def left(self) -> float:
        return self.clock.left - self.reserve

    def candidate(self, name: str) -> Candidate | None:
        return self.entries[name].candidate if name in self.entries else None

    def skip(self, name: str, reason: str) -> None:
        self.entries[name] = Entry(name, f"Not tried: {reason}.")
        logger.info("%-16s not tried: %s", name, reason)

    def enter(self, name: str, make: Callable[[], Candidate | str], share: float = 1.0) -> None:
        """`make` gives the candidate, or why there is none. It is stopped after `share` of the time left."""
        began = time.monotonic()
        try:
            with at_most(share * self.left), quietly():
                made = make()
                entry = (
                    Entry(name, f"Not scored: {made}.") if isinstance(made, str) else self._score(name, made)
                )
        except OutOfTime:
            entry = Entry(name, "Out of time.")
        except TimeloomError as error:
            entry = Entry(name, f"It does not suit this file: {error}")
        self.entries[name] = entry = replace(entry, seconds=time.monotonic() - began)
        outcome = f"MASE {format_figure(entry.score.mase)}" if entry.score else entry.note
        logger.info("%-16s %s (%.0f s)", name, outcome, entry.seconds)

    def backtest(self, forecaster: Forecaster, **changes: Any) -> Score:
        plan, options = self.plan, {**self.options, **changes}
        [score] = evaluate(
            plan.sample, forecaster, plan.horizon, split=plan.split, stride=plan.stride, **options
        )
        return score

    def _score(self, name: str, candidate: Candidate) -> Entry:
        plan, began = self.plan, time.monotonic()
        candidate.forecaster.name = name
        score = self.backtest(candidate.forecaster)
        cost = (time.monotonic() - began) / plan.forecasts_in(plan.split.test)
        return Entry(name, candidate.about, candidate=candidate, score=score, cost=cost)


@contextmanager
def quietly(but: type[Warning] | None = None) -> Iterator[None]:
    """The stages' notes and warnings speak of flags that `auto` sets itself."""
    levels = {logging.getLogger(name): 0 for name in ("timeloom", "adapt", "fuse")}
    try:
        for each in levels:
            levels[each] = each.level
            each.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore", category=TimeloomWarning):
            if but:
                warnings.simplefilter("default", but)
            yield
    finally:
        for each, level in levels.items():
            each.setLevel(level)
