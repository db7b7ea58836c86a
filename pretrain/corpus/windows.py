"""Judge and augment windows (count, context + horizon), NaN where missing."""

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
    def of_strangers(cls, rng: np.random.Generator, windows: Windows, shape: WindowShape) -> "Groups":
        """Each `shape.drawn` windows make a group. It is undated unless its targets share a time step."""
        values = windows.values.reshape(-1, shape.drawn, shape.span)
        values = np.pad(values, ((0, 0), (0, shape.members - shape.drawn), (0, 0)), constant_values=np.nan)
        periods = windows.periods.reshape(-1, shape.drawn, 4)[:, : shape.variates]
        periods = periods[:, 0] * (periods == periods[:, :1]).all((1, 2))[:, None]
        return cls(values, periods, rng.random((len(values), shape.covariates)) < PAST_SHARE)


def can_be_scored(windows: np.ndarray, context: int) -> np.ndarray:
    """Whether each past varies, so that it has a scale, and each future holds a value."""
    past = windows[:, :context]
    varies = np.fmax.reduce(past, axis=1) > np.fmin.reduce(past, axis=1)
    return varies & ~np.isnan(windows[:, context:]).all(axis=1)


def is_informative(windows: np.ndarray, extents: np.ndarray, source: SourceConfig) -> np.ndarray:
    """Whether few enough of the `extents` points within each series are missing or repeat the last."""
    observed = windows.shape[1] - _count(np.isnan(windows))
    repeated = windows[:, 1:] == windows[:, :-1]
    if source.kind == "sets":  # Runs of zeros are what sparse counts look like.
        repeated &= windows[:, 1:] != 0
    repeats = _count(repeated)
    return (extents - observed <= source.max_missing * extents) & (
        repeats <= source.max_flat * (observed - 1)
    )


def mix(rng: np.random.Generator, windows: np.ndarray, context: int) -> tuple[np.ndarray, np.ndarray]:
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
        return np.einsum("wm,wmt->wt", (weights / deviation).astype(np.float32), scaled), weights.argmax(
            axis=1
        )


def crop(rng: np.random.Generator, windows: np.ndarray, shape: WindowShape) -> np.ndarray:
    """Blank the start of each history, so that it begins anywhere in a patch. A shorter one loses less."""
    first = np.isnan(windows[:, : shape.context]).argmin(axis=1)
    most = min(shape.crop, shape.context - 2) * (shape.context - first) // shape.context
    begin = (first + rng.integers(most + 1)).astype(np.int32)
    return np.where(np.arange(shape.span, dtype=np.int32) < begin[:, None], np.float32("nan"), windows)


def _count(flags: np.ndarray) -> np.ndarray:
    return flags.view(np.uint8).sum(axis=-1, dtype=np.int32)
