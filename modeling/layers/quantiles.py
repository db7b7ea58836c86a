"""Quantiles that cannot cross, and the loss that trains them."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor
from torch.nn import functional

from modeling.layers.constants import constant


def offsets_from_median(gaps: Tensor, levels: Sequence[float]) -> Tensor:
    """Turn unconstrained `gaps` (..., levels - 1) into rising offsets (..., levels), zero at the median."""
    ladder = functional.pad(functional.softplus(gaps).cumsum(-1), (1, 0))
    median = list(levels).index(0.5)
    return ladder - ladder[..., median : median + 1]


def mean_of_quantiles(quantiles: Tensor, levels: Sequence[float], dim: int = -1) -> Tensor:
    """By the trapezoid rule along the negative `dim`, which stays. The tails count as the outer quantiles."""
    edges = [0.0, *((low + high) / 2 for low, high in pairwise(levels)), 1.0]
    masses = constant([high - low for low, high in pairwise(edges)], quantiles)
    return (quantiles * masses.view(-1, *[1] * (-1 - dim))).sum(dim, keepdim=True)


def pinball_loss(shortfall: Tensor, levels: Sequence[float], dim: int = -1) -> Tensor:
    """Twice the pinball loss of target minus quantile, averaged over the levels along `dim`."""
    shape = [1] * shortfall.ndim
    shape[dim] = -1
    tilt = constant([2 * level - 1 for level in levels], shortfall)
    slope = shortfall.detach().sign() + tilt.view(shape)
    return (slope * shortfall).sum(dim) / len(levels)
