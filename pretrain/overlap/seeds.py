"""Hash every short run of changes by its shape, so that a copy can be looked up and not searched for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

CHANGES = 13
_PLANES = 64
_CHUNK = 2048  # Seeds whose projections fit in the cache.
_PRECISION = 4e-7  # Smaller changes, relative to the value, are float32's rounding.
_MOST_ERROR = 0.15
_MOST_ALIKE = 32  # Seeds kept under one key. More are a shape that is everywhere.

_random = np.random.default_rng(0)
_NORMALS = _random.normal(size=(CHANGES, _PLANES)).astype(np.float32)
_NORMALS -= _NORMALS.mean(axis=0)  # A straight line then adds nothing to a projection.
_SPACING_WEIGHTS = _random.integers(2**62, size=CHANGES - 1).astype(np.uint64)


@dataclass(frozen=True)
class Seeds:
    """Seed `i` is `CHANGES` changes in a row, from change `first[i]` on. Flats and gaps are skipped."""

    changes: np.ndarray
    series: np.ndarray  # For each change: its series, and the step in it.
    steps: np.ndarray
    first: np.ndarray
    keys: np.ndarray

    @classmethod
    def of(cls, series: Sequence[np.ndarray]) -> "Seeds":
        values, starts = np.concatenate(series), np.cumsum([0, *map(len, series)])
        owners = np.repeat(np.arange(len(series), dtype=np.int32), np.diff(starts))
        seen = np.flatnonzero(np.isfinite(values))
        values, owners = values[seen], owners[seen]
        changes = np.diff(values)
        kept = 1 + np.flatnonzero(
            (np.abs(changes) > _PRECISION * np.abs(values[1:])) & (np.diff(owners) == 0)
        )
        owners, changes = owners[kept], changes[kept - 1].astype(np.float32)
        steps = seen[kept] - starts[owners]
        first = np.flatnonzero(owners[: 1 - CHANGES] == owners[CHANGES - 1 :])
        keys = _hash(changes, steps)[first] if len(first) else np.empty(0, np.uint64)
        return cls(changes, owners, steps, first, keys)

    def without_repeats(self, chosen: np.ndarray) -> np.ndarray:
        """The chosen seeds in the order of their keys, with each key at most twice for a series."""
        chosen = chosen[np.argsort(self.keys[chosen], kind="stable")]
        keys, series = self.keys[chosen], self.series[self.first[chosen]]
        return np.delete(chosen, 2 + np.flatnonzero((keys[2:] == keys[:-2]) & (series[2:] == series[:-2])))

    def are_varied(self, first: np.ndarray) -> np.ndarray:
        """Whether changes of many sizes make up each seed. Others, such as small counts, match by chance."""
        sizes = np.sort(np.abs(self.runs(first)))
        return (np.diff(sizes) > 0.01 * sizes[:, 1:]).sum(axis=1) > CHANGES // 2

    def runs(self, first: np.ndarray) -> np.ndarray:
        return self.changes[first[:, None] + np.arange(CHANGES)].astype(float)


class SeedIndex:
    """The seeds of the scored data, sorted by key."""

    def __init__(self, series: Sequence[np.ndarray]) -> None:
        self.seeds = Seeds.of(series)
        order = self.seeds.without_repeats(np.arange(len(self.seeds.keys)))
        keys = self.seeds.keys[order]
        kept = np.arange(len(keys)) - np.searchsorted(keys, keys) < _MOST_ALIKE
        self.keys, self.first = keys[kept], self.seeds.first[order][kept]
        # Nearly every look-up finds nothing, and one read of this table says so sooner than a search.
        self.slot_bits = min(max(len(keys), 1).bit_length() + 4, 30)
        self.taken = np.zeros(2**self.slot_bits, bool)
        self.taken[self._slots(self.keys)] = True

    def look_up(self, others: Seeds) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of seeds with one shape, as their first changes among `others` and here."""
        likely = others.without_repeats(np.flatnonzero(self.taken[self._slots(others.keys)]))
        low, high = (np.searchsorted(self.keys, others.keys[likely], side) for side in ("left", "right"))
        counts = high - low
        theirs = np.repeat(others.first[likely], counts)
        ours = self.first[np.repeat(high - counts.cumsum(), counts) + np.arange(counts.sum())]
        alike = np.zeros(len(ours), bool)
        for start in range(0, len(ours), _CHUNK):
            part = slice(start, start + _CHUNK)
            alike[part] = _agree(others.runs(theirs[part]), self.seeds.runs(ours[part]))
        return theirs[alike], ours[alike]

    def _slots(self, keys: np.ndarray) -> np.ndarray:
        return (keys * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - self.slot_bits)).astype(np.int64)


def _agree(copy: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """Whether each run is a multiple of the other, within a share of how much its changes differ."""
    scale = np.einsum("ij,ij->i", copy, scored) / np.einsum("ij,ij->i", copy, copy)
    error = np.sqrt(np.square(scale[:, None] * copy - scored).mean(axis=1))
    bends = np.sort(np.abs(np.diff(scored)))
    return error < _MOST_ERROR * bends[:, bends.shape[1] // 2]


def _hash(changes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The side of each random plane that a run lies on (Charikar's SimHash), mixed with its spacing in time.

    Scale and offset change no side, and rounding changes few. A mirror image gets the same key.
    """
    runs = sliding_window_view(changes, CHANGES)
    spacings = sliding_window_view(np.diff(steps).astype(np.uint64), CHANGES - 1)
    keys = np.empty(len(runs), np.uint64)
    for start in range(0, len(runs), _CHUNK):
        part = slice(start, start + _CHUNK)
        sides = np.packbits(np.ascontiguousarray(runs[part]) @ _NORMALS > 0).view("<u8")
        keys[part] = np.minimum(sides, ~sides) + spacings[part] @ _SPACING_WEIGHTS
    return keys
