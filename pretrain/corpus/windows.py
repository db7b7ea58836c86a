"""Place, filter and augment windows (count, context + horizon), NaN where missing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pretrain.corpus.config import SourceConfig, WindowShape

MIXUP_CONCENTRATION = 1.5
PAST_SHARE = 0.3  # Of the covariates with no role of their own, those that are known only up to now.


class Windows(NamedTuple):
    """`values` (count, span) or (count, members, span), and `calendar_periods` (count, 4)."""

    values: np.ndarray
    periods: np.ndarray

    @classmethod
    def undated(cls, values: np.ndarray) -> "Windows":
        return cls(values, np.zeros((len(values), 4), np.float32))

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> "Windows":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: slice | np.ndarray) -> "Windows":
        return Windows(self.values[rows], self.periods[rows])


class Groups(NamedTuple):
    """`values` (count, members, span) holds the targets and then the covariates, which may be all NaN."""

    values: np.ndarray
    periods: np.ndarray
    is_past: np.ndarray  # (count, covariates)

    @classmethod
    def of_unrelated(cls, rng: np.random.Generator, windows: Windows, shape: WindowShape) -> "Groups":
        """Each `shape.drawn` windows make a group. It is undated unless its targets share a time step."""
        values = windows.values.reshape(-1, shape.drawn, shape.span)
        values = np.pad(values, ((0, 0), (0, shape.members - shape.drawn), (0, 0)), constant_values=np.nan)
        periods = windows.periods.reshape(-1, shape.drawn, 4)[:, : shape.variates]
        periods = periods[:, 0] * (periods == periods[:, :1]).all((1, 2))[:, None]
        return cls(values, periods, rng.random((len(values), shape.covariates)) < PAST_SHARE)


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


def can_be_scored(windows: np.ndarray, context: int) -> np.ndarray:
    """Whether each past varies, so that it has a scale, and each future holds a value."""
    past = windows[:, :context]
    varies = np.fmax.reduce(past, axis=1) > np.fmin.reduce(past, axis=1)
    return varies & ~np.isnan(windows[:, context:]).all(axis=1)


def is_usable(windows: np.ndarray, extents: np.ndarray, context: int, source: SourceConfig) -> np.ndarray:
    """Whether each can be scored, and few of its `extents` points in its series are missing or repeated."""
    observed = windows.shape[1] - _count(np.isnan(windows))
    repeated = windows[:, 1:] == windows[:, :-1]
    if source.kind == "sets":  # Runs of zeros are what sparse counts look like.
        repeated &= windows[:, 1:] != 0
    few_missing = extents - observed <= source.max_missing * extents
    few_repeated = _count(repeated) <= source.max_flat * (observed - 1)
    return can_be_scored(windows, context) & few_missing & few_repeated


def mixup(rng: np.random.Generator, windows: np.ndarray, context: int) -> tuple[np.ndarray, np.ndarray]:
    """Blend (count, members, span) to (count, span), each member standardised, and tell the heaviest."""
    past = windows[..., :context]
    low, high = np.fmin.reduce(past, axis=2, keepdims=True), np.fmax.reduce(past, axis=2, keepdims=True)
    with np.errstate(all="ignore"):  # The caller discards what overflows.
        # Within [0, 1] first, so that squares stay in range at any scale.
        scaled = (windows - low) / (high - low)
        missing = np.isnan(scaled[..., :context])
        observed = np.maximum(context - _count(missing), 1).astype(np.float32)
        filled = np.fmax(scaled[..., :context], 0)
        mean = filled.sum(axis=2) / observed
        deviation = np.sqrt(np.einsum("wmt,wmt->wm", filled, filled) / observed - mean**2)
        weights = rng.dirichlet([MIXUP_CONCENTRATION] * windows.shape[1], len(windows))
        scaled -= mean[..., None]
        blends = np.einsum("wm,wmt->wt", (weights / deviation).astype(np.float32), scaled)
    return blends, weights.argmax(axis=1)


def crop(rng: np.random.Generator, windows: np.ndarray, shape: WindowShape) -> np.ndarray:
    """Blank the start of each history, so that it begins anywhere in a patch. A shorter one loses less."""
    first = np.isnan(windows[:, : shape.context]).argmin(axis=1)
    most = min(shape.crop, shape.context - 2) * (shape.context - first) // shape.context
    begin = (first + rng.integers(most + 1)).astype(np.int32)
    return np.where(np.arange(shape.span, dtype=np.int32) < begin[:, None], np.float32("nan"), windows)


def _count(flags: np.ndarray) -> np.ndarray:
    return flags.view(np.uint8).sum(axis=-1, dtype=np.int32)
