"""Where a series has stood and where it is heading, over several spans of its past."""

from dataclasses import dataclass

import torch
from torch import Tensor

from modeling.layers.constants import constant
from modeling.time_tracker.extremes import bounds_among
from modeling.time_tracker.patches import Patches, widest_float

LONG_SPANS = (1.0, 4.0, 1e6)  # In tokens, over which weights fall by e.
ROUNDING = 1e-6  # Of a series' range: a few steps of float32.


@dataclass
class History:
    """(series, origins, n), in each origin's units."""

    means: Tensor  # One for each of LONG_SPANS.
    slopes: Tensor
    bounds: Tensor  # The lowest and highest value so far.
    at_bounds: Tensor  # The share of late values that stood there.
    firmness: Tensor  # 0 for a record, which rounded values may well touch twice, and near 1 for a floor.


def fit_lines(
    count: Tensor, time: Tensor, squares: Tensor, total: Tensor, cross: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and the least-squares slope, from weighted sums of 1, t, t², x and tx."""
    count = count + 1e-20
    center, mean = time / count, total / count
    return mean, (cross / count - center * mean) / ((squares / count - center.square()).clamp(min=0) + 1e-2)


def summarize_history(patches: Patches, origins: int) -> History:
    """For each of the last `origins` tokens, from the patches up to it."""
    tokens, patch = patches.values.shape[1:]
    device, wide = patches.values.device, widest_float(patches.values.device)
    token = torch.arange(tokens, device=device)
    age = token[-origins:, None] - token
    spans = constant(LONG_SPANS, patches.values)[:, None, None]
    fades = torch.where(age >= 0, (-(age / spans).clamp(0, 30)).exp(), 0)

    time = (patch * (token[:, None] - tokens) + torch.arange(patch, device=device)).to(wide)
    values, observed = patches.values.to(wide), patches.observed.to(wide)
    sums = torch.stack(
        [each.sum(-1) for each in (observed, observed * time, observed * time**2, values, values * time)]
    )
    # ONNX Runtime 1.24 would fuse a transpose just before this product, into what it has only for float32.
    faded = sums @ fades.permute(2, 0, 1).flatten(1).to(wide)
    means, slopes = fit_lines(*faded.unflatten(-1, (-1, origins)).mT)

    mean, scale = patches.mean[:, -origins:, None], patches.divisor[:, -origins:, None]
    # The highest value is the lowest of the negated series.
    signed = torch.where(patches.observed > 0, torch.stack([patches.values, -patches.values]), 4.0)
    lowest = signed.amin(-1)
    so_far = torch.where(age >= 0, lowest[:, :, None], 4.0).amin(-1)
    ties = ((signed == lowest[..., None]) * patches.observed).sum(-1)
    touches = (lowest[:, :, None] == so_far[..., None]) * ties[:, :, None] * (age >= 0)
    at_bounds = (touches * fades[1]).sum(-1) / (patches.observed.sum(-1) @ fades[1].T + 1e-20)
    bounds = torch.stack([so_far[0], -so_far[1]], -1)
    is_live = patches.count[:, -origins:, None] > 0
    return History(
        means=(means.float() - mean) / scale,
        slopes=slopes.float() / scale,
        bounds=(bounds - mean) / scale * is_live,
        at_bounds=at_bounds.movedim(0, -1),
        firmness=(1 - 1 / (touches.sum(-1) - 1).clamp(min=1).square()).movedim(0, -1),
    )


def snap_to_bounds(quantiles: Tensor, series: Tensor) -> Tensor:
    """Give (series, steps, levels) the past's lowest or highest value, where only rounding parts them.

    An interval that began at 1e-8 would miss every zero.
    """
    series = series.to(quantiles.dtype)[:, None]
    low, high = bounds_among(series, series.isfinite())
    for bound in (low, high):
        quantiles = torch.where((quantiles - bound).abs() < ROUNDING * (high - low), bound, quantiles)
    return quantiles
