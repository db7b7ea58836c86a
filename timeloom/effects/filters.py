"""Lags, means and gap filling along the last axis."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

_BLOCK = 32
CACHED_VALUES = 2**16


def lagged(values: np.ndarray, lag: int) -> np.ndarray:
    """The values `lag` steps earlier, or later if it is negative. The edge repeats."""
    result, lag = np.empty_like(values), max(min(lag, values.shape[-1] - 1), 1 - values.shape[-1])
    if lag > 0:
        result[..., lag:], result[..., :lag] = values[..., :-lag], values[..., :1]
    elif lag < 0:
        result[..., :lag], result[..., lag:] = values[..., -lag:], values[..., -1:]
    else:
        result[...] = values
    return result


def smoothed(values: np.ndarray, memory: float) -> np.ndarray:
    """The exponential mean of about the last `memory` steps, started from the first value."""
    first = values[..., :1]
    return _decayed((values - first) / memory, 1 - 1 / memory) + first


def _decayed(values: np.ndarray, kept: float) -> np.ndarray:
    """Running sums that keep this share at each step. A loop is slow in NumPy, so blocks are multiplied."""
    length = values.shape[-1]
    if length <= 2 * _BLOCK:
        return (values.reshape(-1, length) @ _decays(kept, length, values.dtype)).reshape(values.shape)
    blocks = np.zeros((*values.shape[:-1], -(-length // _BLOCK), _BLOCK), values.dtype)
    blocks.reshape(*values.shape[:-1], -1)[..., :length] = values
    rows, within = blocks.reshape(-1, _BLOCK), _decays(kept, _BLOCK, values.dtype)
    ends = _decayed((rows @ within[:, -1]).reshape(blocks.shape[:-1]), kept**_BLOCK)
    blocks[..., 1:, 0] += kept * ends[..., :-1]
    return (rows @ within).reshape(*values.shape[:-1], -1)[..., :length]


@lru_cache(maxsize=256)
def _decays(kept: float, size: int, dtype: np.dtype) -> np.ndarray:
    apart = np.arange(size) - np.arange(size)[:, None]
    table = np.where(apart >= 0, kept ** np.maximum(apart, 0), 0.0)
    return np.where(table > 1e-12, table, 0.0).astype(dtype)  # Denormal numbers are slow.


def in_pieces(work: Callable[..., np.ndarray], values: np.ndarray, *beside: np.ndarray) -> np.ndarray:
    """`work(values, *beside)`, of the shape of `values`, by a few rows at a time: they stay in the cache."""
    size, result = max(CACHED_VALUES // values[0].size, 1), np.empty_like(values)
    for start in range(0, len(values), size):
        result[start : start + size] = work(*(each[start : start + size] for each in (values, *beside)))
    return result


def last_seen(seen: np.ndarray) -> np.ndarray:
    """For each step the index of the latest one that was seen, or before that of the first."""
    latest = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[-1]), 0), axis=-1)
    return np.maximum(latest, seen.argmax(-1)[..., None])


def filled(values: np.ndarray) -> np.ndarray:
    """Gaps hold the last value seen, and a series with no value holds 0."""
    seen = ~np.isnan(values)
    return values if seen.all() else np.nan_to_num(np.take_along_axis(values, last_seen(seen), -1))


def imputed(values: np.ndarray, length: int, cycle: int) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps of (rows, columns, steps) with what is expected, by a cycle and an AR(1) of the past.

    Also gives the standard error of each step after `length`, in spreads of its column.
    """
    doubt = np.zeros_like(values[..., length:])
    if not (place := np.isnan(values).any(-1)).any():
        return values, doubt
    given, own, steps = ~np.isnan(values[place]), np.nan_to_num(values[place]), np.arange(values.shape[-1])
    seen, past = given[:, :length], own[:, :length]
    centre = mean(past, seen)
    # Each place in the cycle has its own mean, as far as the places differ by more than chance.
    counts = by_slot(1.0 * seen, cycle)
    slots = by_slot((past - centre) * seen, cycle) / np.maximum(counts, 1)
    spread = np.maximum(mean((past - centre) ** 2, seen), 1e-12)
    chance = cycle * spread / np.maximum((counts * slots**2).sum(-1, keepdims=True), 1e-12)
    usual = centre + repeated(slots * np.maximum(1 - 2 * chance, 0), len(steps))
    rest = (own - usual) * given
    variance, paired = np.maximum(mean(rest[:, :length] ** 2, seen), 1e-12), seen[:, 1:] & seen[:, :-1]
    jumps = mean(np.diff(rest[:, :length]) ** 2, paired)
    memory = np.clip(1 - jumps / (2 * variance), 0, 0.999) * paired.any(-1, keepdims=True)
    sides = last_seen(given), steps[-1] - last_seen(given[:, ::-1])[:, ::-1]
    gaps = steps - sides[0], sides[1] - steps
    left, right = (np.where(gap > 0, memory ** np.abs(gap), 0) for gap in gaps)
    before, after = (np.take_along_axis(rest, side, -1) for side in sides)
    both = 1 - (left * right) ** 2
    expected = usual + (left * (1 - right**2) * before + right * (1 - left**2) * after) / both
    values = values.copy()
    values[place] = np.where(given, own, expected)
    doubt[place] = np.sqrt(~given * (1 - left**2) * (1 - right**2) / both * variance / spread)[:, length:]
    return values, doubt


def mean(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The mean of the counted values, with its axis kept. It is 0 where none is counted."""
    weights = counted.astype(values.dtype)
    total = (values[..., None, :] @ weights[..., None])[..., 0]
    return total / np.maximum(weights.sum(-1, keepdims=True), 1)


def quantiles_of(values: np.ndarray, counted: np.ndarray, levels: list[float]) -> np.ndarray:
    """(..., levels): the nearest of the counted values to each quantile, or 0 if none is counted."""
    ordered = np.sort(np.where(counted, values, np.inf), -1)
    last = np.maximum(np.broadcast_to(counted, values.shape).sum(-1, keepdims=True) - 1, 0)
    found = np.take_along_axis(ordered, np.rint(last * np.array(levels)).astype(int), -1)
    return np.where(np.isfinite(found), found, 0)


def by_slot(values: np.ndarray, period: int) -> np.ndarray:
    """(..., period): the sum over each place in a cycle that starts at the first step."""
    if 2 * period <= _BLOCK * 4 < values.shape[-1]:  # NumPy adds short rows slowly.
        values = by_slot(values, _BLOCK * 4 // period * period)
    whole = values.shape[-1] // period * period
    total = values[..., :whole].reshape(*values.shape[:-1], whole // period, period).sum(-2)
    total[..., : values.shape[-1] - whole] += values[..., whole:]
    return total


def repeated(cycle: np.ndarray, length: int) -> np.ndarray:
    return np.tile(cycle, -(-length // cycle.shape[-1]))[..., :length]
