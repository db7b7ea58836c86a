"""The part of the fusor that learns: one linear layer and a softmax, from meta-features to weights."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.base import TrainingOutput
from modeling.fusor.features import FEATURE_NAMES

FEATURE_LIMIT = 3.0  # In deviations. Data unlike any that it has seen must not drive a weight to 1.


class FusorGate(nn.Module):
    """Starts as the plain mean. A feature whose `gain` is 0 is ignored."""

    center: Tensor
    gain: Tensor

    def __init__(self, members: int, huber_delta: float = 1.0, penalty: float = 0.0) -> None:
        super().__init__()
        self.huber_delta, self.penalty = huber_delta, penalty
        self.weight = nn.Parameter(torch.zeros(members, len(FEATURE_NAMES)))
        self.bias = nn.Parameter(torch.zeros(members))
        self.register_buffer("center", torch.zeros(len(FEATURE_NAMES)))
        self.register_buffer("gain", torch.ones(len(FEATURE_NAMES)))

    def standardize(self, features: Tensor) -> Tensor:
        return ((compress(features) - self.center) * self.gain).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)

    def weigh(self, features: Tensor, available: Tensor) -> Tensor:
        """From (batch, variates, features) to (batch, variates, members).

        The weights add up to 1 over the `available` (batch, members), or to 0 if none is.
        """
        logits = functional.linear(self.standardize(features).to(self.weight.dtype), self.weight, self.bias)
        return logits.float().masked_fill(~available[:, None], -1e30).softmax(-1) * available[:, None]

    def forward(
        self, features: Tensor, forecasts: Tensor, targets: Tensor, importance: Tensor | float = 1.0
    ) -> TrainingOutput:
        """The Huber loss of blending `forecasts` (batch, members, variates, horizon), NaN where dropped."""
        available = ~forecasts[:, :, 0, 0].isnan()
        fused = blend(self.weigh(features, available), forecasts)
        scored = targets.isfinite() & available.any(-1)[:, None, None]
        errors = functional.huber_loss(fused, targets.nan_to_num(), reduction="none", delta=self.huber_delta)
        losses = (errors * scored).sum((1, 2)) / scored.sum((1, 2)).clamp(min=1)
        return TrainingOutput((importance * losses).mean() + self.penalty * self.weight.square().sum())

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        return {}


def compress(features: Tensor) -> Tensor:
    """Linear near zero and logarithmic beyond, since rates of change and kurtosis have long tails."""
    return features.float().asinh()


def blend(weights: Tensor, forecasts: Tensor) -> Tensor:
    """Sum `forecasts` (batch, members, variates, time) by `weights` (batch, variates, members). NaN is 0."""
    return (weights.mT[..., None] * forecasts.nan_to_num()).sum(1)
