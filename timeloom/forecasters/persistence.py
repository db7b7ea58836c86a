"""How a forecast's errors persist from step to step, as a mixture of six simple processes.

Errors are normal scores here: where the truth fell among a forecast's quantiles. Each process has unit
variance at every step, so a mixture changes how steps go together and leaves each step's quantiles alone.
"""

from functools import lru_cache
from itertools import product

import numpy as np

PROCESSES = ("independent", "brief", "slow", "walk", "constant", "seasonal")
_MEMORY = {"brief": 0.6, "slow": 0.93}  # The correlation of neighbouring steps.
_PARTS = (0, 1, 6, 36)  # A little of a lasting error outweighs all else in a long total.
MIXTURES = np.array([parts for parts in product(_PARTS, repeat=len(PROCESSES)) if max(parts) == _PARTS[-1]])
MIXTURES = MIXTURES / MIXTURES.sum(-1, keepdims=True)
USUAL_SHARES = MIXTURES.mean(0)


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
