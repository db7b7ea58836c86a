"""The shuffle buffer: series held in memory, from which windows are cut at random."""

import zlib

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pretrain.corpus.blocks import Stretches
from pretrain.corpus.config import SourceConfig, WindowShape
from pretrain.corpus.windows import Windows

# Resampling may not leave a series with fewer points than this, or than the context if that is shorter.
SHORTEST_RESAMPLED = 128


class Pool:
    """Holds up to `capacity` points, and cuts windows of up to `longest_span`."""

    def __init__(self, source: SourceConfig, capacity: int, longest_span: int) -> None:
        self.source = source
        # A margin at each end lets a window overhang the first and the last series.
        self.margin = longest_span * (max(source.resample_factors) if source.resample else 1)
        self.values = np.zeros(capacity + 2 * self.margin, np.float32)
        self.points = 0
        self.checksum = 0
        self._lengths = [np.empty(0, np.int64)]
        self._weights = [np.empty(0)]
        self._periods = [np.empty((0, 4), np.float32)]

    def add(self, stretches: Stretches) -> None:
        start = self.margin + self.points
        self.values[start : start + len(stretches.values)] = stretches.values
        self.points += len(stretches.values)
        self.checksum = zlib.crc32(self.values[start : self.margin + self.points].data, self.checksum)
        # A series counts by its points, so short ones do not swamp; beyond `long_series`, by their root.
        damping = np.sqrt(np.minimum(self.source.long_series / stretches.series_lengths, 1))
        self._lengths.append(stretches.lengths)
        self._weights.append(stretches.lengths * damping)
        self._periods.append(stretches.periods)

    def seal(self) -> None:
        """End the filling. `worth` is how many points to draw before moving on to the next pool."""
        self.lengths = np.concatenate(self._lengths)
        self.starts = self.margin + np.cumsum(self.lengths) - self.lengths
        self.cumulative_weights = np.cumsum(np.concatenate(self._weights))
        self.worth = float(self.cumulative_weights[-1]) if self.points else 0.0
        self.periods = np.concatenate(self._periods)
        del self._lengths, self._weights, self._periods

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> tuple[Windows, np.ndarray]:
        """Windows, NaN beyond their series' ends, and how many points of each lie within."""
        chosen = np.searchsorted(self.cumulative_weights, rng.random(count) * self.worth)
        factors = self._choose_factors(rng, self.lengths[chosen], shape)
        lengths, spare = np.divmod(self.lengths[chosen], factors)
        first = choose_origins(rng, lengths, shape) - shape.context
        starts = self.starts[chosen] + rng.integers(spare + 1) + first * factors
        averaged = (rng.random(count) < 0.5) & (factors > 1)

        windows = np.empty((count, shape.span), np.float32)
        for factor, average in set(zip(factors.tolist(), averaged.tolist(), strict=True)):
            rows = (factors == factor) & (averaged == average)
            views = sliding_window_view(self.values, shape.span * factor)
            if average:
                groups = views[starts[rows]].reshape(-1, shape.span, factor)
                windows[rows] = np.einsum("wtf->wt", groups / np.float32(factor))
            else:
                windows[rows] = views[:, ::factor][starts[rows]]
        extents = pad_beyond_ends(windows, first, lengths)
        return Windows(windows, self.periods[chosen] / factors[:, None].astype(np.float32)), extents

    def _choose_factors(
        self, rng: np.random.Generator, lengths: np.ndarray, shape: WindowShape
    ) -> np.ndarray:
        factors = rng.choice(self.source.resample_factors, len(lengths))
        long_enough = lengths // factors >= min(shape.context + 1, SHORTEST_RESAMPLED)
        return np.where(long_enough & (rng.random(len(lengths)) < self.source.resample), factors, 1)


def choose_origins(rng: np.random.Generator, lengths: np.ndarray, shape: WindowShape) -> np.ndarray:
    """Where in each series the future begins. A short one keeps half or more as its past, if that fits."""
    fills = lengths >= shape.span
    latest = np.where(fills, lengths - shape.horizon, np.minimum(lengths - 1, shape.context))
    earliest = np.where(fills, shape.context, np.maximum(lengths - shape.horizon, (lengths + 1) // 2))
    return rng.integers(np.minimum(earliest, latest), latest + 1)


def pad_beyond_ends(windows: np.ndarray, first: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Blank what lies outside each series, in windows that begin at its step `first`. Counts what is left."""
    span = windows.shape[1]
    if (short := np.flatnonzero((first < 0) | (first + span > lengths))).size:
        steps = np.arange(span, dtype=np.int32)
        begin, end = (edge[short, None].astype(np.int32) for edge in (-first, lengths - first))
        windows[short] = np.where((steps < begin) | (steps >= end), np.float32("nan"), windows[short])
    return np.minimum(lengths - first, span) - np.maximum(-first, 0)
