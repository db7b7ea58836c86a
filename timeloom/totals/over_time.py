"""Totals over time, from how a forecast's errors persist: a mixture of six simple processes.

Errors are normal scores here: where the truth fell among a forecast's quantiles. Each process has unit
variance at every step, so a mixture changes how steps go together and leaves each step's quantiles alone.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

PROCESSES = ("independent", "brief", "slow", "walk", "constant", "seasonal")
_MEMORY = {"brief": 0.6, "slow": 0.93}  # The correlation of neighbouring steps.
_PARTS = (0, 1, 6, 36)  # A little of a lasting error outweighs all else in a long total.
MIXTURES = np.array([parts for parts in product(_PARTS, repeat=len(PROCESSES)) if max(parts) == _PARTS[-1]])
MIXTURES = MIXTURES / MIXTURES.sum(-1, keepdims=True)
USUAL_SHARES = MIXTURES.mean(0)
_TAIL_DEGREES = 3  # Of Student's t, which a total follows past its outer deciles.
_WIDENING = 0.25  # Of a total, for the part of its steps' errors that is expected to cancel.


def fit_shares(errors: np.ndarray, weights: np.ndarray, season: int) -> np.ndarray:
    """Each process's share (series, processes), from the errors (series, windows, steps) of past forecasts.

    It is the mean of `MIXTURES`, each weighed by its likelihood, so a short past gets the usual shares.
    `weights` (series,) is what a window counts for: less than 1 where they overlap.
    """
    steps = errors.shape[-1]
    cosines, variances = _spectra(steps, season)
    seen = ~np.isnan(errors)
    counts = seen.mean(-1) * (seen.sum(-1) > 1) * weights[:, None]
    power = np.einsum("sw,swf->sf", counts, np.square(_filled(errors) @ cosines.T))
    # Cosine coefficients are nearly independent under each mixture. Their common scale is left free.
    misfit = steps * np.log(np.maximum(power @ (1 / variances.T), 1e-300)) + np.log(variances).sum(-1)
    misfit *= counts.sum(-1, keepdims=True) * power.any(-1, keepdims=True) / 2
    likelihood = np.exp(misfit.min(-1, keepdims=True) - misfit)
    return likelihood @ MIXTURES / likelihood.sum(-1, keepdims=True)


def run_process(name: str, shocks: np.ndarray, season: int) -> np.ndarray:
    """Turn independent standard normal `shocks` (steps, ...) into a process of that kind."""
    steps = np.arange(len(shocks))
    if name in _MEMORY:
        memory = _MEMORY[name]
        values = shocks * np.sqrt(1 - memory**2)
        values[0] = shocks[0]
        for step in steps[1:]:
            values[step] += memory * values[step - 1]
        return values
    if name == "walk":
        return (shocks.cumsum(0).T / np.sqrt(steps + 1)).T
    return shocks[steps % {"independent": len(steps), "constant": 1, "seasonal": season}[name]]


def cumulative_variance(deviations: np.ndarray, shares: np.ndarray, season: int) -> np.ndarray:
    """The variance of the total up to each step, from `deviations` (..., steps) and `shares` (..., 6)."""
    count = deviations.shape[-1]
    roots, earlier = np.sqrt(np.arange(1, count + 1)), np.zeros((len(PROCESSES), *deviations.shape))
    # For each step, the sum of the earlier steps' deviations, each times its correlation with this one.
    _, brief, slow, walk, constant, seasonal = earlier
    for step in range(1, count):
        for carried, memory in zip((brief, slow), _MEMORY.values(), strict=True):
            carried[..., step] = memory * (carried[..., step - 1] + deviations[..., step - 1])
        if step >= season:
            seasonal[..., step] = seasonal[..., step - season] + deviations[..., step - season]
    walk[:] = (deviations * roots).cumsum(-1) / roots - deviations
    constant[:] = deviations.cumsum(-1) - deviations
    return (deviations * (deviations + 2 * np.einsum("p...t,...p->...t", earlier, shares))).cumsum(-1)


def cumulative_quantiles(
    mean: np.ndarray,
    variance: np.ndarray,
    deviations: np.ndarray,
    quantiles: np.ndarray,
    levels: Sequence[float],
    low: np.ndarray,
) -> np.ndarray:
    """The quantiles (..., steps, levels) of the total up to each step, whose `mean` and `variance` are given.

    Were the steps' errors all alike, their `quantiles` would add up. The more they cancel, the nearer the
    total comes to a gamma distribution above its floor `low`, or to a normal one where it has none.
    """
    from scipy import special

    scores, outer = special.ndtri(levels), special.ndtri(0.9)
    is_tail = np.abs(scores) > outer
    scores[is_tail] = (
        outer * special.stdtrit(_TAIL_DEGREES, levels)[is_tail] / special.stdtrit(_TAIL_DEGREES, 0.9)
    )
    mean, deviation = mean[..., None], np.sqrt(variance)[..., None]
    alike = deviations.cumsum(-1)[..., None]
    kept = np.divide(deviation, alike, out=np.ones_like(alike), where=alike > 0)
    added = quantiles.cumsum(-2)
    lower, median, upper = (added[..., [list(levels).index(level)]] for level in (0.1, 0.5, 0.9))
    tails = np.abs(np.where(scores > 0, upper, lower) - median) * np.abs(scores) / outer * is_tail
    added = mean + kept * (median + np.sign(scores) * np.maximum(np.abs(added - median), tails) - mean)

    deviation = deviation * (1 + _WIDENING * (1 - kept))
    limit, room = mean + deviation * scores, mean - low[..., None]
    is_skewed = ((room > 0) & (room < 30 * deviation))[..., 0]
    shape = np.square(room[is_skewed] / deviation[is_skewed]).clip(1e-3)
    gamma = special.gammaincinv(shape, special.ndtr(scores).clip(max=1 - 1e-12)) / shape
    limit[is_skewed] = mean[is_skewed] + room[is_skewed] * (gamma - 1)
    return np.sort(limit + kept**2 * (added - limit))


@lru_cache(maxsize=4)
def _spectra(steps: int, season: int) -> tuple[np.ndarray, np.ndarray]:
    """A cosine basis (frequencies, steps), and the variance along it of each mixture."""
    cosines = np.cos(np.pi * np.outer(np.arange(steps), np.arange(steps) + 0.5) / steps)
    cosines /= np.linalg.norm(cosines, axis=-1, keepdims=True)
    each = [np.square(cosines @ run_process(name, np.eye(steps), season)).sum(-1) for name in PROCESSES]
    return cosines, MIXTURES @ np.array(each) + 1e-3


def _filled(errors: np.ndarray) -> np.ndarray:
    """A gap repeats the error before it. Zeros would pass for errors that had ceased."""
    seen = ~np.isnan(errors)
    first = seen.argmax(-1, keepdims=True)
    latest = np.maximum.accumulate(np.where(seen, np.arange(errors.shape[-1]), first), axis=-1)
    return np.nan_to_num(np.take_along_axis(errors, latest, -1))
