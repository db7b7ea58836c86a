"""Carry the workers' warnings to the driver, where the user is."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Self

from timeloom.errors import TimeloomWarning

MOST_WARNINGS = 50  # On the driver, whose memory must not grow with the series.


def reporter(session: Any) -> Callable[[list[str]], None]:
    """What a worker calls with its messages."""
    if ".connect." in type(session).__module__:
        return _log  # Spark Connect has no accumulators.
    return partial(_send, session.sparkContext.accumulator(_Voice(), _Messages()))


def _log(messages: list[str]) -> None:
    for message in messages:
        print(f"timeloom: {message}", file=sys.stderr)


def _send(accumulator: Any, messages: list[str]) -> None:
    accumulator.add(messages)


class _Voice:
    """The accumulator's value on the driver. It says each new message as its task ends."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def __iadd__(self, messages: list[str]) -> Self:
        for message in messages:
            if message not in self.said and len(self.said) <= MOST_WARNINGS:
                self.said.add(message)
                if len(self.said) > MOST_WARNINGS:
                    message = "There are more warnings. A series that failed has NaN for its predictions."
                with suppress(TimeloomWarning):  # Raised in Spark's own thread, it would stop the session.
                    warnings.warn(message, TimeloomWarning, stacklevel=1)
        return self


class _Messages:
    """Spark's rules for the accumulator, which on a worker is a plain list."""

    def zero(self, value: Any) -> list[str]:
        return []

    def addInPlace(self, held: Any, messages: list[str]) -> Any:
        held += messages
        return list(dict.fromkeys(held))[: MOST_WARNINGS + 1] if isinstance(held, list) else held
