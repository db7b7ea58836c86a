"""Lags, means and gap filling along the last axis."""

from functools import cache

import numpy as np

_BLOCK = 32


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
    length = values.shape[-1]
    blocks = -(-length // _BLOCK)
    changes = np.zeros((*values.shape[:-1], blocks * _BLOCK), values.dtype)
    np.subtract(values, values[..., :1], out=changes[..., :length])
    # A recursion is slow in NumPy. Two matrix products do it: within blocks, and from block to block.
    within, across = _decays(memory, blocks, values.dtype)
    rows = changes.reshape(-1, _BLOCK)
    carried = (rows @ within[:, -1]).reshape(-1, blocks) @ across
    rows[:, 0] += carried.ravel() * (memory - 1)
    return (rows @ within).reshape(changes.shape)[..., :length] + values[..., :1]


@cache
def _decays(memory: float, blocks: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    def powers(rate: float, size: int, delay: int) -> np.ndarray:
        apart = np.arange(size) - np.arange(size)[:, None] - delay
        table = np.where(apart >= 0, rate ** np.maximum(apart, 0), 0.0)
        return np.where(table > 1e-12, table, 0.0).astype(dtype)  # Denormal numbers are slow.

    kept = 1 - 1 / memory
    return powers(kept, _BLOCK, 0) / memory, powers(kept**_BLOCK, blocks, 1)


def last_seen(seen: np.ndarray) -> np.ndarray:
    """For each step the index of the latest one that was seen, or before that of the first."""
    latest = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[-1]), 0), axis=-1)
    return np.maximum(latest, seen.argmax(-1)[..., None])


def filled(values: np.ndarray) -> np.ndarray:
    """Gaps hold the last value seen, and a series with no value holds 0."""
    seen = ~np.isnan(values)
    return values if seen.all() else np.nan_to_num(np.take_along_axis(values, last_seen(seen), -1))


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
    whole = values.shape[-1] // period * period
    total = values[..., :whole].reshape(*values.shape[:-1], -1, period).sum(-2)
    total[..., : values.shape[-1] - whole] += values[..., whole:]
    return total


def repeated(cycle: np.ndarray, length: int) -> np.ndarray:
    return np.tile(cycle, -(-length // cycle.shape[-1]))[..., :length]
