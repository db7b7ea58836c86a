"""A forecast's mean and variance, from its quantiles and, for intermittent demand, from its past."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from timeloom.forecasters.quantiles import at_scores
from timeloom.series.panel import Panel

SCORES = np.linspace(-3, 3, 25)  # Normal scores, at which a quantile function is integrated.
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()

_CHUNK_VALUES = 2**16
_RECENT_STEPS = 128
_HALF_LIFE = 12  # Steps.


class Demand(NamedTuple):
    """Of the recent past. Each is (items, variates, 1)."""

    intermittence: (
        np.ndarray
    )  # 1 where most steps are zero at random, and 0 where few are or they follow a pattern.
    mean: np.ndarray
    variance: np.ndarray


def moments(
    panel: Panel,
    quantiles: np.ndarray,
    levels: Sequence[float],
    low: np.ndarray,
    high: np.ndarray,
    given: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance (items, variates, horizon) within the bounds (items, variates, 1).

    The mean is the model's own if that is `given`, or else that of the quantiles. Where most steps are zero,
    it lies in a tail that a network hardly learns. The recent past then gives its level, and the model only
    how that is spread over the steps.
    """
    mean, variance = np.empty((2, *quantiles.shape[:-1]))
    integrand = at_scores(np.eye(len(levels)), levels, SCORES)
    size = max(_CHUNK_VALUES // mean[0].size, 1)
    for start in range(0, len(panel), size):
        items = slice(start, start + size)
        values = (quantiles[items] @ integrand).clip(low[items, ..., None], high[items, ..., None])
        own_mean = values @ WEIGHTS if given is None else given[items].clip(low[items], high[items])
        own_variance = np.square(values - own_mean[..., None]) @ WEIGHTS
        past = recent_demand(panel[items])
        shape = (own_mean.clip(0) + past.mean) / np.maximum(
            own_mean.clip(0).mean(-1, keepdims=True) + past.mean, 1e-300
        )
        weight = past.intermittence * (np.ptp(quantiles[items], -1) > 0)  # A closed shop stays closed.
        mean[items] = own_mean + weight * (past.mean * shape - own_mean)
        variance[items] = own_variance + weight * (past.variance * shape - own_variance)
    return mean.clip(low, high), variance


def recent_demand(panel: Panel) -> Demand:
    past = panel.recent(_RECENT_STEPS)
    seen = np.isfinite(past)
    past = np.where(seen, past, 0)
    weights = seen * 0.5 ** (np.arange(_RECENT_STEPS)[::-1] / _HALF_LIFE)

    def average(values: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
        return (weights * values).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True).clip(1e-300)

    # Zeros that come in runs or with the season, as at night, are the model's to forecast.
    roots = np.sqrt(past.clip(0))
    roots = seen * (roots - average(roots, seen))
    lags = {1, min(panel.season or 1, _RECENT_STEPS - 1)}
    pattern = np.max([(roots[..., lag:] * roots[..., :-lag]).sum(-1, keepdims=True) for lag in lags], 0)
    pattern /= np.square(roots).sum(-1, keepdims=True).clip(1e-300)
    intermittence = np.interp(average(past == 0), (0.2, 0.7), (0, 1)) * np.interp(pattern, (0.3, 0.6), (1, 0))
    mean = average(past)
    return Demand(intermittence * (mean > 0), mean.clip(0), average(np.square(past - mean)))
