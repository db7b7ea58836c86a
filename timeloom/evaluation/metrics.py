"""Errors of a batch of windows, as sums that add up over batches. Missing targets count for nothing."""

from typing import NamedTuple

import numpy as np

from timeloom.forecasters.method import Prediction
from timeloom.forecasters.quantiles import DECILES

LOW, MEDIAN, HIGH = (DECILES.index(level) for level in (0.1, 0.5, 0.9))


class ErrorSums(NamedTuple):
    """Each field has an entry for each window, summed over its variates and steps."""

    points: np.ndarray
    squared: np.ndarray
    absolute: np.ndarray
    pinball: np.ndarray
    magnitude: np.ndarray
    covered: np.ndarray
    below: np.ndarray  # (windows, deciles): the targets at or under each decile
    scaled: np.ndarray  # The MASE of each variate that has one, summed.
    scaled_count: np.ndarray


def error_sums(
    future: np.ndarray, forecast: Prediction, deviation: np.ndarray, scale: np.ndarray
) -> ErrorSums:
    """Compare `future` (windows, variates, horizon) with a forecast of its deciles.

    `deviation` is the unit of MSE and MAE and `scale` that of MASE, both (windows, variates).
    """
    seen = np.isfinite(future) & np.isfinite(forecast.point)
    error = np.where(seen, future - forecast.point, 0) / deviation[..., None]
    excess = np.where(seen[..., None], future[..., None] - forecast.quantiles, 0)
    pinball = excess.sum(axis=(1, 2)) * DECILES - np.minimum(excess, 0).sum(axis=(1, 2))
    steps = seen.sum(axis=-1)
    has_mase = (steps > 0) & (scale > 0)
    scaled = np.abs(excess[..., MEDIAN]).sum(axis=-1) / np.where(has_mase, steps * scale, np.inf)
    return ErrorSums(
        points=steps.sum(axis=1),
        squared=np.square(error).sum(axis=(1, 2)),
        absolute=np.abs(error).sum(axis=(1, 2)),
        pinball=pinball.mean(axis=-1),
        magnitude=np.abs(future).sum(axis=(1, 2), where=seen),
        covered=(seen & (excess[..., LOW] >= 0) & (excess[..., HIGH] <= 0)).sum(axis=(1, 2)),
        below=(seen[..., None] & (excess <= 0)).sum(axis=(1, 2)),
        scaled=scaled.sum(axis=1),
        scaled_count=has_mase.sum(axis=1),
    )


def seasonal_scale(values: np.ndarray, origins: range, season: int) -> np.ndarray:
    """The mean absolute seasonal difference of all that precedes each origin, (origins, variates).

    A past with no two values a season apart takes the difference over one step instead.
    """
    differences = np.full((len(values), values.shape[-1] + 1), np.nan)
    with np.errstate(invalid="ignore"):
        differences[:, season + 1 :] = np.abs(values[:, season:] - values[:, :-season])
        seen = np.isfinite(differences)
        scale = (np.where(seen, differences, 0).cumsum(axis=-1) / seen.cumsum(axis=-1))[:, origins].T
    if season > 1 and np.isnan(scale).any():
        return np.where(np.isnan(scale), seasonal_scale(values, origins, 1), scale)
    return scale
