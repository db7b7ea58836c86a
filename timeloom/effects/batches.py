"""A panel cut into batches for fitting: arrays of bounded size, with a row for each variate of each item."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from timeloom.series.panel import Panel

SOURCES = ("holidays", "calendar", "other_targets")  # What moves a forecast, besides the covariates.
MAX_STEPS = 2048  # The most past that a fit reads.
MAX_STEPS_WITH_EVENTS = 18_432  # Two years of hours: 2,048 of them may hold no holiday.
MIN_CYCLES = 4
MOST_KINDS = 3
LEAST_ROOM = 8  # A group may hold this many items, however long they are.
BATCH_POINTS = 2**15
CHUNK_POINTS = 2**22  # Of the pasts whose effects are held at once.
DAY = 86_400


@dataclass(frozen=True, eq=False)
class Peers:
    """Which rows share evidence."""

    group: np.ndarray  # (rows,): numbers from 0, of which none is skipped.

    @cached_property
    def order(self) -> np.ndarray | slice:
        """What puts the rows of each group next to each other. In a batch's own peers they are."""
        return slice(None) if (np.diff(self.group) >= 0).all() else np.argsort(self.group, kind="stable")

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def firsts(self) -> np.ndarray:
        """(groups,): the first row of each."""
        return np.arange(len(self.group))[self.order][self.starts]

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.group)

    @property
    def alone(self) -> bool:
        return len(self.firsts) == len(self.group)

    @cached_property
    def accompanied(self) -> np.ndarray:
        """(rows,): whether a row has peers."""
        return self.sizes[self.group] > 1

    def slices(self) -> Iterator[slice]:
        return map(slice, self.starts.tolist(), (self.starts + self.sizes).tolist())

    def sum(self, values: np.ndarray) -> np.ndarray:
        """(rows, ...) to (groups, ...)."""
        return values if self.alone else np.add.reduceat(values[self.order], self.starts)

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum over its group."""
        return values if self.alone else self.sum(values)[self.group]

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.total(values) / self.sizes[self.group].reshape(-1, *[1] * (values.ndim - 1))

    def extremes(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the least of its group's `low` and the greatest of its `high`."""
        if self.alone:
            return low, high
        pairs = (np.minimum, low), (np.maximum, high)
        low, high = (each.reduceat(values[self.order], self.starts)[self.group] for each, values in pairs)
        return low, high

    def borrowed(
        self, values: np.ndarray, needy: np.ndarray, lenders: np.ndarray | None = None
    ) -> np.ndarray:
        """`values`, in which the `needy` have the mean of their group's `lenders`: by default, the others."""
        if not needy.any() or (self.alone and lenders is None):
            return values
        lenders = ~needy if lenders is None else lenders
        count = self.total(lenders.astype(values.dtype))
        return np.where(needy & (count > 0), self.total(values * lenders) / np.maximum(count, 1), values)


@dataclass(frozen=True, eq=False)
class FitBatch:
    """Rows of one time step that end in the same column, with NaN before they begin."""

    panel: Panel  # An item for each row.
    items: np.ndarray  # (rows,): their places in the panel that was cut.
    variates: np.ndarray  # (rows,)
    peers: Peers
    length: int
    horizon: int
    season: int
    stride: int  # The steps that one forecast serves. If fewer than the horizon, later ones follow on.

    @cached_property
    def target(self) -> np.ndarray:
        """(rows, length)."""
        return _finite(self.panel.recent(self.length, self.variates)[:, 0])

    @cached_property
    def later(self) -> np.ndarray:
        """(rows, variates, horizon): the targets, as far as the forecasts that follow on read them."""
        values = np.full((len(self.items), self.panel.variates, self.horizon), np.nan)
        if steps := self.horizon - self.stride:
            values[..., :steps] = self.panel.windows(slice(None), self.panel.lengths + steps).recent(steps)
        return _finite(values)

    @cached_property
    def covariates(self) -> np.ndarray:
        """(rows, covariates, length + horizon)."""
        return _finite(self.panel.beside(self.length, self.horizon))

    @cached_property
    def cycle(self) -> int:
        """The week, or else the season, if the past holds enough of them. Otherwise 1."""
        week = 7 * self.season if self.season == round(self.steps_a_day) else self.season
        return next((steps for steps in (week, self.season) if MIN_CYCLES * steps <= self.length), 1)

    @cached_property
    def step(self) -> float:
        """In seconds, roughly, and infinite without dates. Rounding undoes the periods' single precision."""
        seconds = DAY / float(self.panel.periods[0, 1]) if self.panel.periods.all() else np.inf
        return (
            round(seconds) if 1 <= seconds < np.inf and abs(round(seconds) / seconds - 1) < 1e-6 else seconds
        )

    @property
    def steps_a_day(self) -> float:
        return DAY / self.step

    @property
    def grid(self) -> Any:
        return self.panel.grids[self.panel.grid[0]]

    @property
    def zone(self) -> Any:
        return self.grid and self.grid.zone

    @cached_property
    def stamps(self) -> np.ndarray:
        """(groups, length + horizon), in local time. They go on evenly before a group begins."""
        width, step = self.length + self.horizon, np.timedelta64(round(self.step), "s")
        stamps = np.empty((len(self.peers.firsts), width), "datetime64[s]")
        for row, longest in zip(stamps, self.peers.firsts.tolist(), strict=True):
            given = self.panel.local_stamps(longest, self.horizon)[-width:]
            absent = width - len(given := given[~np.isnat(given)])
            row[absent:] = given
            row[:absent] = row[absent] - step * np.arange(absent, 0, -1)
        return stamps

    @cached_property
    def kinds(self) -> list[Peers]:
        """For each static attribute, from the coarsest, the peers that are alike in it."""
        found = []
        for codes in self.panel.static.T:
            pairs = np.stack([self.peers.group, np.nan_to_num(codes, nan=-1)], 1)
            kind = Peers(np.unique(pairs, axis=0, return_inverse=True)[1].ravel())
            if not kind.alone and len(kind.sizes) > len(self.peers.sizes):
                found.append(kind)
        return sorted(found, key=lambda kind: -(kind.sizes**2).sum())[:MOST_KINDS]

    def source(self, name: str) -> int:
        """Where one of `SOURCES` stands, after the covariates."""
        return len(self.panel.names) + SOURCES.index(name)

    def siblings(self) -> tuple[np.ndarray, np.ndarray]:
        """All the targets of its items, (items, variates, length), and each row's place among them."""
        _, rows, place = np.unique(self.items, return_index=True, return_inverse=True)
        return _finite(self.panel[rows].recent(self.length)), place


def chunks_of(panel: Panel, held: int) -> Iterator[np.ndarray]:
    """Items of one time step. Those that end together, and so can share evidence, stay together."""
    steps = min(max(int(panel.lengths.max()), 1), MAX_STEPS)
    size = max(CHUNK_POINTS // (steps * (panel.variates + len(panel.names)) + held * panel.variates), 1)
    order = np.lexsort((panel.origin, panel.grid, panel.periods[:, -1]))
    for alike in np.split(order, np.flatnonzero(np.diff(panel.periods[order, -1])) + 1):
        if (parts := -(-len(alike) // size)) > 1:
            alike = np.concatenate([_dealt(panel, cohort, parts) for cohort in _cohorts(panel, alike)])
        yield from map(np.sort, np.array_split(alike, parts))


def batches_of(panel: Panel, horizon: int, stride: int, season: int, shortest: int) -> Iterator[FitBatch]:
    """Of the items with `shortest` steps or more. No group's fit depends on another group."""
    most = MAX_STEPS_WITH_EVENTS if panel.events and panel.periods[0, 1] > 1 else MAX_STEPS
    lengths = np.minimum(panel.lengths, most)
    for items, past in _by_length(panel, lengths * (lengths >= shortest)):
        seen = ~np.isnan(past).all(1)
        lengths[items] = (past.shape[-1] - seen.argmax(-1)) * seen.any(-1)

    def joined(groups: list[tuple[np.ndarray, int]], length: int) -> FitBatch:
        members, variates = zip(*groups, strict=True)
        group, rows = np.repeat(np.arange(len(groups)), list(map(len, members))), np.concatenate(members)
        return FitBatch(
            panel[rows], rows, np.array(variates)[group], Peers(group), length, horizon, season, stride
        )

    waiting: dict[int, list[tuple[np.ndarray, int]]] = {}
    rows: dict[int, int] = {}
    for cohort in _cohorts(panel, np.flatnonzero(lengths >= shortest)):
        room = max(BATCH_POINTS // (int(lengths[cohort].max()) + horizon), LEAST_ROOM)
        # Rows that share nothing gain nothing from a large batch, in which each pays for all drivers.
        filled = room if len(cohort) > 1 else max(room // max(len(panel.names) // 10, 1) ** 2, 1)
        parts = -(-len(cohort) // room)
        for group in np.array_split(_dealt(panel, cohort, parts), parts):
            group, length = group[np.argsort(-lengths[group])], _rounded_up(int(lengths[group].max()))
            for variate in range(panel.variates):
                if rows.get(length, 0) + len(group) > filled and length in waiting:
                    yield joined(waiting.pop(length), length)
                    rows[length] = 0
                waiting.setdefault(length, []).append((group, variate))
                rows[length] = rows.get(length, 0) + len(group)
    yield from (joined(groups, length) for length, groups in waiting.items())


def _cohorts(panel: Panel, items: np.ndarray) -> list[np.ndarray]:
    """The items that end together. Others share nothing, or a later window would leak a future."""
    ends = items if panel.grids[panel.grid[0]] is None else panel.ends[items]
    order = np.argsort(ends, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(ends[order])) + 1) if len(items) else []


def _dealt(panel: Panel, items: np.ndarray, parts: int) -> np.ndarray:
    """`items` in an order to cut into even `parts`: like items together, and long pasts in every part.

    It depends on their values alone, and not on the order that they came in.
    """
    if parts == 1 or len(items) == 1:
        return items
    marks = np.zeros(len(items))
    for places, past in _by_length(panel[items], np.minimum(panel.lengths[items], MAX_STEPS)):
        recent = np.nan_to_num(past[:, 0], posinf=0, neginf=0)
        sizes = np.abs(recent).sum(-1)
        marks[places] = (recent * np.sin(np.arange(past.shape[-1]))).sum(-1) / np.where(sizes > 0, sizes, 1)
    items = items[np.lexsort((marks, -panel.lengths[items]))]
    keys = [np.arange(len(items)) % parts]
    for codes in panel.static[items].T:
        _, firsts, kind, sizes = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
        if np.median(sizes) > 1:
            keys.append(firsts[kind])
    keys[1:] = sorted(keys[1:], key=lambda key: (len(set(key)), key.tolist()))  # The finest decides first.
    return items[np.lexsort(keys)]


def _by_length(panel: Panel, lengths: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some items whose `lengths` are equal and not 0, and so many of their last steps."""
    order = np.argsort(lengths, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        if length := int(lengths[alike[0]]):
            size = max(BATCH_POINTS // (length * panel.variates), 1)
            for items in np.split(alike, np.arange(size, len(alike), size)):
                yield items, panel[items].recent(length)


def _rounded_up(length: int) -> int:
    """By an eighth at most, so that nearby lengths share a batch."""
    grain = 1 << max(length.bit_length() - 4, 0)
    return -(-length // grain) * grain


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(values), np.nan, values)
