"""How the step head takes in what a closed form has found: a trend curve, a lead or a regression."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.time_tracker.configuration import TimeTrackerConfig

UNUSABLE = -1e4
FURTHEST_FORECAST = 100.0  # In deviations of the series.


@dataclass
class Evidence:
    """In each origin's units. What is not there is zero, and a forecast that is not there is `UNUSABLE`."""

    facts: Tensor  # (series, origins, n), free of units
    sizes: Tensor  # (series, origins, n), which the head reads against its own recent errors
    step_facts: Tensor  # (series, origins, n, steps)
    moves: Tensor  # (series, origins, n, steps), of which any multiple may be added to the median
    forecasts: Tensor  # (series, origins, n, steps), which may take the median's place
    logits: Tensor  # Like `forecasts`: how far each is trusted before any training.


class Widths(NamedTuple):
    """The `n` of one kind of `Evidence`. `facts` counts the sizes too."""

    facts: int
    step_facts: int
    moves: int
    forecasts: int


def squash(values: Tensor) -> Tensor:
    """Linear near zero and a square root far out: like asinh, at a fraction of its cost."""
    return values * (1 + values.abs()).rsqrt()


def read_out(layer: nn.Module, state: Tensor) -> Tensor:
    """From (series, origins, steps, width) to (series, origins, n, steps)."""
    return layer(state).mT.contiguous().float()


def weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """Over the `n` of (series, origins, n, steps). A matrix product would round to half precision."""
    return (values * weights).sum(2, keepdim=True)


def shares_or_none(logits: Tensor) -> Tensor:
    """A softmax over the `n` of (series, origins, n, steps), with one more choice that takes none of them."""
    return functional.pad(logits, (0, 0, 0, 1)).softmax(2)[:, :, :-1]


def _bounded(values: Tensor) -> Tensor:
    """A trend that is followed far out can lie millions of errors away."""
    return squash(values.clamp(-50, 50))


class EvidenceGate(nn.Module):
    """The head's weights for one kind of evidence. No input has a bias, so no evidence changes nothing."""

    def __init__(self, config: TimeTrackerConfig, widths: Widths) -> None:
        super().__init__()
        facts, step_facts, moves, forecasts = widths
        self.widths = [moves, forecasts]
        self.inform = nn.Linear(facts, config.head_size, bias=False)
        self.step_in = nn.Linear(step_facts + moves + forecasts, config.step_size, bias=False)
        self.readout = nn.Linear(config.step_size, moves + forecasts)

    def read_origins(self, evidence: Evidence, unit: Tensor) -> Tensor:
        features = torch.cat([evidence.facts, _bounded(evidence.sizes / unit)], -1)
        return self.inform(features.to(self.readout.bias.dtype))

    def read_steps(self, evidence: Evidence, blend: Tensor, unit: Tensor) -> Tensor:
        gaps = (evidence.forecasts - blend) * (evidence.logits > UNUSABLE / 2)
        features = torch.cat([evidence.step_facts, _bounded(torch.cat([evidence.moves, gaps], 2) / unit)], 2)
        return self.step_in(features.to(self.readout.bias.dtype).mT)

    def revise(self, median: Tensor, evidence: Evidence, state: Tensor) -> Tensor:
        """`median` (series, origins, 1, steps), moved, and then blended with the evidence's forecasts."""
        weights, logits = read_out(self.readout, state).split(self.widths, 2)
        moved = median + weighted_sum(evidence.moves, weights)
        forecasts = evidence.forecasts.clamp(-FURTHEST_FORECAST, FURTHEST_FORECAST)
        return moved + weighted_sum(forecasts - moved, shares_or_none(2 * logits + evidence.logits))
