"""Ridge regression from a window to the steps after it: the baseline that ties many deep models."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from timeloom.errors import TimeloomError
from timeloom.forecasters.contexts import BATCH_POINTS
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import DECILES, interpolate
from timeloom.series.panel import Arrays, Panel

PENALTY = 100.0
DEFAULT_CONTEXT = 512
MAX_CONTEXT = 8192  # The normal equations grow with its square.
_FITTED_WINDOWS = 200_000  # Past this many, windows are thinned evenly.
_CALIBRATION_WINDOWS = 5_000


@dataclass
class Linear(Method):
    """One matrix for every variate, applied to the window less its mean."""

    weights: np.ndarray  # (context, horizon)
    error_deciles: np.ndarray  # (horizon, deciles), in units of the window's standard deviation
    name = "linear"
    has_mean = fits_mean = sees_final_gap = True
    takes_calendar = False  # It is the baseline of published tables.

    def __post_init__(self) -> None:
        self.context_length = len(self.weights)

    @classmethod
    def fit(cls, training: Arrays, horizon: int, context_length: int | None = None) -> Self:
        """Solve in closed form on the standardised (variates, time) arrays of `training`."""
        longest = max(item.shape[-1] for item in training)
        context = context_length or max(min(DEFAULT_CONTEXT, (longest - horizon) // 3), 1)
        if max(context, horizon) > MAX_CONTEXT:
            raise TimeloomError(f"The linear model's context and horizon go up to {MAX_CONTEXT:,} steps.")
        products = np.zeros((context, context + horizon))
        for windows in _centred_windows(training, context, horizon, _FITTED_WINDOWS):
            products += windows[:, :context].T @ windows
        weights = np.linalg.solve(products[:, :context] + PENALTY * np.eye(context), products[:, context:])

        errors = []
        for windows in _centred_windows(training, context, horizon, _CALIBRATION_WINDOWS):
            past, future = windows[:, :context], windows[:, context:]
            spread = past.std(axis=1, keepdims=True)
            errors.append((future - past @ weights) / np.where(spread > 0, spread, np.inf))
        if not errors:
            raise TimeloomError(
                f"The linear model needs {context + horizon:,} steps of training data for a context of "
                f"{context:,} and a horizon of {horizon:,}, and found no such window in {longest:,} steps. "
                "Shorten --context or --horizon."
            )
        deciles = np.quantile(np.concatenate(errors), DECILES, axis=0).T
        return cls(weights, deciles - deciles[:, [DECILES.index(0.5)]])

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        if request.horizon > self.weights.shape[1]:
            raise TimeloomError(f"This linear model was fitted for horizons up to {self.weights.shape[1]}.")
        past = batch.past
        mean = np.nanmean(past, axis=-1, keepdims=True)
        centred = np.nan_to_num(past - mean)[:, 0]
        point = (centred @ self.weights[-past.shape[-1] :, : request.horizon])[:, None] + mean
        errors = interpolate(self.error_deciles[: request.horizon], DECILES, request.levels)
        return Prediction(point, point[..., None] + np.nanstd(past, axis=-1)[..., None, None] * errors)


def _centred_windows(training: Arrays, context: int, horizon: int, most: int) -> Iterator[np.ndarray]:
    """About `most` windows (count, context + horizon), less their past's mean. Gaps in a past count as 0."""
    length = context + horizon
    rows = [row for item in training for row in item if len(row) >= length and np.isfinite(row).any()]
    # An odd stride does not keep to one hour of the day, or one month of the year.
    stride = -(-sum(len(row) - length + 1 for row in rows) // most) | 1
    size = max(8 * BATCH_POINTS // length, 1)
    for row in rows:
        row = np.where(np.isfinite(row), row, np.nan)
        standardised = (row - np.nanmean(row)) / (np.nanstd(row) or 1.0)
        every = sliding_window_view(standardised, length)[::-stride]
        for start in range(0, len(every), size):
            windows = every[start : start + size]
            missing = np.isnan(windows)
            windows = windows[~missing[:, context:].any(axis=1) & ~missing[:, :context].all(axis=1)]
            if len(windows):
                yield np.nan_to_num(windows - np.nanmean(windows[:, :context], axis=1, keepdims=True))
