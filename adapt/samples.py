"""Windows in the user's units, and how a model does on them."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from modeling.adapted.model import AdaptedModel
from modeling.base import Forecast
from modeling.layers.quantiles import pinball_loss
from timeloom.errors import TimeloomWarning
from timeloom.forecasters import Forecaster
from timeloom.series import SeriesSet
from timeloom.series.panel import Panel
from timeloom.training.windows import WindowConfig, WindowSet, cut_windows

SERIES_AT_ONCE = 256
SERIES_TO_REGRESS_ON = 8192
MOST_REGRESSION_POINTS = 2**17  # For one variate.


@dataclass(frozen=True)
class Sample:
    windows: WindowSet
    numbers: np.ndarray
    future: Tensor  # (windows, variates, horizon), NaN where it cannot be scored
    deviations: Tensor  # (windows, variates, 1), of the training part

    @classmethod
    def of(cls, windows: WindowSet, most: int) -> Self:
        numbers = windows.spread(most)
        past, future = windows.take(numbers).values()
        scored = future.isfinite() & past.isfinite().any(-1, keepdim=True)
        return cls(windows, numbers, future.where(scored, torch.nan), windows.deviations(numbers))

    @property
    def panel(self) -> Panel:
        """Each window's whole past, from the first row that is trained on."""
        timeline, (items, origins) = self.windows.timeline, self.windows.locate(self.numbers)
        firsts = np.array([rows.start for rows in timeline.trained_rows])
        return replace(timeline.panel.windows(items, origins), start=firsts[items])

    def batches(self, model: AdaptedModel) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """Pasts, and all else that `model` reads, on its device."""
        size = max(SERIES_AT_ONCE // (self.windows.variates + len(model.config.covariates)), 1)
        for start in range(0, len(self.numbers), size):
            numbers = self.numbers[start : start + size]
            inputs = {
                name: each.to(model.device) for name, each in self.windows.inputs(numbers, model).items()
            }
            yield self.windows.take(numbers)["past_values"].to(model.device), inputs


@dataclass(frozen=True)
class Figures:
    """In standardised units. `coverage` is that of the interval nearest to 80%, if there is one."""

    mse: float
    mae: float
    pinball: float
    coverage: float | None


def draw_samples(series: SeriesSet, data: WindowConfig) -> tuple[Sample, Sample]:
    """Evenly spaced training windows, and the validation windows that training stops on."""
    [train], [validation] = cut_windows([series], replace(data, standardize=False))
    rows = len(series.variates + series.covariates)
    most = max(min(SERIES_TO_REGRESS_ON // rows, MOST_REGRESSION_POINTS // data.horizon), 32)
    return Sample.of(train, min(most, 2048)), Sample.of(validation, data.validation_windows)


def predict(model: AdaptedModel, sample: Sample, effects: bool = True) -> Forecast:
    """As a user would, with the `effects` that are fitted in context."""
    levels = model.config.quantile_levels if len(model.config.quantile_levels) > 1 else ()
    with warnings.catch_warnings(action="ignore", category=TimeloomWarning):
        point, quantiles = Forecaster(model).forecast(
            sample.panel, sample.future.shape[-1], levels, use_covariates=None if effects else False
        )
    return Forecast(torch.from_numpy(point), torch.from_numpy(quantiles) if levels else None)


def score(forecast: Forecast, sample: Sample, levels: list[float]) -> Figures:
    scored = sample.future.isfinite()
    errors = ((sample.future - forecast.point) / sample.deviations)[scored]
    pinball, coverage = errors.abs(), None
    if forecast.quantiles is not None:
        shortfall = ((sample.future[..., None] - forecast.quantiles) / sample.deviations[..., None])[scored]
        low, high = interval_of(levels)
        pinball = pinball_loss(shortfall, levels)
        coverage = float(((shortfall[:, low] >= 0) & (shortfall[:, high] <= 0)).double().mean())
    return Figures(float(errors.square().mean()), float(errors.abs().mean()), float(pinball.mean()), coverage)


def interval_of(levels: list[float]) -> tuple[int, int]:
    low, high = (int(np.abs(np.array(levels) - wanted).argmin()) for wanted in (0.1, 0.9))
    return low, high
