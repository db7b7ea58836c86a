"""Keep extreme values of the past from spoiling a forecast."""

import torch
from torch import Tensor
from torch.nn import functional

OUTLIER_RANGES, WILD_RANGES, UNIT_RANGES = 3.0, 10.0, 50.0
LEAST_PRESENT, PRESENT_VALUES = 24, 1024
FEW_EPISODES, RARE_SHARE = 4, 0.05
EPISODES_COMPARED = 16


def without_extremes(series: Tensor, patch: int) -> Tensor:
    series = tame_outliers(hide_stray_values(series), patch)
    return forget_what_dwarfs_the_present(forget_another_unit(series))


def hide_stray_values(series: Tensor) -> Tensor:
    """Hide the rare values of (series, time) that a wide, empty gap parts from all the others.

    Such are typing slips and error codes. They stay if they come at regular times, or are still going on.
    """
    values, observed = series.detach(), series.isfinite()
    ordinary = observed
    for _ in range(2):  # The largest may mask the next.
        distance = (values - _mean(values, ordinary)).abs()
        ordinary = ordinary & (distance <= 3 * _mean(distance, ordinary))
    for _ in range(2):  # A heavy tail comes back in.
        is_stray = observed & _is_wild(values, *bounds_among(values, ordinary))
        if _surely_none(is_stray):
            return series
        ordinary = observed & ~is_stray
    low, high = bounds_among(values, ordinary)
    is_apart = (high > low) & ~(is_stray & ~_is_wild(values, low, high)).any(-1, keepdim=True)
    if _surely_none(is_stray & is_apart):
        return series

    to_come = _count_from(observed)
    starts = is_stray & ~functional.pad(is_stray.int(), (1, 0))[:, :-1].bool()
    count, episodes = to_come[:, :1], starts.sum(-1, keepdim=True)
    is_rare = (episodes <= FEW_EPISODES) | (is_stray.sum(-1, keepdim=True) <= RARE_SHARE * count)
    is_over = ~(is_stray & (to_come == 1)).any(-1, keepdim=True)
    is_hidden = is_apart & is_rare & is_over & (count >= 12) & ~_may_be_a_cycle(starts, observed)
    return torch.where(is_stray & is_hidden, torch.nan, series)


def tame_outliers(series: Tensor, patch: int) -> Tensor:
    """Pull in the few values of (series, time) that lie far outside the range of all the others.

    One such value would set the scale, and flatten all else. One that is still going on is left alone.
    """
    padded = functional.pad(series, (3 * patch + -series.shape[1] % patch, 0), value=torch.nan).detach()
    present = padded.isfinite()
    signed = torch.where(present, torch.stack([padded, -padded]), -torch.inf)
    # A long series may have had two bursts of them, and a short one a single value.
    by_point = signed.topk(2).values[..., -1:]
    by_patch = signed.unflatten(-1, (-1, patch)).amax(-1).topk(3).values[..., -1:]
    count = present.sum(-1, keepdim=True)
    high, negated_low = torch.where(count >= 12 * patch, by_patch, by_point)
    margin = OUTLIER_RANGES * (high + negated_low)
    tamed = torch.maximum(torch.minimum(series, high + margin), -negated_low - margin)
    is_over = ~((tamed - series)[:, -1:].abs() > 0)
    return torch.where((margin > 0) & (count >= 12) & is_over & series.isfinite(), tamed, series)


def forget_another_unit(series: Tensor) -> Tensor:
    """Hide the start of (series, time), if nearly all of it is of another size than the last quarter."""
    values, observed = series.detach(), series.isfinite()
    to_come = _count_from(observed)
    is_late = observed & ((4 * to_come <= to_come[:, :1]) | (to_come <= LEAST_PRESENT))
    low, high = bounds_among(values, is_late)
    is_wild = observed & (high > low) & _is_wild(values, low, high, UNIT_RANGES)
    if _surely_none(is_wild):
        return series
    is_old = observed & (_count_from(is_wild) > 0)
    is_apart = is_wild.sum(-1, keepdim=True) >= 0.9 * is_old.sum(-1, keepdim=True)
    return torch.where(is_old & is_apart, torch.nan, series)


def forget_what_dwarfs_the_present(series: Tensor) -> Tensor:
    """Hide (series, time) up to its last value that lies far outside the range of the latest ones.

    The scale fades, but the templates would carry a wild stretch from long ago into the forecast. Such values
    stay if they have come back before after as long a calm, since they may be a cycle.
    """
    values, observed = series.detach(), series.isfinite()
    is_late = observed & (_count_from(observed) <= PRESENT_VALUES)
    is_wild = observed & _is_wild(values, *bounds_among(values, is_late))
    if _surely_none(is_wild):
        return series
    to_come = _count_from(is_wild)
    is_calm, is_old = observed & ~is_wild, to_come > 0
    calm_between = (is_calm & is_old & (to_come < to_come[:, :1])).sum(-1, keepdim=True)
    may_return = calm_between >= (is_calm & ~is_old).sum(-1, keepdim=True)
    return torch.where(is_old & ~may_return, torch.nan, series)


def _may_be_a_cycle(starts: Tensor, observed: Tensor) -> Tensor:
    """Whether a third of the waits between the latest `starts` are alike, or two starts are all that fit."""
    age = torch.arange(starts.shape[1], 0, -1, device=starts.device).float()
    oldest = (age * observed).amax(-1, keepdim=True)
    marked = functional.pad(torch.where(starts, age, torch.inf), (EPISODES_COMPARED, 0), value=torch.inf)
    ages = marked.topk(EPISODES_COMPARED, largest=False).values
    waits = ages[:, 1:] - ages[:, :-1]
    is_wait = waits.isfinite()
    is_alike = ((waits[:, :, None] - waits[:, None]).abs() <= 0.05 * waits[:, None]) & is_wait[:, None]
    alike, count = is_alike.sum(1).amax(-1, keepdim=True), is_wait.sum(-1, keepdim=True)
    none_missed = waits[:, :1] >= torch.maximum(ages[:, :1], oldest - ages[:, 1:2])
    return ((count == 1) & none_missed) | ((alike >= 2) & (3 * alike >= count))


def _surely_none(marks: Tensor) -> bool:
    """Most batches have nothing to hide. Asking would stall a GPU, and a trace must hold every step."""
    return marks.device.type == "cpu" and not torch.jit.is_tracing() and not marks.any()


def _mean(values: Tensor, among: Tensor) -> Tensor:
    return torch.where(among, values, 0).sum(-1, keepdim=True) / among.sum(-1, keepdim=True).clamp(min=1)


def bounds_among(values: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    low, high = torch.where(among, values, torch.inf), torch.where(among, values, -torch.inf)
    return low.amin(-1, keepdim=True), high.amax(-1, keepdim=True)


def _is_wild(values: Tensor, low: Tensor, high: Tensor, ranges: float = WILD_RANGES) -> Tensor:
    margin = ranges * (high - low)
    return (values > high + margin) | (values < low - margin)


def _count_from(marks: Tensor) -> Tensor:
    """How many are set from each step to the end."""
    counts = marks.int()
    so_far = counts.cumsum(-1, dtype=torch.int32)
    return so_far[:, -1:] - so_far + counts
