"""Templates: simple forecasts made of what stood at the same phase in earlier cycles, with no weights.

A small network learns slowly to copy a sharp shape from far back. Here the copying is done for it, and the
head only has to blend the copies. Each forecast origin sees nothing after itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from modeling.layers.constants import constant
from modeling.time_tracker.patches import Patches, widest_float
from modeling.time_tracker.periods import SLOTS, Periods, find_periods

CYCLES = 16
NEAR_CYCLES = 6  # For the costlier statistics.
FADES = (1e-3, 0.7, 0.97)  # A cycle's weight over the next one's, in the last, recent and lasting means.
KINDS = ("last", "recent", "lasting", "robust", "smooth", "unleveled", "scaled")
# Then a nested one (the long period's, plus the last short cycle's surprise) and a flat one.
TEMPLATES = len(KINDS) * SLOTS + 2
RECENT_POINTS = SPREAD_POINTS = 16  # The templates are judged on the latest points, and on some before them.
LOOKS = 6  # In training, periods are sought this many times along a window, and not at every origin.


@dataclass
class Templates:
    """In each origin's units. The points are the judged ones, latest first, and then the steps ahead."""

    shapes: Tensor  # (series, origins, TEMPLATES, points), each forecast less its level
    levels: Tensor  # (series, origins, SLOTS, judged + 1), the mean of the period before a point, then now
    scatter: Tensor  # (series, origins, SLOTS, steps), the deviation among cycles
    extremes: Tensor  # (series, origins, 2 * SLOTS, steps), of the near cycles
    values: Tensor  # (series, origins, judged)
    observed: Tensor
    ages: Tensor  # Steps before the origin's last point.
    usable: Tensor  # (series, origins, SLOTS), 1 or 0
    facts: Tensor  # (series, origins, SLOTS * FACTS_PER_SLOT)


def by_template(by_slot: Tensor) -> Tensor:
    """Repeat (series, origins, SLOTS, ...) for each kind, and for the nested and the flat template."""
    return torch.cat([*[by_slot] * len(KINDS), by_slot[:, :, 1:2], by_slot[:, :, :1]], 2)


def of_kind(templates: Tensor, kind: str) -> Tensor:
    return templates[:, :, SLOTS * KINDS.index(kind) : SLOTS * (KINDS.index(kind) + 1)]


def look_for_periods(patches: Patches, origins: int, calendar: Tensor) -> Periods:
    """At the first of the last `origins` tokens, and at a few of the others."""
    ends, _ = _origins(patches, origins)
    values, observed = patches.values.flatten(1), patches.observed.flatten(1)
    return find_periods(values, observed, ends[:: _look_stride(patches, origins)], calendar)


def recall_templates(patches: Patches, steps: Tensor, periods: Periods, floor: Tensor) -> Templates:
    """The last len(steps) tokens are the origins. `steps` (origins, steps) count from 1.

    `floor` (series, origins) is the lowest value so far, which a multiplied season grows from.
    """
    # Tensors are (series, origins, SLOTS, points), with cycles second where they have them.
    past = _Past(patches, len(steps), periods)
    ages = _ages_to_judge(past.length[:, :, :2].amax(2), patches.count[:, -len(steps) :, None])
    judged = (past.ends - ages[:, :, None]).clamp(min=0)
    offsets = torch.cat([-ages, steps.expand(ages.shape[0], -1, -1)], -1)[:, :, None]
    level = past.level(torch.cat([(judged - 1).clamp(min=0), past.ends.expand_as(judged[..., :1])], -1))
    level_at = torch.cat([level[..., :-1], level[..., -1:].expand(-1, -1, -1, steps.shape[1])], -1)

    at = past.same_phase(offsets, CYCLES)
    present, raw, shape = _pick(past.observed, at), _pick(past.values, at), past.deviation(at)
    fades = (constant(FADES, level)[:, None] ** torch.arange(CYCLES, device=at.device)).clamp(min=1e-12)
    weights, scale = _weigh(fades, present) + 1e-20, past.scale[:, None]
    last, recent, lasting = (_weigh(fades, shape) / (weights * scale)).unbind(1)
    raw_means = (_weigh(fades[1:], raw) / weights[:, 1:] - past.mean[:, None]) / scale
    unleveled, raw_lasting = torch.where(weights[:, 2:] > 1e-6, raw_means, level_at[:, None]).unbind(1)
    floor = floor[..., None, None]
    growth = ((level_at - floor).clamp(min=0) + 0.02) / ((raw_lasting - lasting - floor).clamp(min=0) + 0.02)
    scaled = floor + (raw_lasting - floor) * growth.clamp(max=4)
    robust = _robust_mean(shape[:, :NEAR_CYCLES] / scale, present[:, :NEAR_CYCLES])
    kinds = [last, recent, lasting, robust, past.smooth(offsets), unleveled - level_at, scaled - level_at]
    nested = recent[:, :, 1:2] + past.surprise(at[:, :1, :, :1], fades[1:2, :NEAR_CYCLES])

    ahead = slice(ages.shape[-1], None)
    squares = _weigh(fades[2:], shape[..., ahead].square()) / (weights[:, 2:, ..., ahead] * scale.square())
    samples = (raw[:, :NEAR_CYCLES, ..., ahead] - past.mean[:, None]) / scale
    samples = torch.where(present[:, :NEAR_CYCLES, ..., ahead] > 0, samples, unleveled[:, None, ..., ahead])
    seen = _pick(past.observed, judged)
    return Templates(
        shapes=torch.cat([*kinds, nested, torch.zeros_like(nested)], 2),
        levels=level,
        scatter=((squares[:, 0] - lasting[..., ahead].square()).clamp(min=0) + 1e-4).sqrt(),
        extremes=torch.cat([samples.amin(1), samples.amax(1)], 2),
        values=((_pick(past.values, judged) - past.mean) / past.scale * seen)[:, :, 0],
        observed=seen[:, :, 0],
        ages=ages.float(),
        usable=(past.length[..., 0] > 1).float(),
        facts=past.facts.flatten(2),
    )


class _Past:
    """Look-ups into the series as each origin sees it. A position counts from 1, and position 0 is a gap.

    The large tables of positions are int32, which a CPU clamps several times as fast.
    """

    def __init__(self, patches: Patches, origins: int, periods: Periods) -> None:
        ends, look = _origins(patches, origins)
        self.ends = ends[:, None, None]
        self.length, self.stride = periods.lengths[:, look, :, None], periods.strides[:, look, :, None]
        self.facts = periods.facts[:, look]
        self.mean, self.scale = (each[:, -origins:, None, None] for each in (patches.mean, patches.divisor))
        self.values = functional.pad(patches.values.flatten(1), (1, 0))
        self.observed = functional.pad(patches.observed.flatten(1), (1, 0))

        # These tables are (series, looks, SLOTS, positions).
        means = _TrailingMeans(self.values, self.observed)
        whole = periods.lengths.round().long()
        width = torch.where(periods.strides > 1, periods.strides.round().long(), whole // 24 * 2 + 3)
        width = torch.minimum(width, whole)
        self._levels, self._has_level = means.over(whole, whole_at_first=True)
        self._deviations = (self.values[:, None, None] - self._levels) * self.observed[:, None, None]
        self._smoothed = (means.over(width)[0] - self._levels) * self.observed[:, None, None]
        self._half_width = width[:, look, :, None] // 2
        slots = torch.arange(SLOTS, device=look.device)
        self._rows = ((look[:, None] * SLOTS + slots)[..., None] * self.values.shape[1]).int()

    def same_phase(self, offsets: Tensor, cycles: int) -> Tensor:
        """The positions of the latest `cycles` points in the phase of each offset from the origin."""
        lags = self._lags(cycles)
        first = lags[:, 0]
        skipped = self._lag(((offsets - 0.5) / self.length).floor())
        folded = torch.where(offsets > first, offsets - skipped, offsets)
        folded = torch.minimum(torch.where(folded > first, folded - first, folded), first)
        return ((self.ends + folded).int()[:, None] - lags.int()).clamp_(min=0)

    def level(self, positions: Tensor) -> Tensor:
        """The mean of the period that ends at each position."""
        rows = positions + self._rows
        return (_pick(self._levels, rows) - self.mean) / self.scale * _pick(self._has_level, rows)

    def deviation(self, positions: Tensor) -> Tensor:
        """Each value less its level, not yet scaled."""
        return _pick(self._deviations, positions + self._rows)

    def smooth(self, offsets: Tensor) -> Tensor:
        """A template of moving averages. A trailing one is centred half its width earlier."""
        at = self.same_phase(offsets + self._half_width, NEAR_CYCLES)
        count = _pick(self.observed, at).sum(1).clamp(min=1)
        return _pick(self._smoothed, at + self._rows).sum(1) / (count * self.scale)

    def surprise(self, positions: Tensor, fades: Tensor) -> Tensor:
        """How far each position stood from its like in earlier long cycles: yesterday against its weekday."""
        at = (positions - self._lags(NEAR_CYCLES)[:, :, :, 1:2].int()).clamp_(min=0)
        weight = _weigh(fades, _pick(self.observed, at))
        usual = _weigh(fades, _pick(self._deviations, at + self._rows[:, 1:2])) / (weight + 1e-20)
        actual = _pick(self._deviations, positions + self._rows[:, 1:2])
        return ((actual - usual) * (weight > 0) * _pick(self.observed, positions))[:, 0] / self.scale

    def _lags(self, cycles: int) -> Tensor:
        counts = torch.arange(1, cycles + 1, device=self.ends.device)
        return self._lag(counts[:, None, None, None, None]).movedim(0, 1).contiguous()

    def _lag(self, cycles: Tensor) -> Tensor:
        return ((cycles * self.length / self.stride).round() * self.stride).round().long()


class _TrailingMeans:
    def __init__(self, values: Tensor, observed: Tensor) -> None:
        self.totals = values.cumsum(1, dtype=widest_float(values.device))
        self.counts = observed.cumsum(1)
        self.start = observed.argmax(1)[:, None, None, None] - 1

    def over(self, widths: Tensor, whole_at_first: bool = False) -> tuple[Tensor, Tensor]:
        """The means (series, looks, SLOTS, positions) of `widths` points, and whether each held a value.

        With `whole_at_first`, the points of the first cycle all take that cycle's mean.
        """
        widths, last = widths[..., None].int(), self.totals.shape[1] - 1
        stop = torch.arange(last + 1, device=widths.device).int()
        totals, counts = self.totals[:, None, None], self.counts[:, None, None]
        if whole_at_first:
            stop = stop.maximum((self.start + widths).clamp(max=last).int())
            totals, counts = _pick(self.totals, stop), _pick(self.counts, stop)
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


def _robust_mean(cycles: Tensor, present: Tensor) -> Tensor:
    """One step of reweighting takes a mean most of the way to the median."""
    center = cycles.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp(min=1)
    trust = present / ((cycles - center).abs() + 0.05)
    return (cycles * trust).sum(1) / (trust.sum(1) + 1e-20)


def _pick(table: Tensor, positions: Tensor) -> Tensor:
    return table.flatten(1).gather(1, positions.flatten(1)).view(positions.shape)


def _weigh(weights: Tensor, cycles: Tensor) -> Tensor:
    """Sum (series, cycles, ...) with each row of `weights`."""
    return (weights @ cycles.flatten(2)).unflatten(2, cycles.shape[2:])
