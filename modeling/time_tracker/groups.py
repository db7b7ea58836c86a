"""What each target reads beside its own past: other targets, and covariates known up to now or ahead."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.extremes import bounds_among
from modeling.time_tracker.fourier import amplitudes
from modeling.time_tracker.patches import Patches, cut_into_patches, widest_float
from modeling.time_tracker.periods import find_periods
from modeling.time_tracker.prewhitening import Whitened

MOST_REGRESSORS = 16
LONGEST_CYCLE = 700
LONGEST_LEAD = 224


class CrossCorrelations(NamedTuple):
    """Of the attended tokens. Each is (series, tokens, neighbors)."""

    same_step: Tensor
    lagged: Tensor  # With one more axis, of the lags from 1.
    ratios: Tensor  # The target's deviation over the neighbour's.
    pairs: Tensor


@dataclass
class Group:
    """A row for each target. Time runs over the last `2 * context_tokens` patches, and for `known` beyond.

    A target reads a bounded number of others, so the cost of a group is linear in its variates.
    """

    target: Patches
    covariates: Patches | None  # The pasts of all of them, (batch * covariates, ...).
    neighbors: Tensor  # (series, neighbors), rows among all targets and then all covariates
    values: Tensor  # (series, time, 1 + neighbors), the target and then its neighbours, zero where missing
    observed: Tensor
    whitened: Whitened  # Of `values`.
    correlated: CrossCorrelations  # Of the errors of `whitened`.
    periods: Tensor  # (series, 2), a short and a long one
    known: Tensor | None  # (series, time + horizon, regressors), standardised, NaN where missing
    preferences: Tensor | None = None  # (series, neighbors), from a graph that was finetuned.

    @classmethod
    def of(
        cls,
        patches: Patches,
        covariates: Tensor | None,
        variates: int,
        horizon: int,
        calendar: Tensor,
        origins: int,
        config: TimeTrackerConfig,
        preferences: Tensor | None = None,
    ) -> "Group":
        """`covariates` is (batch, covariates, time + horizon), and may start before or after the patches.

        Neighbours and periods are chosen from what the first of the last `origins` tokens has seen.
        `preferences` (variates, variates) is how much more than by likeness each target reads each other.
        """
        target = patches.last(2 * config.context_tokens)
        (series, tokens, _), patch = target.values.shape, target.length
        length, seen = tokens * patch, (tokens - origins + 1) * patch
        values, observed = target.values.flatten(1), target.observed.flatten(1)
        periods = _choose_periods(values[:, :seen], observed[:, :seen], calendar)
        batch = series // variates
        members = torch.arange(series, device=values.device).view(batch, variates)
        beside = known = None
        if covariates is not None:
            covariates = covariates[..., -length - horizon :]
            covariates = functional.pad(
                covariates, (length + horizon - covariates.shape[2], 0), value=torch.nan
            )
            beside = cut_into_patches(covariates[..., :length].flatten(0, 1), patch, config.normalization)
            rows = series + torch.arange(beside.values.shape[0], device=values.device).view(batch, -1)
            members = torch.cat([members, rows], 1)
            known = _most_correlated(_standardized(covariates, length), values[:, :seen], observed[:, :seen])
            values = torch.cat([values, beside.values.flatten(1)])
            observed = torch.cat([observed, beside.observed.flatten(1)])

        if preferences is not None:
            preferences = functional.pad(preferences, (0, members.shape[1] - variates))
        chosen = _choose_neighbors(
            values[:, :seen], observed[:, :seen], members, variates, config, preferences
        )
        neighbors = members.gather(1, chosen.flatten(1)).view(-1, chosen.shape[-1])
        if preferences is not None:
            preferences = preferences.expand(batch, -1, -1).gather(2, chosen).flatten(0, 1)
        rows = torch.cat([members[:, :variates].reshape(-1, 1), neighbors], 1)
        values, observed = values[rows].mT.contiguous(), observed[rows].mT.contiguous()
        whitened = Whitened.of(values, observed, periods[:, :1], doublings=0)
        correlated = _cross_correlate(whitened, patch, config.context_tokens)
        return cls(
            target, beside, neighbors, values, observed, whitened, correlated, periods, known, preferences
        )

    def ends(self, origins: int) -> Tensor:
        """The position of the last point of each of the last tokens."""
        tokens, patch = self.target.values.shape[1:]
        return patch * torch.arange(tokens - origins + 1, tokens + 1, device=self.values.device) - 1

    def units(self, origins: int) -> tuple[Tensor, Tensor]:
        """The mean and the scale of the last tokens, (series, origins, 1, 1)."""
        return self.target.mean[:, -origins:, None, None], self.target.divisor[:, -origins:, None, None]


@torch.no_grad()
def _cross_correlate(whitened: Whitened, patch: int, tokens: int) -> CrossCorrelations:
    """Of the target's errors with each neighbour's, over all that came up to each of the last `tokens`."""
    errors, is_scored = (each.mT.unflatten(2, (-1, patch)) for each in whitened.errors())
    sums = (errors.square(), is_scored, errors[:, 1:] * errors[:, :1])
    squares, counts, products = (each.sum(-1).mT.cumsum(1)[:, -tokens:] for each in sums)
    lagged = _lagged_products(errors[:, 0], errors[:, 1:], patch).cumsum(1)[:, -tokens:]
    # Rounding leaves errors this small in a series that repeats exactly.
    deviations = (squares + 1e-10 * (1 + counts)).sqrt()
    norms, sizes = deviations[..., :1] * deviations[..., 1:], deviations / counts.clamp(min=1).sqrt()
    return CrossCorrelations(
        same_step=(products / norms).clamp(-1, 1),
        lagged=(lagged / norms[..., None]).clamp(-1, 1),
        ratios=sizes[..., :1] / sizes[..., 1:],
        pairs=torch.minimum(counts[..., :1], counts[..., 1:]),
    )


def _lagged_products(own: Tensor, theirs: Tensor, patch: int) -> Tensor:
    """(series, tokens, neighbors, lags from 1): each patch of `own` times what stood earlier in `theirs`.

    `own` is (series, tokens, patch), and `theirs` (series, neighbors, tokens, patch). A patch of lags reads
    two of their patches, so it is one product with a matrix of the own patch's shifts.
    """
    (_, neighbors, tokens, _), count = theirs.shape, partial(torch.arange, device=own.device)
    most = -(-LONGEST_LEAD // patch)
    starts = most + count(tokens)[:, None, None] + (most + tokens) * count(neighbors)[:, None]
    rows = (starts - count(1, tokens // 2 + 2)[:most])[..., None] + count(2)
    earlier = functional.pad(theirs, (0, 0, most, 0)).flatten(1, 2).index_select(1, rows.flatten())
    # Read in rows that are one longer, a repeated vector moves on by a step in each.
    repeated = functional.pad(own, (patch, 0)).repeat(1, 1, 2 * patch + 1)
    shifts = repeated.unflatten(2, (2 * patch, -1))[..., 1 : patch + 1]
    products = earlier.view(own.shape[0], tokens, -1, 2 * patch) @ shifts
    return products.view(own.shape[0], tokens, neighbors, -1)[..., :LONGEST_LEAD]


def _choose_periods(values: Tensor, observed: Tensor, calendar: Tensor) -> Tensor:
    """A day and a week, or the next cycles of the calendar that are in reach, or else the values' own."""
    ends = torch.full((1,), values.shape[1], device=values.device)
    found = find_periods(values, observed, ends, calendar).lengths[:, 0, :1]
    cycles = calendar[:, 1:]
    fits = (cycles >= 2) & (cycles <= LONGEST_CYCLE)
    first, second = ((cycles * fits * (fits.cumsum(-1) == place)).sum(-1, keepdim=True) for place in (1, 2))
    short = torch.where(first > 0, first, found).round()
    is_nested = (second > 0) & (second % short == 0)
    return torch.cat([short, torch.where(is_nested, second, short)], -1).long()


def _standardized(covariates: Tensor, length: int) -> Tensor:
    """By the first `length` steps. One that never changed in them, or has no later value, is NaN."""
    covariates = covariates.to(widest_float(covariates.device))
    is_given = covariates.isfinite()
    past, is_seen = covariates[..., :length], is_given[..., :length]
    low, high = bounds_among(past, is_seen)
    varies = high > low
    count = is_seen.to(past.dtype).sum(-1, keepdim=True)
    centered = covariates - past.where(is_seen, 0).sum(-1, keepdim=True) / count
    deviation = (centered[..., :length].where(is_seen, 0).square().sum(-1, keepdim=True) / count).sqrt()
    is_read = is_given & varies & is_given[..., length:].any(-1, keepdim=True)
    return (centered / deviation).float().clamp(-50, 50).where(is_read, torch.nan)


def _changes(values: Tensor, observed: Tensor) -> Tensor:
    """Differences along the last axis, scaled to unit length."""
    changes = (values[..., 1:] - values[..., :-1]) * observed[..., 1:] * observed[..., :-1]
    return functional.normalize(changes, dim=-1, eps=1e-20)


def _most_correlated(known: Tensor, values: Tensor, observed: Tensor) -> Tensor:
    """(series, time, regressors): of (batch, covariates, time), those whose changes go with the target's."""
    batch, count, _ = known.shape
    past, is_given = known[..., : values.shape[1]], known.isfinite()
    is_seen, is_read = is_given[..., : values.shape[1]], is_given.any(-1)
    theirs = _changes(past.where(is_seen, 0), is_seen.float())
    likeness = (_changes(values, observed).unflatten(0, (batch, -1)) @ theirs.mT).abs()
    ranked = likeness.where(is_read[:, None], -1).argsort(-1, descending=True)[..., :MOST_REGRESSORS]
    if known.is_cpu:  # Leave out the places that no group fills. Counting them would stall a GPU.
        ranked = ranked[..., : is_read.sum(-1).amax(0).clamp(min=1)]
    rows = ranked + count * torch.arange(batch, device=known.device)[:, None, None]
    return known.flatten(0, 1)[rows.flatten(0, 1)].mT


@torch.no_grad()
def _choose_neighbors(
    values: Tensor,
    observed: Tensor,
    members: Tensor,
    variates: int,
    config: TimeTrackerConfig,
    preferences: Tensor | None,
) -> Tensor:
    """Places in `members` of the likest spectra, which no lag changes. Those with no value come last."""
    sizes = amplitudes(functional.pad(_changes(values, observed), (1, 0)), config.patch_length)
    spectra = functional.normalize(sizes - sizes.mean(-1, keepdim=True), dim=-1)[members]
    likeness = spectra[:, :variates] @ spectra.mT
    likeness = likeness if preferences is None else likeness + preferences
    likeness = likeness.where(observed.amax(-1)[members][:, None] > 0, -1e4)
    place = torch.arange(members.shape[1], device=members.device)
    likeness = likeness.where(place != place[:variates, None], -torch.inf)
    return likeness.topk(place[1:][: config.max_neighbors].shape[0]).indices
