"""What each target reads beside its own past: other targets, and covariates known up to now or ahead."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.patches import Patches, cut_into_patches, widest_float
from modeling.time_tracker.periods import find_periods
from modeling.time_tracker.prewhitening import Whitened

MOST_REGRESSORS = 16
LONGEST_CYCLE = 700
LONGEST_LEAD = 224


class CrossCorrelations(NamedTuple):
    correlations: Tensor  # (series, tokens, neighbors, lags from 0)
    ratios: Tensor  # (series, tokens, neighbors), the target's deviation over the neighbour's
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
    ) -> "Group":
        """`covariates` is (batch, covariates, time + horizon), and may start before or after the patches.

        Neighbours and periods are chosen from what the first of the last `origins` tokens has seen.
        """
        target = patches.last(2 * config.context_tokens)
        series, tokens, patch = target.values.shape
        length, seen = tokens * patch, (tokens - origins + 1) * patch
        values, observed = target.values.flatten(1), target.observed.flatten(1)
        periods = _choose_periods(values[:, :seen], observed[:, :seen], calendar)
        batch = series // variates
        members = torch.arange(series, device=values.device).view(batch, variates)
        beside = known = None
        if covariates is not None:
            covariates = functional.pad(covariates, (length, 0), value=torch.nan)[..., -length - horizon :]
            is_known = covariates[..., length:].isfinite().any(-1)
            beside = cut_into_patches(covariates[..., :length].flatten(0, 1), patch, config.normalization)
            rows = series + torch.arange(is_known.numel(), device=values.device).view_as(is_known)
            members = torch.cat([members, rows], 1)
            known = _standardized(covariates, length).where(is_known[..., None], torch.nan)
            known = _most_correlated(known, values[:, :seen], observed[:, :seen])
            values = torch.cat([values, beside.values.flatten(1)])
            observed = torch.cat([observed, beside.observed.flatten(1)])

        neighbors = _choose_neighbors(values[:, :seen], observed[:, :seen], members, variates, config)
        rows = torch.cat([members[:, :variates].reshape(-1, 1), neighbors], 1)
        values, observed = values[rows].mT.contiguous(), observed[rows].mT.contiguous()
        whitened = Whitened.of(values, observed, periods[:, :1], doublings=0)
        correlated = _cross_correlate(whitened, patch)
        return cls(target, beside, neighbors, values, observed, whitened, correlated, periods, known)

    def ends(self, origins: int) -> Tensor:
        """The position of the last point of each of the last tokens."""
        tokens, patch = self.target.values.shape[1:]
        return patch * torch.arange(tokens - origins + 1, tokens + 1, device=self.values.device) - 1

    def units(self, origins: int) -> tuple[Tensor, Tensor]:
        """The mean and the scale of the last tokens, (series, origins, 1, 1)."""
        return self.target.mean[:, -origins:, None, None], self.target.divisor[:, -origins:, None, None]


@torch.no_grad()
def _cross_correlate(whitened: Whitened, patch: int) -> CrossCorrelations:
    """Of the target's errors with each neighbour's earlier ones, over all that came up to each token."""
    errors, is_scored = whitened.errors()
    lags = min(LONGEST_LEAD, errors.shape[1] // (2 * patch) * patch + patch)
    own = errors[..., 0].unflatten(1, (-1, 1, patch))
    theirs = functional.pad(errors[..., 1:], (0, 0, lags, 0)).unfold(1, lags + patch, patch)
    spectra = torch.fft.rfft(theirs) * torch.fft.rfft(own, lags + patch).conj()
    products = torch.fft.irfft(spectra, lags + patch)[..., : lags + 1].flip(-1).cumsum(1)
    squares, counts = (each.unflatten(1, (-1, patch)).sum(2).cumsum(1) for each in (errors**2, is_scored))
    # Rounding leaves errors this small in a series that repeats exactly.
    deviations = (squares + 1e-10 * (1 + counts)).sqrt()
    correlations = (products / (deviations[..., :1] * deviations[..., 1:])[..., None]).clamp(-1, 1)
    sizes = deviations / counts.clamp(min=1).sqrt()
    pairs = torch.minimum(counts[..., :1], counts[..., 1:])
    return CrossCorrelations(correlations, sizes[..., :1] / sizes[..., 1:], pairs)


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
    """By the first `length` steps. One that never changed in them can tell nothing, and is NaN."""
    covariates = covariates.to(widest_float(covariates.device))
    covariates = covariates.where(covariates.isfinite(), torch.nan)
    past = covariates[..., :length]
    varies = past.nan_to_num(-torch.inf).amax(-1, keepdim=True) > past.nan_to_num(torch.inf).amin(-1, True)
    centered = covariates - past.nanmean(-1, keepdim=True)
    deviation = centered[..., :length].square().nanmean(-1, keepdim=True).sqrt()
    return (centered / deviation).clamp(-50, 50).where(varies, torch.nan).float()


def _changes(values: Tensor, observed: Tensor) -> Tensor:
    """Differences along the last axis, scaled to unit length."""
    return functional.normalize(values.diff() * observed[..., 1:] * observed[..., :-1], dim=-1, eps=1e-20)


def _most_correlated(known: Tensor, values: Tensor, observed: Tensor) -> Tensor:
    """(series, time, regressors): of (batch, covariates, time), those whose changes go with the target's."""
    batch, count, _ = known.shape
    variates = len(values) // batch
    if count <= MOST_REGRESSORS:
        return known.mT.repeat_interleave(variates, 0)
    past = known[..., : values.shape[1]]
    theirs = _changes(past.nan_to_num(), past.isfinite())
    likeness = (_changes(values, observed).unflatten(0, (batch, variates)) @ theirs.mT).abs()
    owners = torch.arange(batch, device=known.device)[:, None, None]
    return known[owners, likeness.topk(MOST_REGRESSORS).indices].flatten(0, 1).mT


@torch.no_grad()
def _choose_neighbors(
    values: Tensor, observed: Tensor, members: Tensor, variates: int, config: TimeTrackerConfig
) -> Tensor:
    """All others in a small group. In a large one, those of the likest spectrum, which no lag changes."""
    count = members.shape[1]
    is_self = torch.eye(variates, count, dtype=torch.bool, device=members.device)
    if count - 1 <= config.max_neighbors:
        likeness = torch.zeros(len(members), variates, count, device=members.device)
    else:
        amplitudes = torch.fft.rfft(functional.pad(_changes(values, observed), (1, 0))).abs()
        spectra = functional.normalize(amplitudes - amplitudes.mean(-1, keepdim=True), dim=-1)[members]
        likeness = spectra[:, :variates] @ spectra.mT
    chosen = likeness.masked_fill(is_self, -torch.inf).topk(min(count - 1, config.max_neighbors)).indices
    return members.gather(1, chosen.flatten(1)).view(-1, chosen.shape[-1])
