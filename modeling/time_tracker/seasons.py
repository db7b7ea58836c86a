"""Seasonal memory: simple forecasts that repeat the last cycles, and how well each has done so far.

A small network learns slowly to copy a sharp shape from a few hundred steps back. Here the copying is done
for it, causally and with no weights, and the head only has to blend the copies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from modeling.layers.constants import constant
from modeling.time_tracker.patches import RECENT_TOKENS, Patches, fading_sum, widest_float

CYCLES = (1, 4, 16)  # How many cycles each of a period's templates averages.
FIRST_CYCLE_WEIGHT = 0.1  # It has no cycle before it to measure the trend by.
ERROR_FLOOR = 0.01  # In deviations of the series: smaller errors all count as exact.
CPU_CACHE_FLOATS = 2**18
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

    def blend(self, shares: Tensor, ahead: Tensor, patch: int) -> Tensor:
        """Mix the profiles by `shares` (series, tokens, patches, templates) over the patches `ahead`.

        The tokens are the last ones. Returns (series, tokens, patches, patch).
        """
        templates, length, series = self.profiles.shape
        counting = partial(torch.arange, device=ahead.device, dtype=torch.int32)
        ends = length - patch * counting(len(ahead) - 1, -1, -1)
        steps = ahead.int()[..., None] * patch + counting(patch)
        times = (ends[:, None, None, None] - self.periods + steps[..., None] % self.periods).clamp(min=0)
        rows = (times + length * counting(templates)).flatten(0, 1)
        weights = transposed(shares.flatten(1)).view(-1, 1, templates, series)
        pieces = [(weights, rows)]
        if shares.is_cpu and not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            size = max(CPU_CACHE_FLOATS // (patch * templates * series), 1)
            pieces = list(zip(weights.split(size), rows.split(size), strict=True))
        table = self.profiles.flatten(0, 1)
        parts = [(weight * functional.embedding(row, table)).sum(-2) for weight, row in pieces]
        return transposed(torch.cat(parts).view(-1, series)).view(*shares.shape[:3], patch)


@torch.compiler.disable  # The compiler would skip the copy, and lose the layout that it is made for.
def transposed(matrix: Tensor) -> Tensor:
    return matrix.T.contiguous()


def fits(delay: int, length: int) -> bool:
    """A longer delay adds only zeros, and is skipped. A trace must serve every length, and skips none."""
    return torch.jit.is_tracing() or delay < length


def delays_of(values: Tensor, most: int) -> Callable[[int], Tensor]:
    """A function that gives (time, series) up to `most` steps later, zeros before, without copying."""
    padded = functional.pad(values, (0, 0, most, 0))
    return lambda steps: padded[most - steps : -steps or None]


def add_delayed(values: Tensor, earlier: Tensor, steps: int, factor: float = 1) -> Tensor:
    """Add `earlier` (..., time, series), `steps` later, to `values` in place."""
    if torch.jit.is_tracing():  # A trace loses what is written through a view.
        delayed = torch.cat([torch.zeros_like(earlier[..., :steps, :]), earlier[..., :-steps, :]], -2)
        return values.add(delayed, alpha=factor)
    values[..., steps:, :].add_(earlier[..., :-steps, :], alpha=factor)
    return values


def cycle_averages(weighted: Tensor, weights: Tensor, period: int) -> Tensor:
    """Average (time, series) at each phase over the last CYCLES cycles: (len(CYCLES), time, series)."""
    sums, cycles, kept = torch.stack([weighted, weights]), 1, []
    for wanted in CYCLES:
        while cycles < wanted and fits(cycles * period, len(weights)):
            sums, cycles = add_delayed(sums.clone(), sums, cycles * period), 2 * cycles
        kept.append(sums)
    # Where a phase has a gap, the longer average shows through.
    averages = [torch.zeros_like(weights)]
    for total, weight in reversed(kept):
        averages.append(torch.add(total, averages[-1], alpha=1e-5) / (weight + 1e-5))
    return torch.stack(averages[:0:-1])


def remember_seasons(patches: Patches, periods: Sequence[int]) -> Seasons | None:
    """Templates for those of the rising `periods` that fit in the series, or None if none does."""
    # With time first, a delay moves whole rows.
    values, observed = (transposed(each.flatten(1)) for each in (patches.values, patches.observed))
    length, patch = values.shape[0], patches.length
    periods = [period for period in periods if fits(period - 1, length)]
    if not periods:
        return None
    first = patches.observed.flatten(1).argmax(1)[None]
    started = delays_of(observed.cumsum(0).clamp(max=1), periods[-1])
    totals = delays_of(values.cumsum(0, dtype=widest_float(values.device)), periods[-1])
    counts = delays_of(observed.cumsum(0), periods[-1])
    ends = slice(patch - 1, None, patch)

    profiles, parts = [], []
    for period in periods:
        count = counts(0) - counts(period)
        level = (totals(0) - totals(period)).float() / count.clamp(min=1)
        settled = started(period - 1)
        level = torch.lerp(level.gather(0, (first + period - 1).clamp(max=length - 1)), level, settled)
        deviation = values - level
        weights = observed * settled.clamp(min=FIRST_CYCLE_WEIGHT)
        profiles.append(cycle_averages(deviation * weights, weights, period))
        judged = observed * started(period)
        miss = add_delayed(deviation.repeat(len(CYCLES), 1, 1), profiles[-1], period, -1) * judged
        pointwise = (miss.abs(), deviation.abs() * judged, judged)
        sums = [each.unflatten(-2, (-1, patch)).sum(-2) for each in pointwise]
        parts.append((miss[:, ends], *sums, level[ends], settled[ends] * count[ends].clamp(max=1)))
    misses, errors, flat_errors, judged, levels, usable = (
        torch.stack(part).movedim(-1, 0).contiguous() for part in zip(*parts, strict=True)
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
        periods=constant([each for each in periods for _ in CYCLES], values).int(),
        profiles=torch.cat(profiles),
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
