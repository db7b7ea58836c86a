"""A time limit, and a way to end work that would pass it."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from timeloom.errors import TimeloomError


class OutOfTime(BaseException):
    """Not an `Exception`, since a fusion catches those of its members."""


@dataclass(frozen=True)
class Clock:
    limit: float
    started: float  # By `time.monotonic`.

    def __post_init__(self) -> None:
        if not 0 < self.limit < math.inf:
            raise TimeloomError(f"--time-limit must be a number of seconds above 0, not {self.limit:g}.")

    @property
    def used(self) -> float:
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        return self.limit - self.used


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
