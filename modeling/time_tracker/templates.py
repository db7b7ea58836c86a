"""Templates: simple forecasts made of what stood at the same phase in earlier cycles, with no weights.

A small network learns slowly to copy a sharp shape from far back. Here the copying is done for it, and the
head only has to blend the copies. Each forecast origin sees nothing after itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from modeling.time_tracker.patches import Patches, widest_float
from modeling.time_tracker.periods import SLOTS, Periods, find_periods

CYCLES = 16
NEAR_CYCLES = 6  # For the costlier statistics.
FADES = (1e-3, 0.7, 0.97)  # A cycle's weight over the next one's, in the last, recent and lasting means.
KINDS = ("last", "recent", "lasting", "robust", "smooth", "unleveled", "scaled")
TEMPLATES = len(KINDS) * SLOTS + 1  # The last is flat.
RECENT_POINTS = SPREAD_POINTS = 16  # The templates are judged on the latest points, and on some before them.
LOOKS = 8  # In training, periods are sought this many times along a window, and not at every origin.


@dataclass
class Templates:
    """In each origin's units. The points are the judged ones, latest first, and then the steps ahead."""

    shapes: Tensor  # (series, origins, points, TEMPLATES), each forecast less its level
    levels: Tensor  # (series, origins, judged + 1, SLOTS), the mean of the period before a point, then now
    scatter: Tensor  # (series, origins, steps, SLOTS), the deviation among cycles
    extremes: Tensor  # (series, origins, steps, 2 * SLOTS), of the near cycles
    values: Tensor  # (series, origins, judged)
    observed: Tensor
    ages: Tensor  # Steps before the origin's last point.
    usable: Tensor  # (series, origins, SLOTS)
    facts: Tensor  # (series, origins, SLOTS * FACTS_PER_SLOT)


def by_template(by_slot: Tensor) -> Tensor:
    """Repeat (..., SLOTS) for each kind. The flat template takes the short period's."""
    return torch.cat([*[by_slot] * len(KINDS), by_slot[..., :1]], -1)


def look_for_periods(patches: Patches, origins: int, calendar: Tensor) -> Periods:
    """At the first of the last `origins` tokens, and at a few of the others."""
    ends, _ = _origins(patches, origins)
    values, observed = patches.values.flatten(1), patches.observed.flatten(1)
    return find_periods(values, observed, ends[:: _look_stride(patches, origins)], calendar)


def recall_templates(patches: Patches, steps: Tensor, periods: Periods, floor: Tensor) -> Templates:
    """The last len(steps) tokens are the origins. `steps` (origins, steps) count from 1.

    `floor` (series, origins) is the lowest value so far, which a multiplied season grows from.
    """
    origins, device = len(steps), steps.device
    ends, look = _origins(patches, origins)

    # From here on a position counts from 1, and position 0 is a gap.
    values, observed = (
        functional.pad(each.flatten(1), (1, 0)) for each in (patches.values, patches.observed)
    )
    means = _TrailingMeans(values, observed)
    whole = periods.lengths.round().long()
    smoothing = torch.where(periods.strides > 1, periods.strides.round().long(), whole // 24 * 2 + 3)
    smoothing = torch.minimum(smoothing, whole)
    levels, has_level = means.over(whole, whole_at_first=True)
    deviations = (values[:, None, None] - levels) * observed[:, None, None]
    smoothed = (means.over(smoothing)[0] - levels) * observed[:, None, None]
    tables = (look[:, None] * SLOTS + torch.arange(SLOTS, device=device))[..., None] * values.shape[1]

    # Tensors are (series, origins, SLOTS, points), with cycles second where they have them.
    length, snap = periods.lengths[:, look, :, None], periods.strides[:, look, :, None]
    mean, scale = (each[:, -origins:, None, None] for each in (patches.mean, patches.divisor))
    ends = ends[:, None, None]
    ages = _ages_to_judge(length[:, :, 1], patches.count[:, -origins:, None])
    judged = (ends - ages[:, :, None]).clamp(min=0)
    offsets = torch.cat([-ages, steps.expand(len(ages), -1, -1)], -1)[:, :, None]

    def same_phase(offsets: Tensor, cycles: int) -> Tensor:
        def lag(count: Tensor) -> Tensor:
            return ((count * length / snap).round() * snap).round().long()

        first = lag(torch.ones_like(length))
        folded = torch.where(offsets > first, offsets - lag(((offsets - 0.5) / length).floor()), offsets)
        folded = torch.where(folded > first, folded - first, folded)
        counts = torch.arange(1, cycles + 1, device=device)[:, None, None, None, None]
        return ((ends + torch.minimum(folded, first))[:, None] - lag(counts).movedim(0, 1)).clamp_(min=0)

    at = same_phase(offsets, CYCLES)
    present, raw, shape = _pick(observed, at), _pick(values, at), _pick(deviations, at + tables)
    fades = torch.tensor(FADES, device=device)[:, None] ** torch.arange(CYCLES, device=device)
    fades = fades.clamp(min=1e-12)
    weights = _weigh(fades, present) + 1e-20
    last, recent, lasting = (_weigh(fades, shape) / weights / scale[:, None]).unbind(1)
    raw_means = (_weigh(fades[1:], raw) / weights[:, 1:] - mean[:, None]) / scale[:, None]

    before = torch.cat([(judged - 1).clamp(min=0), ends.expand(len(ages), -1, 1, 1)], -1) + tables
    level = (_pick(levels, before) - mean) / scale * _pick(has_level, before)
    level_at = torch.cat([level[..., :-1], level[..., -1:].expand(-1, -1, -1, steps.shape[1])], -1)
    has_cycle = weights[:, 2] > 1e-6
    raw_recent, raw_lasting = torch.where(has_cycle[:, None], raw_means, level_at[:, None]).unbind(1)
    floor = floor[..., None, None]
    growth = ((level_at - floor).clamp(min=0) + 0.02) / ((raw_lasting - lasting - floor).clamp(min=0) + 0.02)
    scaled = floor + (raw_lasting - floor) * growth.clamp(max=4)

    # One step of reweighting takes a mean most of the way to the median.
    near, near_present = shape[:, :NEAR_CYCLES] / scale[:, None], present[:, :NEAR_CYCLES]
    center = near.sum(1, keepdim=True) / near_present.sum(1, keepdim=True).clamp(min=1)
    trust = near_present / ((near - center).abs() + 0.05)
    robust = (near * trust).sum(1) / (trust.sum(1) + 1e-20)

    # A trailing mean is centred on a point half its width earlier.
    at = same_phase(offsets + smoothing[:, look, :, None] // 2, NEAR_CYCLES)
    smooth = _pick(smoothed, at + tables).sum(1) / _pick(observed, at).sum(1).clamp(min=1) / scale

    ahead = slice(ages.shape[-1], None)
    squares = _weigh(fades[2:], shape[..., ahead].square())[:, 0] / weights[:, 2, ..., ahead] / scale.square()
    scatter = ((squares - lasting[..., ahead].square()).clamp(min=0) + 1e-4).sqrt()
    samples = (raw[:, :NEAR_CYCLES, ..., ahead] - mean[:, None]) / scale[:, None]
    samples = torch.where(near_present[..., ahead] > 0, samples, raw_recent[:, None, ..., ahead])

    kinds = [last, recent, lasting, robust, smooth, raw_recent - level_at, scaled - level_at]
    seen = _pick(observed, judged)
    return Templates(
        shapes=torch.cat([*kinds, torch.zeros_like(last[:, :, :1])], 2).mT,
        levels=level.mT,
        scatter=scatter.mT,
        extremes=torch.cat([samples.amin(1), samples.amax(1)], 2).mT,
        values=((_pick(values, judged) - mean) / scale * seen)[:, :, 0],
        observed=seen[:, :, 0],
        ages=ages.float(),
        usable=length[..., 0] > 1,
        facts=periods.facts[:, look].flatten(2),
    )


class _TrailingMeans:
    def __init__(self, values: Tensor, observed: Tensor) -> None:
        self.totals = values.cumsum(1, dtype=widest_float(values.device))
        self.counts = observed.cumsum(1)
        self.start = observed.argmax(1)[:, None, None, None] - 1

    def over(self, widths: Tensor, whole_at_first: bool = False) -> tuple[Tensor, Tensor]:
        """The means (series, looks, SLOTS, positions) of `widths` points, and whether each held a value.

        With `whole_at_first`, the points of the first cycle all take that cycle's mean.
        """
        widths, last = widths[..., None], self.totals.shape[1] - 1
        stop = torch.arange(last + 1, device=widths.device)
        totals, counts = self.totals[:, None, None], self.counts[:, None, None]
        if whole_at_first:
            first_stop = (self.start + widths).clamp(max=last)
            totals = torch.where(stop < first_stop, _pick(self.totals, first_stop), totals)
            counts = torch.where(stop < first_stop, _pick(self.counts, first_stop), counts)
        start = (stop - widths).clamp_(min=0)
        counts = counts - _pick(self.counts, start)
        return (totals - _pick(self.totals, start)).float() / counts.clamp(min=1), counts.clamp(max=1)


def _look_stride(patches: Patches, origins: int) -> int:
    return 1 if origins == 1 else -(-patches.values.shape[1] // LOOKS)


def _origins(patches: Patches, origins: int) -> tuple[Tensor, Tensor]:
    """For each of the last tokens, the points up to its end, and the latest look that saw no more."""
    tokens, patch = patches.values.shape[1:]
    index = torch.arange(origins, device=patches.values.device)
    return patch * (tokens - origins + 1 + index), index // _look_stride(patches, origins)


def _ages_to_judge(long_period: Tensor, count: Tensor) -> Tensor:
    """The latest points, then others over about one long period, unevenly so that no cycle keeps in step."""
    index = torch.arange(SPREAD_POINTS, device=count.device)
    reach = torch.minimum(long_period.clamp(min=64), 0.6 * (count - RECENT_POINTS)).clamp(min=SPREAD_POINTS)
    spread = RECENT_POINTS + ((index + index * 0.618 % 1) * reach / SPREAD_POINTS).long()
    return torch.cat(
        [torch.arange(RECENT_POINTS, device=count.device).expand(*count.shape[:2], -1), spread], -1
    )


def _pick(table: Tensor, positions: Tensor) -> Tensor:
    return table.flatten(1).gather(1, positions.flatten(1)).view(positions.shape)


def _weigh(weights: Tensor, cycles: Tensor) -> Tensor:
    """Sum (series, cycles, ...) with each row of `weights`."""
    return (weights @ cycles.flatten(2)).unflatten(2, cycles.shape[2:])
