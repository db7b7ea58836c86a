"""Find at each origin the neighbour whose past best foretold the target, and follow it."""

import torch
from torch import Tensor

from modeling.time_tracker.evidence import UNUSABLE, Evidence, Widths
from modeling.time_tracker.groups import LONGEST_LEAD, Group
from modeling.time_tracker.prewhitening import pick, trailing_means

LEAD_WIDTHS = Widths(facts=5, step_facts=2, moves=2, forecasts=2)
LEVEL_DOUBLINGS = 5


def follow_leads(group: Group, steps: Tensor) -> Evidence:
    """The steps that the best leader has already taken."""
    origins = len(steps)
    _, correlations, ratios, counts = (each[:, -origins:] for each in group.correlated)
    lags = correlations.shape[-1]
    best = (correlations.abs() * counts[..., None].sqrt()).flatten(2).argmax(-1, keepdim=True)
    leader, lag = best // lags, best % lags + 1
    count = counts.gather(-1, leader)
    pairs = (count - lag).clamp(min=0)
    correlation = correlations.flatten(2).gather(-1, best) * (pairs > 4)
    # The sums of squares are over all points, and the products over fewer.
    whole = (correlation * count / pairs.clamp(min=1).maximum(count / 2)).clamp(-1, 1)
    mean, scale = group.units(origins)
    slope = (whole * ratios.gather(-1, leader))[..., None] / scale
    evidence = correlation.abs() * count.sqrt() / (1.001 - correlation.square()).sqrt()

    read = origins * group.target.length + LONGEST_LEAD + 2**LEVEL_DOUBLINGS
    tables = group.values, group.observed, group.whitened.rest, group.whitened.has_rest
    values, observed, rests, has_rests = (each[:, -read:] for each in tables)
    levels = trailing_means(values, observed, 1, LEVEL_DOUBLINGS)
    table = torch.stack([values, observed, *levels, rests, has_rests], -1)
    ends, width = group.ends(origins)[:, None] - group.values.shape[1] + table.shape[1], table.shape[2]

    # From here on, tensors are (series, origins, n, steps).
    def of_leader(positions: Tensor) -> tuple[Tensor, ...]:
        return pick(table.flatten(1, 2), positions * width + 1 + leader).mT.split([1] * 6, 2)

    value, is_seen, _, _, rest, has_rest = of_leader(ends + (steps - lag).clamp(max=0))
    start, has_start, level, has_level, start_rest, has_start_rest = of_leader(ends - lag)
    own, has_own, own_level, has_own_level, _, _ = table[:, :, 0][:, ends].mT.split([1] * 6, 2)
    is_found = correlation != 0
    is_covered = ((steps <= lag) & is_found)[:, :, None] * is_seen
    changes = slope * torch.cat([value - start, value - level], 2)
    is_usable = is_covered * torch.cat([has_start * has_own, has_level * has_own_level], 2) > 0
    surprise = slope * (rest - start_rest) * has_rest * has_start_rest
    facts = [correlation.abs(), whole.abs(), evidence.log1p() - 1.5, (evidence - 4).tanh(), lag.log() / 3]
    return Evidence(
        facts=torch.cat(facts, -1) * is_found,
        sizes=correlation[..., :0],
        step_facts=torch.cat([is_covered, is_covered * correlation.abs()[..., None]], 2),
        moves=torch.cat([surprise, changes[:, :, :1] * is_seen * has_start], 2).clamp(-30, 30),
        forecasts=(torch.cat([own, own_level], 2) - mean) / scale + changes,
        logits=torch.where(is_usable, (8 * whole.abs() * (evidence / 8).tanh() - 6)[..., None], UNUSABLE),
    )
