"""Quantiles at any level, from those that a model gives."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from timeloom.errors import TimeloomError

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


class Distribution(NamedTuple):
    """A forecast with its moments. Each is (items, variates, horizon), and `quantiles` adds the levels."""

    point: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    quantiles: np.ndarray
    levels: tuple[float, ...]

    def clipped(self, low: np.ndarray, high: np.ndarray) -> Self:
        quantiles = self.quantiles.clip(low[..., None], high[..., None])
        return self._replace(
            point=self.point.clip(low, high), mean=self.mean.clip(low, high), quantiles=quantiles
        )

    def moved(self, mean: np.ndarray, low: np.ndarray) -> Self:
        """With another mean. Above a floor it is scaled and not shifted, so that a zero stays a zero."""
        room = self.mean - low
        scale = 1 + np.divide(mean - self.mean, room, out=np.zeros_like(mean), where=room > 0)
        quantiles = mean[..., None] + scale[..., None] * (self.quantiles - self.mean[..., None])
        is_floor = (self.quantiles == low[..., None]) & (room > 0)[..., None]
        quantiles = np.sort(np.where(is_floor, low[..., None], quantiles))  # To the last bit.
        return self._replace(point=mean, mean=mean, variance=self.variance * scale**2, quantiles=quantiles)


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
    if set(wanted) <= set(known):
        return quantiles.take([list(known).index(level) for level in wanted], -1)
    return at_scores(quantiles, known, normal_scores(wanted))


def at_scores(quantiles: np.ndarray, known: Sequence[float], want: np.ndarray) -> np.ndarray:
    """As `interpolate`, for levels that are given by their normal scores."""
    have = normal_scores(known)
    segment = np.clip(np.searchsorted(have, want) - 1, 0, len(have) - 2)
    slope = (quantiles[..., segment + 1] - quantiles[..., segment]) / np.diff(have)[segment]
    # Stepping from the nearest known level returns a known quantile bit for bit.
    nearest = np.abs(want[:, None] - have).argmin(axis=1)
    return quantiles[..., nearest] + slope * (want - have[nearest])


def decile_losses(excess: np.ndarray) -> np.ndarray:
    """The pinball loss at each decile, from the truth less the forecast, (..., deciles)."""
    return excess * DECILES - np.minimum(excess, 0)
