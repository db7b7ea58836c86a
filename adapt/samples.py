"""Windows with their covariates, in the user's units, and how a model does on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from modeling.adapted.model import AdaptedModel
from modeling.base import Forecast
from modeling.layers.quantiles import pinball_loss
from timeloom.series import SeriesSet
from timeloom.training.windows import WindowConfig, WindowSet, cut_windows

SERIES_AT_ONCE = 512
SERIES_TO_REGRESS_ON = 16_384
MOST_REGRESSION_POINTS = 2**17  # For one variate.
SPREAD_LIMITS = (0.02, 5.0)


@dataclass(frozen=True)
class Sample:
    past: Tensor  # (windows, variates, context)
    future: Tensor  # (windows, variates, horizon), NaN where it cannot be scored
    covariates: Tensor  # (windows, covariates, context + horizon)
    deviations: Tensor  # (windows, variates, 1), of the training part
    periods: Tensor  # (windows, 4)

    @classmethod
    def of(cls, windows: WindowSet, most: int) -> Self:
        numbers = windows.spread(most)
        past, future = windows.take(numbers).values()
        scored = future.isfinite() & past.isfinite().any(-1, keepdim=True)
        beside = torch.from_numpy(windows.panel(numbers).beside(windows.context, windows.horizon))
        return cls(
            past,
            future.where(scored, torch.nan),
            beside,
            windows.deviations(numbers),
            windows.periods(numbers),
        )

    def batches(self, model: AdaptedModel) -> Iterator[tuple[Tensor, Tensor | None, Tensor]]:
        """Pasts, the covariates if `model` reads any, and periods, on its device."""
        size = max(SERIES_AT_ONCE // (self.past.shape[1] + self.covariates.shape[1]), 1)
        for parts in zip(
            *(each.split(size) for each in (self.past, self.covariates, self.periods)), strict=True
        ):
            past, covariates, periods = (part.to(model.device) for part in parts)
            yield past, covariates if model.config.covariates else None, periods


@dataclass(frozen=True)
class Figures:
    """In standardised units. `coverage` is that of the interval nearest to 80%, if there is one."""

    mse: float
    mae: float
    pinball: float
    coverage: float | None


def draw_samples(series: SeriesSet, data: WindowConfig) -> tuple[Sample, Sample]:
    """Evenly spaced training windows, and the validation windows that training stops on."""
    with_futures = replace(series, known_covariates=series.covariates)  # The model hides what is not known.
    [train], [validation] = cut_windows([with_futures], replace(data, standardize=False))
    rows = len(series.variates + series.covariates)
    most = max(min(SERIES_TO_REGRESS_ON // rows, MOST_REGRESSION_POINTS // data.horizon), 32)
    return Sample.of(train, min(most, 2048)), Sample.of(validation, data.validation_windows)


@torch.no_grad()
def predict(model: AdaptedModel, sample: Sample) -> Forecast:
    horizon = sample.future.shape[-1]
    parts = [model.forecast(past, horizon, *beside) for past, *beside in sample.batches(model)]
    return Forecast(**{name: torch.cat([part[name].cpu() for part in parts]) for name in parts[0]})


def score(forecast: Forecast, sample: Sample, levels: list[float]) -> Figures:
    scored = sample.future.isfinite()
    errors = ((sample.future - forecast.point) / sample.deviations)[scored]
    pinball, coverage = errors.abs(), None
    if forecast.quantiles is not None:
        shortfall = ((sample.future[..., None] - forecast.quantiles) / sample.deviations[..., None])[scored]
        low, high = _interval(levels)
        pinball = pinball_loss(shortfall, levels)
        coverage = float(((shortfall[:, low] >= 0) & (shortfall[:, high] <= 0)).double().mean())
    return Figures(float(errors.square().mean()), float(errors.abs().mean()), float(pinball.mean()), coverage)


def calibrate(forecast: Forecast, sample: Sample, levels: list[float], each_variate: bool) -> list[float]:
    """The factors on the spread with which the 80% interval holds 80% of the sample (split conformal)."""
    if forecast.quantiles is None:
        return [1.0]
    low, high = _interval(levels)
    errors = sample.future - forecast.point
    edge = torch.where(errors > 0, forecast.quantiles[..., high], forecast.quantiles[..., low])
    needed = (errors / (edge - forecast.point)).abs().transpose(0, 1).numpy()
    factors = []
    for group in needed if each_variate else [needed]:
        finite = group[np.isfinite(group)]
        factors.append(np.quantile(finite, levels[high] - levels[low]) if finite.size else 1.0)
    return np.clip(factors, *SPREAD_LIMITS).tolist()


def _interval(levels: list[float]) -> tuple[int, int]:
    low, high = (int(np.abs(np.array(levels) - wanted).argmin()) for wanted in (0.1, 0.9))
    return low, high
