"""Fit where an adapted model's quantiles lie, from its forecasts of the validation periods."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from adapt.samples import Sample, interval_of
from modeling.base import Forecast
from modeling.layers.quantiles import pinball_loss

SPREAD_LIMITS = (0.02, 5.0)
PULLS = (1.0, 0.75, 0.5, 0.25, 0.0)  # A tie goes to the first.


def fit_spread(
    forecasts: Sequence[Forecast], samples: Sequence[Sample], levels: list[float], each_variate: bool
) -> list[float]:
    """The factors on the spread with which the 80% interval holds 80% of the samples (split conformal)."""
    (low, high), quantiles = interval_of(levels), _joined(forecasts)
    median = quantiles[..., levels.index(0.5)]
    errors = torch.cat([sample.future for sample in samples]) - median
    edge = torch.where(errors > 0, quantiles[..., high], quantiles[..., low])
    needed = (errors / (edge - median)).abs().transpose(0, 1).numpy()
    factors = []
    for group in needed if each_variate else [needed]:
        finite = group[np.isfinite(group)]
        factors.append(np.quantile(finite, levels[high] - levels[low]) if finite.size else 1.0)
    return np.clip(factors, *SPREAD_LIMITS).tolist()


def fit_pull(
    moved: Sequence[Forecast], unmoved: Sequence[Forecast], samples: Sequence[Sample], levels: list[float]
) -> list[float]:
    """For each variate, the share of the way from `unmoved` quantiles to `moved` ones that loses least.

    A point that is trained on squared error heads for the mean, where a skewed series has few of its values.
    """
    start, end = _joined(unmoved), _joined(moved)
    future = torch.cat([sample.future for sample in samples])[..., None]
    deviations = torch.cat([sample.deviations for sample in samples])[..., None]
    losses = [
        pinball_loss((future - start.lerp(end, pull)) / deviations, levels).nansum((0, 2)) for pull in PULLS
    ]
    return [PULLS[best] for best in torch.stack(losses).argmin(0).tolist()]


def _joined(forecasts: Sequence[Forecast]) -> Tensor:
    return torch.cat([each["quantiles"] for each in forecasts])
