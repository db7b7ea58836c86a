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
FEWEST_SINCE_LAUNCH = 5
CURVES = 2 * len(SPANS)
TREND_WIDTHS = Widths(facts=4 * CURVES + 5, step_facts=0, moves=0, forecasts=CURVES)
_FAR = 1e3  # In deviations. With zero this far off, an exponential is as good as straight.


def fit_trends(patches: Patches, steps: Tensor) -> Evidence:
    """Each curve's forecast of `steps` (origins, steps) after each of the last tokens.

    A curve runs on through missing values, which a recent level would not. It is exponential only for a
    series that has kept its sign, from its start or from its launch.
    """
    origins = len(steps)
    mean, scale = patches.mean[:, -origins:, None], patches.divisor[:, -origins:, None]
    values, observed = (_latest(each, origins) for each in (patches.values, patches.observed))
    values = (values - mean) / scale * observed
    is_constant = patches.scale[:, -origins:, None] == 0
    height = (((patches.origin / patches.unit).float()[..., None] + mean) / scale).clamp(-_FAR, _FAR)
    height = torch.where(is_constant, height.sign(), height)  # Its unit would tell of later values.
    launched, keeps_sign = _since_launch((values + height) * height.sign(), observed)
    height, launched = torch.where(keeps_sign, height, _FAR), torch.where(keeps_sign, launched, observed)
    logs = height * (values / height).clamp(min=-0.9999).log1p() * launched

    time = torch.arange(1 - FITTED_POINTS, 1, device=values.device).float()[:, None]
    weights = (time / constant(SPANS, time)).clamp(min=-25).exp()
    powers = torch.cat([weights, weights * time, weights * time.square()], -1)
    # From here on, tensors are (series, origins, straight or exponential, spans).
    count, times, squares = (torch.stack([observed, launched], 2) @ powers).chunk(3, -1)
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


def _since_launch(sizes: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The observed points after the last at or below zero, and whether what came before them is slight."""
    is_nil = observed * (sizes <= 1e-4)
    nils = is_nil.cumsum(-1)
    launched = (observed - is_nil) * (nils == nils[..., -1:])
    since, whole = ((sizes.abs() * each).sum(-1, keepdim=True) for each in (launched, observed))
    is_long = (launched.sum(-1, keepdim=True) >= FEWEST_SINCE_LAUNCH) | (nils[..., -1:] == 0)
    return launched, is_long & (since > 0.95 * whole)


def _latest(patched: Tensor, origins: int) -> Tensor:
    """(series, origins, FITTED_POINTS): the points up to the end of each of the last tokens."""
    tokens, patch = patched.shape[1:]
    ends = patch * (tokens - origins + 1 + torch.arange(origins, device=patched.device))
    positions = ends[:, None] + torch.arange(FITTED_POINTS, device=patched.device)
    return functional.pad(patched.flatten(1), (FITTED_POINTS, 0))[:, positions]
