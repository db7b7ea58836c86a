"""Series cut into panels: rectangular arrays of bounded size, a row for each variate of each item."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from timeloom.effects.history import Arrays, History

MAX_STEPS = 2048  # The most past that a fit reads.
MAX_STEPS_WITH_EVENTS = 18_432  # Two years of hours: 2,048 of them may hold no holiday.
PANEL_POINTS = 2**15


@dataclass(frozen=True, eq=False)
class Peers:
    """Which rows share evidence. The rows of one group are next to each other."""

    group: np.ndarray  # (rows,), rising from 0.

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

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
        return map(slice, self.firsts.tolist(), (self.firsts + self.sizes).tolist())

    def sum(self, values: np.ndarray) -> np.ndarray:
        """(rows, ...) to (groups, ...)."""
        return values if self.alone else np.add.reduceat(values, self.firsts, axis=0)

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum over its group."""
        return values if self.alone else self.sum(values)[self.group]

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.total(values) / self.sizes[self.group].reshape(-1, *[1] * (values.ndim - 1))


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows that end in the same column, with NaN before they begin."""

    history: History
    items: np.ndarray  # (rows,)
    variates: np.ndarray  # (rows,)
    peers: Peers
    length: int
    horizon: int

    @cached_property
    def target(self) -> np.ndarray:
        """(rows, length)."""
        places = zip(self.items.tolist(), self.variates.tolist(), strict=True)
        return _aligned([self.history.targets[item][variate] for item, variate in places], self.length)

    @cached_property
    def covariates(self) -> np.ndarray:
        """(rows, covariates, length + horizon)."""
        given, width = self.history.covariates, self.length + self.horizon
        if given is None:
            return np.empty((len(self.items), 0, width))
        return _aligned([given[item] for item in self.items.tolist()], width)

    @cached_property
    def stamps(self) -> np.ndarray:
        """(groups, length + horizon), in local time. Before a group begins, its steps are of even length."""
        assert self.history.stamps and self.history.step
        width, step = self.length + self.horizon, np.timedelta64(round(self.history.step), "s")
        stamps = np.empty((len(self.peers.firsts), width), "datetime64[s]")
        firsts = self.items[self.peers.firsts].tolist()  # The longest of each group.
        given = {item: self.history.stamps(item)[-width:] for item in set(firsts)}
        of_item = {item: each[~np.isnat(each)] for item, each in given.items()}
        for row, item in zip(stamps, firsts, strict=True):
            absent = width - len(of_item[item])
            row[absent:] = of_item[item]
            row[:absent] = row[absent] - step * np.arange(absent, 0, -1)
        return stamps

    def siblings(self) -> tuple[np.ndarray, np.ndarray]:
        """All the targets of its items, (items, variates, length), and each row's place among them."""
        items, place = np.unique(self.items, return_inverse=True)
        return _aligned([self.history.targets[item] for item in items.tolist()], self.length), place


def panels_of(history: History, horizon: int, share: bool, shortest: int) -> Iterator[Panel]:
    """Panels of the items with `shortest` steps or more. No group's fit depends on another group."""
    targets = history.targets
    hourly_events = history.events is not None and history.steps_a_day > 1
    lengths = _lengths(targets, MAX_STEPS_WITH_EVENTS if hourly_events else MAX_STEPS, shortest)
    items = np.flatnonzero(lengths >= shortest)
    ends = np.asarray(history.ends)[items] if share and history.ends is not None else items
    order = np.lexsort((-lengths[items], ends))
    cohorts = np.split(items[order], np.flatnonzero(np.diff(ends[order])) + 1) if len(items) else []

    waiting: dict[int, list[tuple[np.ndarray, int]]] = {}
    rows: dict[int, int] = {}
    for cohort in cohorts:
        while len(cohort):
            length = _rounded_up(int(lengths[cohort[0]]))
            room = max(PANEL_POINTS // (length + horizon), 1)
            # Rows that share nothing gain nothing from a large panel, in which each pays for all drivers.
            filled = room if len(cohort) > 1 else max(room // max(history.covariate_count // 10, 1) ** 2, 1)
            size = -(-len(cohort) // -(-len(cohort) // room))  # Even parts, so that none is left alone.
            group, cohort = cohort[:size], cohort[size:]
            for variate in range(len(targets[0])):
                if rows.get(length, 0) + size > filled and length in waiting:
                    yield _panel(history, waiting.pop(length), length, horizon)
                    rows[length] = 0
                waiting.setdefault(length, []).append((group, variate))
                rows[length] = rows.get(length, 0) + size
    for length, groups in waiting.items():
        yield _panel(history, groups, length, horizon)


def _lengths(targets: Arrays, most: int, shortest: int) -> np.ndarray:
    """Each item's steps since its first value. Items that cannot reach `shortest` are not looked into."""
    if isinstance(targets, np.ndarray):
        if targets.shape[-1] < shortest:
            return np.zeros(len(targets), int)
        seen = ~np.isnan(targets[..., -most:]).all(1)
        return (seen.shape[-1] - seen.argmax(-1)) * seen.any(-1)
    lengths = np.minimum(np.fromiter((item.shape[-1] for item in targets), int, len(targets)), most)
    for item in np.flatnonzero(lengths >= shortest).tolist():
        lengths[item] = _lengths(targets[item][None], most, shortest)[0]
    return lengths


def _panel(history: History, groups: list[tuple[np.ndarray, int]], length: int, horizon: int) -> Panel:
    members, variates = zip(*groups, strict=True)
    group = np.repeat(np.arange(len(groups)), [len(each) for each in members])
    return Panel(history, np.concatenate(members), np.array(variates)[group], Peers(group), length, horizon)


def _rounded_up(length: int) -> int:
    """By an eighth at most, so that nearby lengths share a panel."""
    grain = 1 << max(length.bit_length() - 4, 0)
    return -(-length // grain) * grain


def _aligned(arrays: list[np.ndarray], width: int) -> np.ndarray:
    result = np.full((len(arrays), *arrays[0].shape[:-1], width), np.nan)
    for row, array in zip(result, arrays, strict=True):
        row[..., max(width - array.shape[-1], 0) :] = array[..., -width:]
    result[np.isinf(result)] = np.nan
    return result
