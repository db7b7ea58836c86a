"""Endless windows from data sets in memory, balanced by frequency, set and item, alone or in groups."""

import zlib
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pretrain.corpus.config import Balance, CorpusConfig, SourceConfig, WindowShape
from pretrain.corpus.formats import Shard
from pretrain.corpus.samplers import MOST_MISSES, NoWindowsError, candidates_for, require_same_values
from pretrain.corpus.sets.reading import Role, SetPart, downsampled_parts, read_parts
from pretrain.corpus.storage import naming_damage
from pretrain.corpus.windows import PAST_SHARE, Groups, Windows, choose_origins, is_usable, pad_beyond_ends
from timeloom.periods import YEAR

KNOWN_BOOST = 4  # In a shape with covariates, an item that has some is drawn this many times as often.
BORROWED = 0.2  # The chance that another series of the set stands in a covariate's empty place.
# The fewest steps in a year of each class. Six-hourly data count as hourly, and fortnightly data as weekly.
_LEAST_STEPS_A_YEAR = {
    "subhourly": 8767,
    "hourly": 366,
    "daily": 100,
    "weekly": 25,
    "monthly": 5,
    "quarterly": 1.5,
    "yearly": 1e-9,
    "unknown": 0,
}
TRIES = 4  # For each other item that is wanted. Items of one set need not have lived at the same time.


class SetSampler:
    """One side of the validation split of `shards`. It has no position, so all lanes share one."""

    def __init__(
        self, config: CorpusConfig, source: SourceConfig, shards: list[Shard], held_out: bool
    ) -> None:
        self.source = source
        balance = source.balance or Balance()
        parts = _read(source, shards, held_out, as_covariates=False)
        weights = series_weights(parts, balance, source.resample) if parts else np.empty(0)
        if not weights.any():
            raise NoWindowsError(f"The source {source.name} has no series to draw. Check its frequencies.")
        self._labels = [(part.name, frequency_class(part)) for part in parts]
        self._periods = np.stack([part.periods for part in parts])
        self._parts = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        shapes = config.shapes_of(source)
        beside = (
            _read(source, shards, held_out, as_covariates=True) if any(s.covariates for s in shapes) else []
        )
        self._lengths = np.concatenate([part.lengths for part in parts + beside])
        self._related = RelatedSeries(parts + beside) if any(s.members > 1 for s in shapes) else None

        # A margin at each end lets a window overhang the first and the last series.
        margin = max(shape.span for shape in config.windows)
        self._starts = margin + np.cumsum(self._lengths) - self._lengths
        self._values = _end_to_end(parts + beside, margin)
        # Of the stored series alone, so that a run may go on with another share of averaged ones.
        stored = sum(int(part.lengths.sum()) for part in parts if not part.averaged)
        self._checksum = zlib.crc32(self._values[margin : margin + stored].data)

        lengths, shortest = self._lengths[: len(weights)], min(shape.context for shape in config.windows)
        self._cumulative = {}
        for shape in config.windows:
            fitted = weights  # Every series has a place in the shortest context.
            if shape.context > shortest:
                fitted = weights * fit_to_context(lengths, shape.context, balance.min_fill)
                fitted = fitted if fitted.any() else weights * lengths
            if shape.covariates and self._related:
                fitted = fitted * np.where(self._related.have_known()[: len(weights)], KNOWN_BOOST, 1)
            self._cumulative[shape.context, bool(shape.covariates)] = np.cumsum(fitted)

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Windows:
        series, first = self._choose(rng, shape, count)
        return Windows(self._cut(series, first, shape)[0], self._periods[self._parts[series]])

    def draw_groups(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Groups:
        """Series of one set at the same time. A set with too few gives other times of the first series."""
        assert self._related is not None
        series, first = self._choose(rng, shape, count)
        members = np.full((count, shape.members), -1)
        for row, (one, origin) in enumerate(
            zip(series.tolist(), (first + shape.context).tolist(), strict=True)
        ):
            others, own = self._related.of(rng, one, origin, shape.members - 1)
            targets, spare = [one, *others[: shape.variates - 1]], others[shape.variates - 1 :]
            beside = (own + spare[: rng.binomial(shape.covariates, BORROWED)])[: shape.covariates]
            members[row, : len(targets)] = targets
            members[row, shape.variates : shape.variates + len(beside)] = beside
        is_empty = members < 0
        members = np.where(is_empty, series[:, None], members)
        firsts = first[:, None] + self._related.shifts(series[:, None], members)
        firsts[is_empty] = choose_origins(rng, self._lengths[members[is_empty]], shape) - shape.context
        values = self._cut(members.ravel(), firsts.ravel(), shape)[0].reshape(*members.shape, -1)

        covariates, roles = values[:, shape.variates :], self._related.roles[members[:, shape.variates :]]
        covariates[is_empty[:, shape.variates :]] = np.nan
        codes = covariates[roles == Role.CATEGORY]  # Each stands for one of its categories.
        covariates[roles == Role.CATEGORY] = np.where(
            np.isnan(codes), np.nan, codes == codes[:, [shape.context - 1]]
        )
        is_past = (roles == Role.PAST) | ((roles == Role.TARGET) & (rng.random(roles.shape) < PAST_SHARE))
        return Groups(values, self._periods[self._parts[series]], is_past)

    def _choose(self, rng: np.random.Generator, shape: WindowShape, count: int) -> np.ndarray:
        """(2, count): series, and the step of each at which a usable window begins."""
        found, misses = [], 0
        while count:
            if misses >= MOST_MISSES:
                raise NoWindowsError(
                    f"The source {self.source.name} has no usable window of context {shape.context}: its "
                    "series are flat or mostly missing. Raise the source's max_missing or max_flat."
                )
            usable = self._usable_windows(rng, shape, candidates_for(count, misses))
            found.append(usable[:, :count])
            misses = 0 if usable.size else 2 * misses + count
            count -= found[-1].shape[1]
        return np.concatenate(found, 1)

    def shares(self, shape: WindowShape) -> dict[tuple[str, str], float]:
        """The chance of each set and class of frequency, before any window is passed over."""
        cumulative = self._cumulative[shape.context, bool(shape.covariates)]
        chances = np.bincount(self._parts, np.diff(cumulative, prepend=0) / cumulative[-1])
        shares: dict[tuple[str, str], float] = defaultdict(float)
        for label, chance in zip(self._labels, chances.tolist(), strict=True):
            shares[label] += chance
        return shares

    def state_dict(self) -> dict[str, Any]:
        return {"checksum": self._checksum}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require_same_values(self.source, state["checksum"], self._checksum)

    def close(self) -> None:
        """Nothing reads ahead."""

    def _usable_windows(self, rng: np.random.Generator, shape: WindowShape, tries: int) -> np.ndarray:
        cumulative = self._cumulative[shape.context, bool(shape.covariates)]
        chosen = np.searchsorted(cumulative, rng.random(tries) * cumulative[-1], side="right")
        first = choose_origins(rng, self._lengths[chosen], shape) - shape.context
        values, extents = self._cut(chosen, first, shape)
        return np.stack([chosen, first])[:, is_usable(values, extents, shape.context, self.source)]

    def _cut(
        self, series: np.ndarray, first: np.ndarray, shape: WindowShape
    ) -> tuple[np.ndarray, np.ndarray]:
        """Windows, NaN beyond their series' ends, and how many points of each lie within."""
        values = sliding_window_view(self._values, shape.span)[self._starts[series] + first]
        return values, pad_beyond_ends(values, first, self._lengths[series])


def _read(source: SourceConfig, shards: list[Shard], held_out: bool, as_covariates: bool) -> list[SetPart]:
    parts: list[SetPart] = []
    for shard in shards:
        with naming_damage(shard.file, source.skip_corrupt):
            parts += list(read_parts(shard.file, source, held_out, as_covariates))
    return parts + [coarser for part in parts if source.resample for coarser in downsampled_parts(part)]


def _end_to_end(parts: list[SetPart], margin: int) -> np.ndarray:
    series = (
        part.values[start:stop]
        for part in parts
        for start, stop in zip(part.starts.tolist(), part.stops.tolist(), strict=True)
    )
    return np.concatenate([np.zeros(margin, np.float32), *series, np.zeros(margin, np.float32)])


def frequency_class(part: SetPart) -> str:
    return next(name for name, least in _LEAST_STEPS_A_YEAR.items() if part.periods[YEAR] >= least)


def series_weights(parts: list[SetPart], balance: Balance, resample: float) -> np.ndarray:
    """A weight for each series of each part in turn, before the shape of the window has its say."""
    classes = [frequency_class(part) for part in parts]
    points: dict[tuple[str, bool], dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for part, frequency in zip(parts, classes, strict=True):
        points[frequency, part.averaged][part.name] += int(part.lengths.sum())
    weights = []
    for part, frequency in zip(parts, classes, strict=True):
        share = balance.frequencies[frequency]
        if part.averaged:
            share *= resample
        elif (frequency, True) in points:
            share *= 1 - resample
        sets = points[frequency, part.averaged]
        share *= sets[part.name] ** balance.set_power / sum(size**balance.set_power for size in sets.values())
        share *= part.lengths.sum() / sets[part.name]  # A set may have two steps in one class.
        _, items, variates = np.unique(part.rows, return_inverse=True, return_counts=True)
        weights.append(share / len(variates) / variates[items])
    return np.concatenate(weights)


def fit_to_context(lengths: np.ndarray, context: int, min_fill: float) -> np.ndarray:
    """The share of a context that each series fills, or 0 if that is under `min_fill`."""
    fill = np.minimum(lengths / context, 1)
    return np.where(fill >= min_fill, fill, 0)


class RelatedSeries:
    """Finds the series that go with one: its item's other variates and covariates, and the set's other items.

    Series are numbered through `parts` in turn.
    """

    def __init__(self, parts: list[SetPart]) -> None:
        numbers: dict[tuple[str, bytes, bool], int] = {}
        panels = [numbers.setdefault((p.name, p.periods.tobytes(), p.averaged), len(numbers)) for p in parts]
        self.roles, self._firsts, self._lengths, rows = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("roles", "firsts", "lengths", "rows")
        )
        self._panels = np.repeat(panels, [len(part.rows) for part in parts])
        self._items = self._panels * (rows.max() + 1) + rows
        self._by_item = np.argsort(self._items, kind="stable")
        self._sorted_items = self._items[self._by_item]
        self._targets = self._by_item[self.roles[self._by_item] == Role.TARGET]
        self._panel_bounds = np.searchsorted(self._panels[self._targets], np.arange(len(numbers) + 1))

    def have_known(self) -> np.ndarray:
        """Whether each series' item has a covariate that is known ahead."""
        return np.isin(self._items, self._items[self.roles == Role.KNOWN])

    def of(
        self, rng: np.random.Generator, series: int, origin: int, wanted: int
    ) -> tuple[list[int], list[int]]:
        """Up to `wanted` other targets that were alive at step `origin` of `series`, and its covariates."""
        start, stop = self._sorted_items.searchsorted([self._items[series], self._items[series] + 1])
        own = rng.permutation(self._by_item[start:stop])
        low, high = self._panel_bounds[self._panels[series] :][:2]
        found = np.concatenate([own, self._targets[rng.integers(low, high, TRIES * wanted)]])
        steps = origin + self._firsts[series] - self._firsts[found]
        # Series that were averaged over other bins would tell each other a part of the next step.
        is_alive = (steps > 1) & (steps < self._lengths[found]) & (np.abs(steps - steps.round()) < 1e-3)
        alive = [each for each in dict.fromkeys(found[is_alive].tolist()) if each != series]
        targets = [each for each in alive if self.roles[each] == Role.TARGET]
        return targets[:wanted], [each for each in alive if self.roles[each] != Role.TARGET]

    def shifts(self, series: np.ndarray, others: np.ndarray) -> np.ndarray:
        """What to add to a step of each of `series` to get the same time in each of `others`."""
        return (self._firsts[series] - self._firsts[others]).round().astype(np.int64)
