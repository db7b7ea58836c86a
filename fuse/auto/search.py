"""Model selection against a time limit: make each candidate, score it on the backtest, and choose one."""

import math
import signal
import threading
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fuse.auto.plan import BacktestPlan
from timeloom.errors import TimeloomError, collect_warnings, note_logger, warn, without_notes
from timeloom.evaluation import evaluate
from timeloom.evaluation.scores import Score, format_figure
from timeloom.evaluation.uncertainty import gap_interval
from timeloom.forecasters import Forecaster
from timeloom.migrations import BUNDLED

logger = note_logger(__name__)

# A backtest is one stretch of time that all the series share, so a lead in it is less sure than it looks.
# These are the least that count: of a pretrained model or the user's own, and of any other.
NEAR_LEAD, FAR_LEAD = 0.03, 0.1
UNKNOWN_ERROR = 0.05  # Of a lead, where the backtest has too few windows to tell.
LEAST_SHARE, MOST_SHARE = 0.2, 0.95  # Outside these, a blend is not worth running two models.


class OutOfTime(BaseException):
    """Not an `Exception`, since a fusion catches those of its members."""


@dataclass(frozen=True)
class Candidate:
    forecaster: Forecaster
    about: str
    least_lead: float = FAR_LEAD
    retrain: Callable[[], "Candidate"] | None = None  # In the same way, up to the latest row.


@dataclass(frozen=True)
class Outcome:
    """A candidate with its score, or else the reason that it has none."""

    name: str
    note: str
    seconds: float = 0.0
    candidate: Any = None
    score: Any = None
    cost: float = 0.0  # The seconds for one forecast of one variate.

    @property
    def loss(self) -> float:
        """The quantile loss in MASE's unit, which counts the intervals too."""
        return self.score.detail.errors.figures()["sql"] if self.score else math.nan

    def gap_to(self, other: "Outcome", confidence: float) -> tuple[float, float] | None:
        return gap_interval(self.score, other.score, confidence, "scaled_pinball")


@dataclass
class ModelSearch:
    plan: BacktestPlan
    deadline: float  # By `time.monotonic`. What follows it is kept for the last forecast and the report.
    options: Mapping[str, Any]  # The keywords of every forecast, such as holidays and bounds.
    saves: Path  # Where the candidates that are trained are kept.
    entries: dict[str, Outcome] = field(default_factory=dict)
    means: Score | None = None  # The winner's backtest by its means, if there was time for it.

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    def candidate(self, name: str) -> Any:
        """The `Candidate` of this name, if it was scored."""
        return self.entries[name].candidate if name in self.entries else None

    def skip(self, name: str, reason: str) -> None:
        self.entries[name] = Outcome(name, f"Not tried: {reason}.")
        logger.info("%-16s not tried: %s", name, reason)

    def enter(self, name: str, make: Callable[[], Candidate | str], share: float = 1.0) -> None:
        """`make` gives the candidate, or why there is none. It is stopped after `share` of the time left."""
        began = time.monotonic()
        try:
            with at_most(share * self.left), quietly():
                entry = self._score(name, make())
        except OutOfTime:
            entry = Outcome(name, "Out of time.")
        except TimeloomError as error:
            entry = Outcome(name, f"It does not suit this file: {error}")
        self.entries[name] = entry = replace(entry, seconds=time.monotonic() - began)
        outcome = f"quantile loss {format_figure(entry.loss)}" if entry.score else entry.note
        logger.info("%-16s %s (%.0f s)", name, outcome, entry.seconds)

    def backtest(self, forecaster: Forecaster, **changes: Any) -> Score:
        plan = self.plan
        options = {"split": plan.split, "stride": plan.stride, **self.options, **changes}
        return evaluate(plan.sample, forecaster, plan.horizon, **options)[0]

    def backtest_means(self, kept: Forecaster) -> None:
        """For the report's totals, which need means, and windows that lie end to end."""
        windows = min(int(self.plan.split.test) // self.plan.horizon, self.entries[BUNDLED].score.windows)
        rolling = {"split": None, "stride": 1, "windows": windows}
        self.means = self.backtest(kept, point="mean", **rolling)

    def _score(self, name: str, candidate: Candidate | str) -> Outcome:
        if isinstance(candidate, str):
            return Outcome(name, f"Not scored: {candidate}.")
        plan, began = self.plan, time.monotonic()
        candidate.forecaster.name = name
        score = self.backtest(candidate.forecaster)
        cost = (time.monotonic() - began) / plan.forecasts_in(plan.split.test)
        return Outcome(name, candidate.about, candidate=candidate, score=score, cost=cost)


def choose(default: Outcome, rivals: Sequence[Outcome], too_slow: Container[str] = ()) -> tuple[Outcome, str]:
    """Keep the default unless one of the scored `rivals` is clearly better. A sentence says why."""
    name = "the bundled model" if default.name == BUNDLED else default.name
    ahead = sorted((each for each in rivals if each.loss < default.loss), key=lambda each: each.loss)
    leads = [1 - each.loss / default.loss for each in ahead]
    for entry, lead in zip(ahead, leads, strict=True):
        may_win = entry.name not in too_slow and lead >= entry.candidate.least_lead
        if may_win and (bounds := entry.gap_to(default, 0.95)) and bounds[1] < 0:
            return entry, (
                f"Kept: {entry.name}. Its quantile loss in the backtest is {lead:.1%} below that of {name}, "
                "a lead larger than chance explains."
            )
    if not ahead:
        return default, f"Kept: {name}. Nothing that was tried had a lower quantile loss in the backtest."
    doubt = "it is too slow for the time left" if ahead[0].name in too_slow else "that could be chance"
    return default, f"Kept: {name}. {ahead[0].name} scored {leads[0]:.1%} lower, but {doubt}."


def earned_share(winner: Outcome, bundled: Outcome) -> float:
    """How far to go from the bundled model's forecast to the winner's: by the part of its lead that is real.

    A lead that one event made is as large as its standard error, and earns nothing (James and Stein).
    """
    if not winner.loss < bundled.loss:
        return 0.0
    bounds = winner.gap_to(bundled, 0.68)
    error = (bounds[1] - bounds[0]) / 2 / bundled.loss if bounds else UNKNOWN_ERROR
    lead, drift = 1 - winner.loss / bundled.loss, winner.candidate.least_lead / 2
    share = (lead**2 - error**2) / (lead**2 + drift**2)
    return 0.0 if share < LEAST_SHARE else 1.0 if share > MOST_SHARE else share


@contextmanager
def at_most(seconds: float) -> Iterator[None]:
    """Raise `OutOfTime` in the block after `seconds`. Only Unix's main thread can be interrupted so."""
    if seconds <= 0:
        raise OutOfTime
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: object) -> None:
        raise OutOfTime

    handler = signal.signal(signal.SIGALRM, interrupt)
    # It repeats, since an exception that lands in a finaliser is swallowed.
    began, (theirs, _) = time.monotonic(), signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8), 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
        if theirs:  # The caller had an alarm of its own.
            signal.setitimer(signal.ITIMER_REAL, max(theirs - (time.monotonic() - began), 1e-3))


@contextmanager
def quietly(*but: type[Warning]) -> Iterator[None]:
    """The stages' notes and warnings speak of flags that `auto` sets itself."""
    with without_notes(), collect_warnings() as said:
        yield
    for warning in said:
        if isinstance(warning, but):
            warn(str(warning), type(warning))
