"""Errors of a batch of windows, as sums that add up over batches. Missing targets count for nothing."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from timeloom.forecasters.method import Prediction
from timeloom.forecasters.quantiles import DECILES
from timeloom.series.split import mean_and_deviation

LOW, MEDIAN, HIGH = (DECILES.index(level) for level in (0.1, 0.5, 0.9))
_DOUBLE, _SINGLE = 1e-12, 1e-6  # The share of a value that rounding can reach, in each precision.


class Truth(NamedTuple):
    """What forecasts are held against. Each field is (windows, variates), and `future` has the steps too."""

    future: np.ndarray
    deviation: np.ndarray  # The unit of MSE and MAE.
    scale: np.ndarray  # The unit of MASE and SQL.
    never_negative: np.ndarray


class ErrorSums(NamedTuple):
    """Each field is (windows, variates), or a sum over either."""

    points: np.ndarray
    squared: np.ndarray
    absolute: np.ndarray
    pinball: np.ndarray
    magnitude: np.ndarray
    actual: np.ndarray  # This and the next two are in the user's units.
    forecast: np.ndarray
    error: np.ndarray
    covered: np.ndarray
    below: np.ndarray  # The targets at or under each quantile, which is a last axis.
    scaled: np.ndarray  # MASE, where there is one.
    scaled_pinball: np.ndarray  # SQL, the scaled quantile loss.
    scaled_count: np.ndarray
    negative: np.ndarray  # The share of 0.1 quantiles under zero, where the past never was.
    negative_count: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["ErrorSums"]) -> "ErrorSums":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def figures(self) -> dict[str, float]:
        return {
            "mse": ratio(self.squared, self.points),
            "mae": ratio(self.absolute, self.points),
            "mase": ratio(self.scaled, self.scaled_count),
            "sql": ratio(self.scaled_pinball, self.scaled_count),
            "crps": ratio(self.pinball, self.magnitude),
            "coverage": ratio(self.covered, self.points),
            "wape": ratio(self.error, self.magnitude),
            "bias": ratio(self.forecast - self.actual, self.magnitude),
            "actual": float(self.actual.sum()),
            "forecast": float(self.forecast.sum()),
            "negative": ratio(self.negative, self.negative_count),
        }


def error_sums(truth: Truth, forecast: Prediction) -> ErrorSums:
    """The forecast's quantiles are the deciles, and then any others."""
    seen = np.isfinite(truth.future) & np.isfinite(forecast.point)
    steps = seen.sum(axis=2)
    error = np.where(seen, truth.future - forecast.point, 0)
    absolute = np.abs(error).sum(axis=2)
    excess = np.where(seen[..., None], truth.future[..., None] - forecast.quantiles, 0)
    deciles = excess[..., : len(DECILES)]
    pinball = 2 * (deciles.sum(axis=2) * DECILES - np.minimum(deciles, 0).sum(axis=2)).mean(axis=-1)
    has_scale, has_floor = (steps > 0) & (truth.scale > 0), (steps > 0) & truth.never_negative
    unit = np.where(has_scale, steps * truth.scale, np.inf)
    return ErrorSums(
        points=steps,
        squared=np.square(error / truth.deviation[..., None]).sum(axis=2),
        absolute=absolute / truth.deviation,
        pinball=pinball,
        magnitude=np.abs(truth.future).sum(axis=2, where=seen),
        actual=truth.future.sum(axis=2, where=seen),
        forecast=forecast.point.sum(axis=2, where=seen),
        error=absolute,
        covered=(seen & (excess[..., LOW] >= 0) & (excess[..., HIGH] <= 0)).sum(axis=2),
        below=(seen[..., None] & (excess <= 0)).sum(axis=2),
        scaled=np.abs(excess[..., MEDIAN]).sum(axis=2) / unit,
        scaled_pinball=pinball / unit,
        scaled_count=has_scale,
        negative=has_floor * (forecast.quantiles[..., LOW] < 0).mean(axis=2),
        negative_count=has_floor,
    )


def seasonal_scale(values: np.ndarray, starts: np.ndarray, origins: np.ndarray, season: int) -> np.ndarray:
    """The mean absolute seasonal difference from each start to its origin, (origins, variates).

    It is NaN for a past with no two values a season apart.
    """
    with np.errstate(invalid="ignore"):
        differences = np.abs(values[:, season:] - values[:, :-season])
        seen, stops = np.isfinite(differences), np.maximum(origins - season, starts)
        return sums_between(np.where(seen, differences, 0), starts, stops) / sums_between(seen, starts, stops)


def training_deviation(values: np.ndarray, training: int) -> np.ndarray:
    """Of each variate over its training part, or over all of it if that part is constant, or else 1."""
    deviation, length = mean_and_deviation(values[:, :training], values)[1].T, values.shape[1]
    if (flat := is_rounding(deviation, values, [0], [training], length)).any():
        whole = mean_and_deviation(values)[1].T
        deviation[flat] = np.where(is_rounding(whole, values, [0], [length], 0), 1, whole)[flat]
    return deviation[0]


def is_rounding(sizes: np.ndarray, values: np.ndarray, starts: Any, stops: Any, horizon: int) -> np.ndarray:
    """Which of these (pasts, variates) sizes of variation are only the rounding of floating-point numbers.

    Errors of single precision, or from subtracting meter readings, are as small as some real variation of a
    large value. They differ from it in that they take the same few values again and again.
    """
    seen = np.isfinite(values)
    found = (sizes > 0) & (sizes <= _SINGLE * np.abs(values).max(axis=1, where=seen, initial=0))
    for window, row in np.argwhere(found):
        start, stop = starts[window], stops[window]
        past, whole = (values[row, start:end][seen[row, start:end]] for end in (stop, stop + horizon))
        size, level = sizes[window, row], np.abs(whole).max(initial=0)
        repeats = len(np.unique(past)) <= max(len(past) // 2, 4) and (past % 1).any()
        found[window, row] = size <= _DOUBLE * level or (repeats and size <= _SINGLE * np.abs(past).max())
    return found


def sums_between(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Of (variates, time) from each start to its stop, (starts, variates)."""
    running = np.zeros((len(values), values.shape[1] + 1))
    values.cumsum(axis=1, out=running[:, 1:])
    return (running.take(stops, 1, mode="clip") - running.take(starts, 1, mode="clip")).T


def ratio(numerators: np.ndarray, denominators: np.ndarray) -> float:
    return float(numerators.sum() / denominators.sum()) if denominators.any() else math.nan
