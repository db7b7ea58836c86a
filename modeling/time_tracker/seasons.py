"""Seasonal memory: simple forecasts that repeat the last cycles, and how well each has done so far.

A small network learns slowly to copy a sharp shape from a few hundred steps back. Here the copying is done
for it, causally and with no weights, and the head only has to blend the copies.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from modeling.time_tracker.patches import RECENT_TOKENS, Patches, fading_sum, widest_float

CYCLES = (1, 4, 16)  # How many cycles each of a period's templates averages.
FIRST_CYCLE_WEIGHT = 0.1  # It has no cycle before it to measure the trend by.
ERROR_FLOOR = 0.01  # In deviations of the series: smaller errors all count as exact.
FEATURES_PER_PERIOD = 2 * (len(CYCLES) + 1) + 2


@dataclass
class Seasons:
    """A template's forecast is its level plus the last cycle of its profile, repeated."""

    periods: Tensor  # (templates,)
    profiles: Tensor  # (templates, time, series): with the series last, a look-up copies whole rows
    levels: Tensor  # (series, tokens, templates); this and the rest are in each token's units
    misses: Tensor  # (series, tokens, templates), the error at the token's last point
    log_errors: Tensor  # (series, tokens, templates)
    skill: Tensor  # (series, tokens, templates), log error of the level alone over the template's
    usable: Tensor  # (series, tokens, templates), whether a whole cycle has been seen
    features: Tensor  # (series, tokens, FEATURES_PER_PERIOD * periods)

    def shapes(self, ends: Tensor, steps: Tensor) -> Tensor:
        """The profiles at `steps` (tokens, patches, patch) past `ends`, as (*steps, templates, series)."""
        templates, length, _ = self.profiles.shape
        phases = (steps[..., None].int() % self.periods).long()
        time = (ends[:, None, None, None] - self.periods + phases).clamp(min=0)
        rows = time + length * torch.arange(templates, device=time.device)
        return functional.embedding(rows, self.profiles.flatten(0, 1))


def delay(values: Tensor, steps: int) -> Tensor:
    return functional.pad(values, (steps, -steps)) if steps < values.shape[-1] else torch.zeros_like(values)


def cycle_averages(weighted: Tensor, weights: Tensor, period: int) -> Tensor:
    """Average (series, time) at each phase over the last CYCLES cycles: (series, len(CYCLES), time)."""
    sums, cycles, kept = torch.stack([weighted, weights]), 1, []
    for wanted in CYCLES:
        while cycles < wanted and cycles * period < weights.shape[-1]:
            sums, cycles = sums + delay(sums, cycles * period), 2 * cycles
        kept.append(sums)
    # Where a phase has a gap, the longer average shows through.
    averages = [torch.zeros_like(weights)]
    for total, weight in reversed(kept):
        averages.append(torch.add(total, averages[-1], alpha=1e-5) / (weight + 1e-5))
    return torch.stack(averages[:0:-1], 1)


def remember_seasons(patches: Patches, periods: Sequence[int]) -> Seasons | None:
    """Templates for those of the rising `periods` that fit in the series, or None if none does."""
    values, observed = patches.values.flatten(1), patches.observed.flatten(1)
    length, patch = values.shape[1], patches.values.shape[2]
    periods = [period for period in periods if period <= length]
    if not periods:
        return None
    first = observed.argmax(1, keepdim=True)
    age = (torch.arange(1, length + 1, device=values.device) - first).float()
    running = torch.stack([values, observed]).cumsum(-1, dtype=widest_float(values.device))
    ends = slice(patch - 1, None, patch)

    parts = []
    for period in periods:
        total, count = (running - delay(running, period)).float()
        level = total / count.clamp(min=1)
        settled = (age - (period - 1)).clamp(0, 1)
        level = torch.lerp(level.gather(1, (first + period - 1).clamp(max=length - 1)), level, settled)
        deviation = values - level
        weights = observed * settled.clamp(min=FIRST_CYCLE_WEIGHT)
        profiles = cycle_averages(deviation * weights, weights, period)
        judged = observed * delay(settled, 1)
        miss = (deviation[:, None] - delay(profiles, period)) * judged[:, None]
        sums = [
            each.unflatten(-1, (-1, patch)).sum(-1) for each in (miss.abs(), deviation.abs() * judged, judged)
        ]
        usable = settled[:, ends] * count[:, ends].clamp(max=1)
        parts.append((profiles, miss[..., ends], *sums, level[:, ends], usable))
    profiles, misses, errors, flat_errors, judged, levels, usable = (
        torch.stack(part, 1) for part in zip(*parts, strict=True)
    )

    # From here on, tensors are (series, periods, templates of a period, tokens).
    errors, judged = torch.cat([flat_errors[:, :, None], errors], 2), judged[:, :, None]
    divisor, usable = patches.divisor[:, None, None], usable[:, :, None]
    evidence = fading_sum(judged, RECENT_TOKENS)
    lasting = _log_mean_error(fading_sum(errors, RECENT_TOKENS) / divisor, evidence)
    latest = _log_mean_error(errors / divisor, judged)
    levels = (levels[:, :, None] - patches.mean[:, None, None]) / divisor
    skill = lasting[:, :, :1] - lasting[:, :, 1:]
    trust = evidence / (evidence + patch)
    features = [lasting[:, :, :1] / 2, 2 * skill, (latest - lasting), levels.asinh(), trust]

    def by_token(each: Tensor) -> Tensor:
        return each.expand(-1, -1, len(CYCLES), -1).flatten(1, 2).mT.contiguous()

    return Seasons(
        periods=torch.tensor(periods, device=values.device).int().repeat_interleave(len(CYCLES)),
        profiles=profiles.flatten(1).T.contiguous().view(-1, length, len(values)),
        levels=by_token(levels),
        misses=by_token(misses / divisor),
        log_errors=by_token(lasting[:, :, 1:]),
        skill=by_token(skill),
        usable=by_token(usable > 0),
        features=(torch.cat(features, 2) * usable).flatten(1, 2).mT,
    )


def _log_mean_error(total: Tensor, count: Tensor) -> Tensor:
    """With no evidence, an error is taken to be one deviation."""
    return ((total + 0.1) / (count + 0.1) + ERROR_FLOOR).log()
