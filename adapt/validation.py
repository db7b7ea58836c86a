"""Rolling-origin validation. One period alone both rejects real gains and keeps false ones."""

from dataclasses import dataclass, replace
from typing import Self, get_args

import numpy as np
import torch
from torch import Tensor

from modeling.adapted.model import AdaptedModel
from modeling.base import Forecast
from timeloom.errors import TimeloomError, collect_warnings
from timeloom.forecasters import Forecaster
from timeloom.series import SeriesSet, Split
from timeloom.series.panel import Panel
from timeloom.training.fitting import Criterion, point_errors
from timeloom.training.windows import WindowConfig, cut_windows

LEAST_TRAINING_SHARE = 0.55  # Of the training part, that an earlier period must leave.


@dataclass(frozen=True)
class ValidationScores:
    """In standardised units. `coverage` is that of the interval nearest to 80%, if there is one."""

    mse: float
    mae: float
    pinball: float
    coverage: float | None


@dataclass(frozen=True, eq=False)
class Fold:
    """Evenly spaced windows of a split's validation part, in the user's units."""

    split: Split
    panel: Panel  # Each window's whole past, from the first row that is trained on.
    past: Tensor  # (windows, variates, context)
    future: Tensor  # (windows, variates, horizon), NaN where it cannot be scored
    deviations: Tensor  # (windows, variates, 1), of the training part
    point: str | None = None  # "mean", to score that in the place of the model's own point forecast.

    @classmethod
    def of(cls, series: SeriesSet, data: WindowConfig, split: Split) -> Self:
        _, [windows] = cut_windows([series], replace(data, split=str(split), standardize=False))
        numbers = windows.spread(data.validation_windows)
        past, future = windows.take(numbers).values()
        future = future.where(future.isfinite() & past.isfinite().any(-1, keepdim=True), torch.nan)
        panel = windows.timeline.seen_at(*windows.locate(numbers))
        return cls(split, panel, past, future, windows.deviations(numbers))

    def forecast(self, model: AdaptedModel, effects: bool = True) -> Forecast:
        """As a user would, with the `effects` that are fitted in context."""
        levels = model.config.quantile_levels if len(model.config.quantile_levels) > 1 else ()
        with collect_warnings():
            point, quantiles = Forecaster(model).forecast(
                self.panel,
                self.future.shape[-1],
                levels,
                use_covariates=None if effects else False,
                point=self.point,
            )
        return Forecast(torch.from_numpy(point), torch.from_numpy(quantiles) if levels else None)

    def score(self, forecast: Forecast, levels: list[float]) -> ValidationScores:
        mse, mae, pinball = point_errors(forecast, self.future, self.deviations, levels).mean(-1).tolist()
        if forecast.quantiles is None:
            return ValidationScores(mse, mae, pinball, None)
        low, high = (forecast.quantiles[..., index] for index in interval_of(levels))
        covered = ((low <= self.future) & (self.future <= high))[self.future.isfinite()]
        return ValidationScores(mse, mae, pinball, float(covered.double().mean()))

    @property
    def stretches(self) -> Tensor:
        """A number for each window. Those that share one overlap, and so are one piece of evidence."""
        keys = np.stack([self.panel.source, self.panel.stop // self.future.shape[-1]])
        return torch.from_numpy(np.unique(keys, axis=1, return_inverse=True)[1].ravel())

    def losses(self, forecast: Forecast, levels: list[float], criterion: Criterion) -> Tensor:
        """Summed over each of `stretches`."""
        errors = point_errors(forecast, self.future, self.deviations, levels)
        owners = self.stretches[:, None, None].expand_as(self.future)[self.future.isfinite()]
        return owners.bincount(errors[get_args(Criterion).index(criterion)])[owners.unique()]


def rolling_folds(series: SeriesSet, data: WindowConfig, split: Split, most: int) -> list[Fold]:
    """The split's own validation part, and then each earlier one of its length that the file allows."""
    folds, length = [Fold.of(series, data, split)], max(item.length for item in series.items)
    while len(folds) < most and data.train_fraction == 1:
        later, step = folds[-1].split, split.validation
        parts, whole = later.parts(length), len(split.parts(length).train)
        if len(parts.train) - len(parts.validation) < LEAST_TRAINING_SHARE * whole:
            break
        earlier = Split(round(later.train - step, 12), step, later.test + step)
        try:
            with collect_warnings():
                folds.append(Fold.of(series, data, earlier))
        except TimeloomError:
            break
    return folds


def interval_of(levels: list[float]) -> tuple[int, int]:
    """The places of the levels nearest to 0.1 and 0.9."""
    low, high = (int(np.abs(np.array(levels) - wanted).argmin()) for wanted in (0.1, 0.9))
    return low, high
