"""Keep extreme values of the past from spoiling a forecast."""

import torch
from torch import Tensor
from torch.nn import functional

OUTLIER_RANGES = 3.0
PRESENT_VALUES = 1024
PAST_RANGES = 10.0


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


def forget_what_dwarfs_the_present(series: Tensor) -> Tensor:
    """Hide (series, time) up to its last value that lies far outside the range of the latest ones.

    The scale fades, but the templates would carry a wild stretch from long ago into the forecast. Such values
    stay if they have come back before after as long a calm, since they may be a cycle.
    """
    values, observed = series.detach(), series.isfinite()
    is_late = observed & (_count_from(observed) <= PRESENT_VALUES)
    signed = torch.where(is_late, torch.stack([values, -values]), -torch.inf)
    high, negated_low = signed.amax(-1, keepdim=True)
    margin = PAST_RANGES * (high + negated_low)
    is_wild = observed & ((values > high + margin) | (-values > negated_low + margin))
    to_come = _count_from(is_wild)
    is_calm, is_old = observed & ~is_wild, to_come > 0
    calm_between = (is_calm & is_old & (to_come < to_come[:, :1])).sum(-1, keepdim=True)
    may_return = calm_between >= (is_calm & ~is_old).sum(-1, keepdim=True)
    return torch.where(is_old & ~may_return, torch.nan, series)


def _count_from(marks: Tensor) -> Tensor:
    """How many are set from each step to the end."""
    counts = marks.int()
    return counts.sum(-1, keepdim=True) - counts.cumsum(-1) + counts
