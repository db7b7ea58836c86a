"""Call transformers' TimesFM on no more patches than a window fills."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def frequency_classes(periods: Tensor) -> Tensor:
    """TimesFM's three: 0 up to daily data or with no dates, 1 for weeks and months, 2 for anything slower."""
    week, year = periods[:, 2], periods[:, 3]
    return ((week > 0) & (week < 1.5)).long() + ((year > 0) & (year < 5)).long()


def forecast_from_tokens(inner: Any, series: Tensor, classes: Tensor, origins: int) -> Tensor:
    """Quantiles (series, origins, levels, the model's horizon) from each of the last patches."""
    missing = -series.shape[1] % inner.config.patch_length
    padding = functional.pad(torch.zeros_like(series), (missing, 0), value=1)
    states = inner.decoder(
        past_values=functional.pad(series, (missing, 0)), past_values_padding=padding, freq=classes[:, None]
    )
    outputs = inner.horizon_ff_layer(states.last_hidden_state[:, -origins:])
    quantiles = outputs.unflatten(-1, (inner.config.horizon_length, -1))[..., 1:].mT  # The first is the mean.
    return quantiles * states.scale[:, None, None, None] + states.loc[:, None, None, None]
