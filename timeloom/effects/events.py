"""Holidays and a user's own events, and the regressors that they offer: their days and those tied to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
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
            on = values[:length] != 0
            if on[0] + np.count_nonzero(on[1:] > on[:-1]) >= 1 + (cost >= TIED):
                kept.append((values, cost, shaped))
        values, costs, shapes = zip(*kept or [(np.zeros(len(stamps), np.float32), TIED, False)], strict=True)
        return Candidates(np.stack(values), np.array(costs), np.array(shapes))


def occurrence_numbers(values: np.ndarray) -> np.ndarray:
    """For each step, how many runs of values other than 0 have begun."""
    on = values != 0
    return np.cumsum(np.append(on[0], on[1:] > on[:-1]))


@dataclass(frozen=True, eq=False)
class _Steps:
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

    @cached_property
    def hour(self) -> np.ndarray:
        return (self.start % DAY // 3600).astype(np.int8)

    @cached_property
    def is_weekday(self) -> np.ndarray:
        return (self.start // DAY + 3) % 7 < 5

    def fitting(self, found: Occurrences) -> Occurrences:
        """Those near the steps. An event fills the steps, or on longer steps the days, that it touches."""
        margin, grain = 2 * LONGEST_WINDOW * DAY, min(self.size, DAY)
        found = found.where((found.end > self.start[0] - margin) & (found.start < self.end[-1] + margin))
        origin = np.where(found.timed, self.start[0], 0)
        start, anchor = (each - (each - origin) % grain for each in (found.start, found.anchor))
        end = np.maximum(found.end + (origin - found.end) % grain, start + grain)
        return Occurrences(found.name, start, end, anchor, found.timed & (self.size < DAY))

    def covered(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """(sets, steps): the share of each step that lies in any of a set's spans, which are (sets, spans).

        For longer steps, it is how many of their days do.
        """
        order = np.argsort(start)
        start, end = np.take_along_axis(start, order, 1), np.take_along_axis(end, order, 1)
        end = np.maximum.accumulate(end, 1)
        start[:, 1:] = np.maximum(start[:, 1:], end[:, :-1])  # So that none overlaps another.
        rising = np.argsort(self.start, kind="stable")  # Clocks go back.
        first = np.searchsorted(self.end, start.ravel(), "right", rising)
        counts = (np.searchsorted(self.start, end.ravel(), "left", rising) - first).clip(0)
        span = np.repeat(np.arange(start.size), counts)
        step = rising[np.arange(len(span)) + (first + counts - counts.cumsum())[span]]
        seconds = np.minimum(end.flat[span], self.end[step]) - np.maximum(start.flat[span], self.start[step])
        shares = np.zeros((len(start), len(self.start)), np.float32)
        np.add.at(shares, (span // max(start.shape[1], 1), step), seconds / min(self.size, DAY))
        return shares


def _by_name(found: Occurrences, now: float, begin: float) -> list[Occurrences]:
    """Of the names in the past: first those that come again, then the commoner, then the earlier."""
    names = np.unique(found.name, return_inverse=True)[1]
    past = np.bincount(names, (found.start < now) & (found.end > begin))
    each = [found.where(names == name) for name in np.flatnonzero(past)]
    each.sort(key=lambda own: (own.end.max() <= now, -len(own.name), own.start.min(), own.end.max()))
    return each[:MOST_NAMES] if len(past) > 1 else []


def _regressors(found: Occurrences, steps: _Steps, cost: float) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Their values, costs and whether they are shaped. In a tie, the earlier and cheaper one is chosen."""
    (on,) = steps.covered(found.start[None], found.end[None])
    yield on, cost, False
    if steps.size <= DAY:
        yield on, cost, True
        yield on * steps.is_weekday, cost + 1, False
    elif steps.size < 28 * DAY:  # A week may be stamped on its last day.
        late = steps.size - DAY
        yield steps.covered(found.start[None] + late, found.end[None] + late)[0], cost + 1, False
    if steps.size < DAY and not found.timed.all():
        yield from ((on * (steps.hour == hour), TIED, False) for hour in range(24))

    for timed in np.unique(found.timed[~np.isnan(found.anchor)]).tolist():
        own = found.where((found.timed == timed) & ~np.isnan(found.anchor))
        unit = steps.size if timed else DAY
        reach = int(np.clip(DAY / 6 / unit, TIED_DAYS, LONGEST_WINDOW)) * (1 + (steps.size > DAY))
        before, after = (
            int(min(reach + each.max() // unit, LONGEST_WINDOW))
            for each in (own.anchor - own.start, own.end - own.anchor - unit)
        )
        offsets = sorted(range(-before, after + 1), key=abs)
        spans = [(own.anchor + offset * unit, own.anchor + (offset + 1) * unit) for offset in offsets]
        for span in (reach // 2 * unit, reach * unit):
            spans += [(own.start - span, own.start), (own.end, own.end + span)]
        costs = [cost + 1, *(TIED + abs(offset) / 100 for offset in offsets[1:]), *[TIED + 1] * 4]
        yield from zip(steps.covered(*np.stack(spans, 1)), costs, repeat(False))


def _seconds(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(float)
