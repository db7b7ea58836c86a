"""Holidays and a user's own events, and the regressors that they offer: their days and those tied to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from timeloom.effects.batches import DAY

MOST_NAMES = 48  # Of more, those that come again have effects of their own.
TIED_DAYS, LONGEST_WINDOW = 7, 45
# The squared z-score that a regressor needs. It grows with how many of its kind are tried.
ANY_EVENT, ONE_NAME, TIED = 6.0, 9.0, 14.0


class Occurrences(NamedTuple):
    """Each is (occurrences,). Times are local, in seconds since 1970."""

    name: np.ndarray
    start: np.ndarray
    end: np.ndarray
    anchor: np.ndarray  # What tied days are counted from. NaN on a day that only continues or replaces one.
    timed: np.ndarray  # Whether it has a time of day. Then an `end` equal to `start` is not known.

    def where(self, kept: np.ndarray) -> Self:
        return type(self)(*(each[kept] for each in self))


class Candidates(NamedTuple):
    """Regressors to choose from."""

    values: np.ndarray  # (candidates, steps)
    cost: np.ndarray  # (candidates,): the squared z-score that each needs.
    shaped: np.ndarray  # (candidates,): whether it is to be multiplied by a series' usual weekly profile.


@dataclass(frozen=True, eq=False)
class Events:
    """`in_years(first, last, zone)` gives at least the occurrences of those years, on that zone's clock."""

    in_years: Callable[[int, int, Any], Occurrences]

    def at(self, stamps: np.ndarray) -> np.ndarray:
        """All that a fit reads of the events on these steps, as one array."""
        return self.candidates(stamps, len(stamps), None).values

    def candidates(self, stamps: np.ndarray, length: int, zone: Any) -> Candidates:
        """For the steps at `stamps`, of which `length` are past. No name's spelling changes them."""
        steps = _Steps.of(stamps)
        first, last = (stamps[[0, -1]].astype("datetime64[Y]").astype(int) + 1970).tolist()
        found = steps.fitting(self.in_years(first - 1, last + 1, zone))
        columns = list(_regressors(found, steps, ANY_EVENT))
        for own in _by_name(found, steps.end[length - 1], steps.start[0]):
            columns += _regressors(own, steps, ONE_NAME)
        kept = []
        for values, cost, shaped in columns:
            # Chance alone would explain some day near an event, so what is tied must have been seen twice.
            if occurrence_numbers(values[:length])[-1] >= 1 + (cost >= TIED):
                kept.append((values, cost, shaped))
        values, costs, shapes = zip(*kept or [(np.zeros(len(stamps), np.float32), TIED, False)], strict=True)
        return Candidates(np.stack(values), np.array(costs), np.array(shapes))


def occurrence_numbers(values: np.ndarray) -> np.ndarray:
    """For each step, how many runs of values other than 0 have begun."""
    return np.cumsum(np.diff((values != 0).astype(np.int8), prepend=0) > 0)


class _Steps(NamedTuple):
    """The time that each step stands for, in seconds since 1970."""

    start: np.ndarray
    end: np.ndarray
    size: float  # Of a typical step.

    @classmethod
    def of(cls, stamps: np.ndarray) -> Self:
        start, days = stamps.astype("datetime64[s]"), stamps.astype("datetime64[D]")
        size = max(float(np.median(np.diff(start).astype(float))), 1)
        if (count := round(size / DAY / 30.4)) and abs(size / DAY - 30.4 * count) < 2:
            month = days[-1].astype("datetime64[M]")
            month -= (count - 1) * bool((days[-1] - month).astype(int) > 24)  # Stamped at its end.
            months = month + count * np.arange(1 - len(days), 1)
            return cls(_seconds(months), _seconds(months + count), size)
        first = _seconds(start if size < DAY else days)
        # A weekend or a night that the grid skips is no part of the step before it.
        return cls(first, first + size if size <= DAY else np.append(first[1:], first[-1] + size), size)

    def fitting(self, found: Occurrences) -> Occurrences:
        """Those near the steps. An event fills the steps, or on longer steps the days, that it touches."""
        margin, grain = 2 * LONGEST_WINDOW * DAY, min(self.size, DAY)
        found = found.where((found.end > self.start[0] - margin) & (found.start < self.end[-1] + margin))
        origin = np.where(found.timed, self.start[0], 0)
        start, anchor = (each - (each - origin) % grain for each in (found.start, found.anchor))
        end = np.maximum(found.end + (origin - found.end) % grain, start + grain)
        return Occurrences(found.name, start, end, anchor, found.timed & (self.size < DAY))

    def covered(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The share of each step that lies in any of the spans. For longer steps, how many of its days do."""
        if not len(start):
            return np.zeros(len(self.start), np.float32)
        order = np.argsort(start)
        end = np.maximum.accumulate(end[order])
        start = np.maximum(start[order], np.append(-np.inf, end[:-1]))  # So that none overlaps another.
        total = np.cumsum(end - start)
        edges, before = np.stack([start, end], 1).ravel(), np.stack([total - end + start, total], 1).ravel()
        seconds = np.interp(self.end, edges, before) - np.interp(self.start, edges, before)
        return (seconds / min(self.size, DAY)).astype(np.float32)


def _by_name(found: Occurrences, now: float, begin: float) -> list[Occurrences]:
    """Of the names in the past: first those that come again, then the commoner, then the earlier."""
    names = np.unique(found.name, return_inverse=True)[1]
    past = np.bincount(names, (found.start < now) & (found.end > begin))
    each = [found.where(names == name) for name in np.flatnonzero(past)]
    each.sort(key=lambda own: (own.end.max() <= now, -len(own.name), own.start.min(), own.end.max()))
    return each[:MOST_NAMES] if len(past) > 1 else []


def _regressors(found: Occurrences, steps: _Steps, cost: float) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Their values, costs and whether they are shaped. In a tie, the earlier and cheaper one is chosen."""
    on = steps.covered(found.start, found.end)
    yield on, cost, False
    if steps.size <= DAY:
        yield on, cost, True
        yield on * ((steps.start // DAY + 3) % 7 < 5), cost + 1, False  # On weekdays.
    elif steps.size < 28 * DAY:  # A week may be stamped on its last day.
        yield steps.covered(found.start + steps.size - DAY, found.end + steps.size - DAY), cost + 1, False
    if steps.size < DAY and not found.timed.all():
        hours = steps.start % DAY // 3600
        yield from ((on * (hours == hour), TIED, False) for hour in range(24))

    for timed in np.unique(found.timed[~np.isnan(found.anchor)]).tolist():
        own = found.where((found.timed == timed) & ~np.isnan(found.anchor))
        unit = steps.size if timed else DAY
        reach = int(np.clip(DAY / 6 / unit, TIED_DAYS, LONGEST_WINDOW)) * (1 + (steps.size > DAY))
        before, after = (
            int(min(reach + each.max() // unit, LONGEST_WINDOW))
            for each in (own.anchor - own.start, own.end - own.anchor - unit)
        )
        for offset in sorted(range(-before, after + 1), key=abs):
            start = own.anchor + offset * unit
            yield steps.covered(start, start + unit), TIED + abs(offset) / 100 if offset else cost + 1, False
        for span in (reach // 2 * unit, reach * unit):
            yield steps.covered(own.start - span, own.start), TIED + 1, False
            yield steps.covered(own.end, own.end + span), TIED + 1, False


def _seconds(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(float)
