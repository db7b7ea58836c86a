"""Choose three periods for each series: up to two from its calendar, and the rest from its values."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from modeling.time_tracker.fourier import transform_for

SLOTS = 3
FACTS_PER_SLOT = 5
# With no time stamps, a common period wins over a rival that is only this much better.
COMMON_PERIODS = {7: 0.25, 12: 0.25, 24: 0.25} | dict.fromkeys(
    (4, 5, 48, 52, 96, 144, 168, 288, 336, 364, 672), 0.12
)
MULTIPLES = 4  # A true period repeats at its multiples too, which pins it down and rules out flukes.
EXACT = 1e-3  # In variances of the series: smaller differences all count as none.
NEVER = -1e4


@dataclass
class Periods:
    """Each tensor starts (series, looks, SLOTS). The slots are a short period, a long one, and any other."""

    lengths: Tensor  # In steps, not always whole. 1 where the slot is empty.
    strides: Tensor  # Lags are whole multiples of this, so that last year's Monday stands for this year's.
    facts: Tensor  # (..., FACTS_PER_SLOT), for the network


@torch.no_grad()
def find_periods(values: Tensor, observed: Tensor, ends: Tensor, calendar: Tensor) -> Periods:
    """Look at (series, time) once for each of `ends`, seeing only that many points.

    `calendar` (series, 4) holds the steps in an hour, a day, a week and a year, or zeros.
    """
    time = torch.arange(values.shape[1], device=values.device)
    seen = observed[:, None] * (time < ends[:, None])
    span = (ends[:, None] - observed.argmax(1)[:, None, None]) * seen.amax(-1, keepdim=True)
    dips, scores = _score_lags(*_variogram(_detrended(values[:, None], seen), seen), span)
    lags = torch.arange(scores.shape[-1], device=values.device)
    favored = scores + sum(bonus * (lags == period) for period, bonus in COMMON_PERIODS.items())

    # The hour comes last: it matters only where days or weeks are out of reach.
    cycles = calendar.roll(-1, -1)[:, None]
    fits = (cycles >= 2) & (cycles <= span)
    rank = fits.cumsum(-1) * fits
    first_known, second_known = ((cycles * (rank == place)).sum(-1, keepdim=True) for place in (1, 2))

    first = torch.where(first_known > 0, first_known, _best(favored))
    whole = first.round().long()
    divides, is_multiple = whole % lags.clamp(min=1) == 0, lags % whole == 0
    # A day repeats less exactly than the week that holds it, and is still the better partner.
    related = torch.where(divides & (scores > 0), favored + 3 * scores, favored)
    second = torch.where(
        second_known > 0, second_known, _best(torch.where(divides ^ is_multiple, related, NEVER))
    )

    peaks = (scores >= scores.roll(1, -1)) & (scores >= scores.roll(-1, -1))
    third = _best(torch.where(peaks & (lags != whole) & (lags != second.round().long()), scores, NEVER))

    swap = (second > 1) & (second < first) & ((first_known > 0) == (second_known > 0))
    short, long = torch.where(swap, second, first), torch.where(swap, first, second)
    lengths = torch.cat([short, long, third], -1)
    ones = torch.ones_like(short)
    strides = torch.cat([ones, torch.where(second_known > 0, short, ones), ones], -1)
    at = lengths.round().long().clamp(max=scores.shape[-1] - 1)
    facts = [
        lengths.log() / 3,
        ((lengths == first_known) | (lengths == second_known)).float(),
        (span / lengths).clamp(1, 32).log() / 2,
        *((each.gather(-1, at) * (2 * lengths.round() <= span)).clamp(-1, 4) for each in (dips, scores)),
    ]
    return Periods(lengths, strides, torch.stack(facts, -1) * (lengths > 1)[..., None])


def _best(scores: Tensor) -> Tensor:
    score, lag = scores.max(-1, keepdim=True)
    return torch.where(score > NEVER / 2, lag, 1).float()


def _detrended(values: Tensor, seen: Tensor) -> Tensor:
    """Z-scores about the best line, clipped so that a few spikes do not choose the period."""
    count = seen.sum(-1, keepdim=True).clamp(min=1)
    time = torch.arange(seen.shape[-1], device=seen.device)
    time, values = ((each - (each * seen).sum(-1, keepdim=True) / count) * seen for each in (time, values))
    values = values / values.abs().amax(-1, keepdim=True).clamp(min=1e-30)
    slope = (time * values).sum(-1, keepdim=True) / time.square().sum(-1, keepdim=True).clamp(min=1)
    values = values - slope * time
    return (values * (values.square().sum(-1, keepdim=True) / count + 1e-8).rsqrt()).clamp(-4, 4)


def _variogram(values: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """For each lag, the mean squared difference between values that far apart, and the number of pairs."""
    length = values.shape[-1]
    transform = transform_for(length, 3 * length // 4 + 1, values.device)
    (real, imaginary), (squares_real, squares_imaginary), (seen_real, seen_imaginary) = (
        transform.spectrum(each.flatten(0, 1)) for each in (values, values.square(), seen)
    )
    cross = squares_real * seen_real + squares_imaginary * seen_imaginary
    powers = [cross - real.square() - imaginary.square(), seen_real.square() + seen_imaginary.square()]
    total, pairs = (transform.by_lag(power).unflatten(0, seen.shape[:2]) for power in powers)
    pairs = pairs.round()
    return 2 * total.clamp(min=0) / pairs.clamp(min=1) + EXACT, pairs


def _score_lags(differences: Tensor, pairs: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """For lags up to half the length: how far the log variogram dips, and that less what chance gives.

    The dip is below the mean of the lags around it, so a random walk or a trend has none.
    """
    last = differences.shape[-1] - 1
    lags = torch.arange(last + 1, device=differences.device)
    valid = ((pairs >= 2) & (4 * lags <= 3 * span) & (lags > 0)).float()
    totals, counts = (functional.pad(each.cumsum(-1), (1, 0)) for each in (differences * valid, valid))
    low, high = (each.expand_as(valid) for each in (lags - lags // 2, (lags + lags // 2).clamp(max=last) + 1))
    total, count = (each.gather(-1, high) - each.gather(-1, low) for each in (totals, counts))
    around = (total / count.clamp(min=1)).clamp(min=EXACT)
    dips = (around / differences).log() * valid

    kept = 2 * last // 3 + 2
    lags = lags[:kept]
    dip = _over_multiples(dips, kept) / _over_multiples(valid, kept).clamp(min=1)
    # A series that wanders has few independent pairs, and so deep dips by chance.
    within = totals[..., 1 : kept + 1] / counts[..., 1 : kept + 1].clamp(min=1)
    wandering = (1 - within / around[..., :kept]).clamp(min=0)
    chance = 2 * ((1 + lags * wandering) / pairs[..., :kept].clamp(min=1)).sqrt()
    scores = dip * (1 - 0.04 * lags.clamp(min=1).log()) - chance
    return dip, torch.where((valid[..., :kept] > 0) & (lags >= 2) & (2 * lags <= span), scores, NEVER)


def _over_multiples(by_lag: Tensor, lags: int) -> Tensor:
    """For each of the first `lags`, the sum over those of its multiples that are there."""
    strided = [by_lag[..., ::multiple] for multiple in range(2, MULTIPLES + 1)]
    return sum((functional.pad(each, (0, lags))[..., :lags] for each in strided), by_lag[..., :lags])
