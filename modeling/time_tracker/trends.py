"""Straight and exponential trends, fitted by weighted least squares at each origin."""

import torch
from torch import Tensor
from torch.nn import functional

from modeling.layers.constants import constant
from modeling.time_tracker.evidence import Evidence, Widths
from modeling.time_tracker.levels import fit_lines
from modeling.time_tracker.patches import Patches

SPANS = (4.0, 14.0, 50.0)  # In steps, over which weights fall by e.
FITTED_POINTS = 160
FEWEST_BESIDE_ZEROS = 5
CURVES = 2 * len(SPANS)
TREND_WIDTHS = Widths(facts=4 * CURVES + 5, step_facts=0, moves=0, forecasts=CURVES)
_FAR = 1e3  # In deviations. With zero this far off, an exponential is as good as straight.


def fit_trends(patches: Patches, steps: Tensor) -> Evidence:
    """Each curve's forecast of `steps` (origins, steps) after each of the last tokens.

    A curve runs on through missing values, which a recent level would not. It is exponential only for a
    series that keeps its sign, but for the zeros before a launch or of a rare outage.
    """
    origins = len(steps)
    mean, scale = patches.mean[:, -origins:, None], patches.divisor[:, -origins:, None]
    values, observed = (_latest(each, origins) for each in (patches.values, patches.observed))
    values = (values - mean) / scale * observed
    is_constant = patches.scale[:, -origins:, None] == 0
    height = (((patches.origin / patches.unit).float()[..., None] + mean) / scale).clamp(-_FAR, _FAR)
    height = torch.where(is_constant, height.sign(), height)  # Its unit would tell of later values.
    fitted, keeps_sign = _above_zero((values + height) * height.sign(), observed)
    height, fitted = torch.where(keeps_sign, height, _FAR), torch.where(keeps_sign, fitted, observed)
    logs = height * (values / height).clamp(min=-0.9999).log1p() * fitted

    time = torch.arange(1 - FITTED_POINTS, 1, device=values.device).float()[:, None]
    weights = (time / constant(SPANS, time)).clamp(min=-25).exp()
    powers = torch.cat([weights, weights * time, weights * time.square()], -1)
    # From here on, tensors are (series, origins, straight or exponential, spans).
    count, times, squares = (torch.stack([observed, fitted], 2) @ powers).chunk(3, -1)
    both = torch.stack([values, logs], 2)
    total, cross, _ = (both @ powers).chunk(3, -1)
    middle, slope = fit_lines(count, times, squares, total, cross)
    count = count + 1e-20
    center = times / count
    spread = (squares / count - center.square()).clamp(min=0)
    variance = both.square() @ weights / count - middle.square() - slope.square() * spread
    start = middle - slope * center

    ahead = steps.float()[:, None]
    straight, growth = (start[..., None] + slope[..., None] * ahead[:, None]).unbind(2)
    curved = height[..., None] * ((growth / height[..., None]).clamp(max=10).exp() - 1)
    # An error or a slope in logarithms is this much in the series' own units.
    gain = torch.stack([torch.ones_like(middle[:, :, 1]), (start[:, :, 1] / height).clamp(-10, 5).exp()], 2)
    now = torch.stack([start[:, :, 0], height * (gain[:, :, 1] - 1)], 2).flatten(2)
    error = ((variance.clamp(min=0) + 1e-6).sqrt() * gain).flatten(2)
    reach = (slope * gain * constant(SPANS, time)).flatten(2)

    age = ((1 - time[:, 0]) * observed + 1e3 * (1 - observed)).amin(-1, keepdim=True)
    facts = [
        (error / error[..., 1:2]).log(),
        keeps_sign.float(),
        (3 / height.abs().clamp(min=0.3)).tanh(),
        age.log() / 2,
        is_constant.float(),
        patches.count[:, -origins:, None].clamp(1, 4096).log() / 2 - 2,
    ]
    doubt = 3 + 1.5 * (ahead / constant(SPANS * 2, ahead)[:, None]).log1p()
    forecasts = torch.cat([straight, curved], 2)
    return Evidence(
        facts=torch.cat(facts, -1),
        sizes=torch.cat([now - middle[:, :, 0, :1], reach, error], -1),
        step_facts=forecasts[:, :, :0],
        moves=forecasts[:, :, :0],
        forecasts=forecasts,
        logits=-doubt.expand_as(forecasts),
    )


def _above_zero(sizes: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The points that an exponential is fitted to, and whether the others are a launch's or an outage's."""
    is_nil = observed * (sizes <= 1e-4)
    so_far = (sizes.abs() * observed).cumsum(-1)
    is_launched = observed * (so_far > 0.05 * so_far[..., -1:])
    early = (is_nil * (1 - is_launched)).cumsum(-1)
    fitted = (observed - is_nil) * (early == early[..., -1:])
    count, nils, launched, outages = (
        each.sum(-1, keepdim=True) for each in (fitted, is_nil, is_launched, is_nil * is_launched)
    )
    return fitted, (count >= torch.where(nils > 0, FEWEST_BESIDE_ZEROS, 1)) & (outages <= 1 + 0.03 * launched)


def _latest(patched: Tensor, origins: int) -> Tensor:
    """(series, origins, FITTED_POINTS): the points up to the end of each of the last tokens."""
    tokens, patch = patched.shape[1:]
    ends = patch * (tokens - origins + 1 + torch.arange(origins, device=patched.device))
    positions = ends[:, None] + torch.arange(FITTED_POINTS, device=patched.device)
    return functional.pad(patched.flatten(1), (FITTED_POINTS, 0))[:, positions]
