"""How sure a backtest is that one model beats another."""

import math

import numpy as np
from scipy import stats

from timeloom.evaluation.scores import Score

_RESAMPLES = 1000
_FEWEST_BLOCKS = 4
_ENOUGH_ITEMS = 10  # With this many, whole items are the independent units.


def gap_interval(
    score: Score, reference: Score, confidence: float = 0.95, loss: str = "scaled"
) -> tuple[float, float] | None:
    """Bounds on the gap in MASE, or in another `loss` of `ErrorSums`. None if there are too few windows.

    Both are scored on the same windows, so the gap is resampled window by window: a hard week then
    counts against neither. Items may all feel that week, so it is also resampled period by period.
    """
    ours, theirs, task = score.detail.errors, reference.detail.errors, score.detail.task
    if not np.array_equal(ours.scaled_count, theirs.scaled_count):
        raise ValueError("the two scores come from different backtests")
    counted = ours.scaled_count > 0
    gaps, weights = (getattr(ours, loss) - getattr(theirs, loss))[counted], ours.scaled_count[counted]
    pairs = zip(task.series.items, task.cuts, strict=True)
    origins = [item.start + cuts.origins for item, cuts in pairs if len(cuts.origins)]
    longest = max(origins, key=len)
    stride = np.diff(longest).min(initial=task.horizon)
    overlapping = math.ceil(task.horizon / stride)
    related = len(longest) if len(origins) >= _ENOUGH_ITEMS else overlapping
    if not (by_item := block_bootstrap_interval(gaps, weights, related, confidence)):
        return None
    times = np.concatenate(origins)[counted]

    def summed(steps: int) -> tuple[np.ndarray, np.ndarray]:
        periods = np.unique((times - times.min()) // steps, return_inverse=True)[1]
        return np.bincount(periods, gaps), np.bincount(periods, weights)

    by_period = block_bootstrap_interval(*summed(stride), overlapping, confidence)
    by_period = by_period or _cluster_interval(*summed(task.horizon), confidence) or by_item
    return min(by_item, by_period)  # They share a centre, so this is the wider.


def block_bootstrap_interval(
    sums: np.ndarray, weights: np.ndarray, related: int, confidence: float
) -> tuple[float, float] | None:
    """Bounds on `sums.sum() / weights.sum()`, where up to `related` neighbours depend on each other.

    A circular block bootstrap gives the standard error. Student's t makes the interval from it, since
    the bootstrap's own percentiles are too narrow when the blocks are few.
    """
    count = len(sums)
    # A block longer than the dependence loses less of it at its two ends.
    length = max(3 * related - 2, round(count ** (1 / 3)))
    length = min(length, count // _FEWEST_BLOCKS)
    if length < related:
        return None
    blocks = count // length
    wrapped = np.pad(np.stack([sums, weights]), ((0, 0), (0, length)), mode="wrap").cumsum(axis=1)
    block_sums, block_weights = wrapped[:, length:] - wrapped[:, :-length]
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, blocks))
    means = block_sums[starts].sum(axis=1) / block_weights[starts].sum(axis=1)
    error = np.std(means) * math.sqrt(blocks * length / (count - length))
    margin = float(error * stats.t.ppf((1 + confidence) / 2, blocks - 1))
    mean = float(sums.sum() / weights.sum())
    return mean - margin, mean + margin


def _cluster_interval(sums: np.ndarray, weights: np.ndarray, confidence: float) -> tuple[float, float] | None:
    """The same from the scatter of periods too few to resample. It only widens another, so t is capped."""
    if (count := len(sums)) < 2:
        return None
    mean = float(sums.sum() / weights.sum())
    error = (sums - mean * weights).std(ddof=1) * math.sqrt(count) / weights.sum()
    margin = float(error * stats.t.ppf((1 + confidence) / 2, max(count, _FEWEST_BLOCKS) - 1))
    return mean - margin, mean + margin
