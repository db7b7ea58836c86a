"""Quantiles at any level, from those that a model gives."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist

import numpy as np

from timeloom.errors import TimeloomError

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def check_levels(levels: Iterable[float]) -> tuple[float, ...]:
    try:
        checked = tuple(float(level) for level in levels)
    except (TypeError, ValueError):
        raise TimeloomError(f"Quantile levels must be a list such as [0.1, 0.9], not {levels!r}.") from None
    if outside := [level for level in checked if not 0 < level < 1]:
        raise TimeloomError(f"A quantile level must lie between 0 and 1, as 0.9 does, not {outside[0]:g}.")
    return checked


def normal_scores(levels: Sequence[float]) -> np.ndarray:
    """Where each level lies on the standard normal distribution."""
    return np.array([NormalDist().inv_cdf(level) for level in levels])


def interpolate(quantiles: np.ndarray, known: Sequence[float], wanted: Sequence[float]) -> np.ndarray:
    """Move the last axis of `quantiles` from two or more rising `known` levels to the `wanted` ones.

    The lines are straight against normal scores, not against levels. That is exact for a normal
    distribution, and past the outermost known level it gives a normal tail where clamping would give none.
    """
    if tuple(known) == tuple(wanted):
        return quantiles
    have, want = normal_scores(known), normal_scores(wanted)
    segment = np.clip(np.searchsorted(have, want) - 1, 0, len(have) - 2)
    slope = (quantiles[..., segment + 1] - quantiles[..., segment]) / np.diff(have)[segment]
    # Stepping from the nearest known level returns a known quantile bit for bit.
    nearest = np.abs(want[:, None] - have).argmin(axis=1)
    return quantiles[..., nearest] + slope * (want - have[nearest])


def decile_losses(excess: np.ndarray) -> np.ndarray:
    """The pinball loss at each decile, from the truth less the forecast, (..., deciles)."""
    return excess * DECILES - np.minimum(excess, 0)
