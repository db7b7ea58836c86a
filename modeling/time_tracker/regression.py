"""Ridge regression as a layer (Bertinetto et al., 2019), on features of the covariates that are learned.

A small network would need far more training to learn to regress in context. Here it only learns what to
regress on, how much to shrink, and how far to believe the result.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.time_tracker.evidence import UNUSABLE, Evidence, Widths, squash
from modeling.time_tracker.groups import Group
from modeling.time_tracker.prewhitening import Whitened, earlier, pick, same_phase, trailing_means

# Each is one regression, after taking out a season (none, the short, the long) and a level of 2**n steps.
FILTERS = ((None, 0), (None, 5), (0, 2), (1, 5))
LEARNED_TERMS = 3
TERMS = LEARNED_TERMS + 2  # The covariate itself, and it times the target's season.
FADE_TOKENS = 48
FITS = len(FILTERS)
REGRESSION_WIDTHS = Widths(facts=6 * FITS, step_facts=FITS + 2, moves=2 * FITS, forecasts=FITS)


class CovariateRegression(nn.Module):
    """Every covariate passes through the same weights, so any number of them can be read, in any order."""

    def __init__(self) -> None:
        super().__init__()
        self.terms = nn.Sequential(nn.Linear(5, 16), nn.SiLU(), nn.Linear(16, LEARNED_TERMS, bias=False))
        self.kinds = nn.Embedding(FITS * TERMS, 16)
        self.judge = nn.Linear(5, 16, bias=False)
        self.penalty = nn.Linear(16, 1)

    def forward(self, group: Group, known: Tensor, steps: Tensor) -> Evidence:
        """The covariates' effect on `steps` (origins, steps) after each of the last tokens."""
        origins, length = len(steps), group.values.shape[1]
        ends, (mean, scale) = group.ends(origins), group.units(origins)
        target, observed = group.values[..., :1], group.observed[..., :1]
        is_given = known.isfinite()
        is_read = is_given.any(1, keepdim=True)
        terms = self._terms_of(_filled(known)) * is_read[..., None]
        season, season_ahead = _season_of(target, observed, group.periods[:, :1], ends, steps)
        past = torch.cat([target, _with_season(terms[:, :length], season)], -1) * observed
        times = (ends[:, None] + steps).clamp(max=known.shape[1] - 1)
        ahead = _with_season(terms[:, times], season_ahead)

        errors, counts, expected, is_there = [], [], [], []
        for slot, doublings in FILTERS:
            period = None if slot is None else group.periods[:, slot, None]
            whitened = Whitened.of(past, observed, period, doublings)
            error, is_scored = whitened.errors()
            forecast, has_forecast = whitened.forecast(ends, steps)
            errors.append(error)
            counts.append(is_scored[..., 0])
            expected.append(forecast.expand(-1, -1, steps.shape[1], -1))
            is_there.append(has_forecast.expand(-1, -1, steps.shape[1], -1))
        patch = group.target.length
        by_token = torch.stack(errors, 1).unflatten(2, (-1, patch))
        gram = _faded((by_token.mT @ by_token).flatten(3), origins).unflatten(3, (past.shape[2], -1))
        count = _faded(torch.stack(counts, 1).unflatten(2, (-1, patch)).sum(-1, keepdim=True), origins)[
            ..., 0
        ]
        weights, deviations, unexplained = self._solve(gram, count, is_read.sum(-1, keepdim=True))

        # From here on, tensors are (series, origins, steps, FITS). What is not planned is as expected.
        usual = torch.stack(expected, 3)
        is_planned = is_given[:, times, :, None].expand(-1, -1, -1, -1, TERMS).flatten(-2)
        surprises = (ahead[:, :, :, None] - usual[..., 1:]) * is_planned[:, :, :, None]
        has_any = is_read.any(-1)[..., None]
        usable = torch.cat(is_there, -1) * ((count > 4) & has_any)[:, :, None]
        weights = weights / scale
        effects = (surprises * weights[:, :, None]).sum(-1)
        trust = (count / unexplained.detach())[..., None] + 1e-6
        pooled = (weights * trust).sum(2, keepdim=True) / trust.sum(2, keepdim=True)
        pooled_effects = (surprises * pooled[:, :, None]).sum(-1)
        novelty = (surprises.detach() / deviations[:, :, None, :, 1:]).abs().amax(-1).log1p()
        missing = (is_read[:, None] & ~is_given[:, times]).sum(-1, keepdim=True)

        size = deviations[..., 0] / scale[..., 0]
        left = size * unexplained.sqrt()
        log_left = (left + 1e-3).log()
        facts = [unexplained.log() / 2, (1 - unexplained), count.log1p() / 3 - 1]
        facts += [log_left - log_left.mean(-1, keepdim=True)]
        step_facts = [novelty * usable / 2, missing.clamp(max=1), usable[..., 2:3]]
        return Evidence(
            facts=torch.cat(facts, -1) * has_any,
            sizes=torch.cat([size, left], -1) * has_any,
            step_facts=torch.cat(step_facts, -1).mT,
            moves=(torch.cat([effects, pooled_effects], -1) * usable.repeat(1, 1, 1, 2)).clamp(-30, 30).mT,
            forecasts=((usual[..., 0] - mean) / scale + effects).mT,
            logits=torch.where(usable > 0, (4 * (1 - unexplained) - 4)[:, :, None], UNUSABLE).mT,
        )

    def _terms_of(self, covariates: Tensor) -> Tensor:
        """(series, time, covariates, 1 + LEARNED_TERMS), from each one's value and its recent past."""
        bent, ones = squash(covariates), torch.ones_like(covariates[..., :1])
        recent = [trailing_means(bent, ones, 1, doublings)[0] for doublings in (2, 5)]
        inputs = torch.stack([bent, earlier(bent, 1), earlier(bent, 2), *recent], -1)
        learned = self.terms(2 * inputs.to(self.judge.weight.dtype)).float()
        return torch.cat([covariates[..., None], learned], -1)

    def _solve(self, gram: Tensor, count: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (series, origins, FITS, 1 + terms, 1 + terms): weights, deviations and the share left over."""
        count = count[..., None].clamp(min=1)
        # A term that never changes shrinks to nothing. The target has no unit here, so its floor is rounding.
        term = torch.arange(gram.shape[-1], device=gram.device)
        identity = (term == term[:, None]).float()
        norms = ((gram * identity).sum(-1) + torch.where(term > 0, 1e-5, 1e-14) * count).sqrt()
        correlations = gram / (norms[..., None] * norms[..., None, :])
        with_target, among = correlations[..., 1:, 0], correlations[..., 1:, 1:]

        share = with_target.detach().square().unflatten(-1, (-1, TERMS))
        evidence = (share * count[..., None]).log1p()
        clues = [evidence / 2, evidence.amax(-1, True) / 2, share.amax(-1, True).sqrt()]
        clues += [count[..., None].log() / 3, covariates[..., None, None].float().log1p()]
        clues_of_terms = torch.stack(torch.broadcast_tensors(*clues), -1).to(self.judge.weight.dtype)
        kinds = self.kinds(torch.arange(FITS * TERMS, device=gram.device).view(FITS, 1, TERMS))
        learned = self.penalty(functional.silu(self.judge(clues_of_terms) + 5 * kinds))[..., 0].float()
        # Untrained, a term is shrunk hard unless its t statistic is large.
        penalty = (3 * learned + 1.5 - evidence).clamp(-9, 7).exp().flatten(-2) + 1e-3
        weights = torch.linalg.solve_ex(among + penalty[..., None] * identity[1:, 1:], with_target).result
        explained = (weights * (with_target + penalty * weights)).sum(-1)
        deviations = (norms / count.sqrt()).detach()
        return weights * norms[..., :1] / norms[..., 1:], deviations, (1 - explained).clamp(1e-3, 1)


def _faded(by_token: Tensor, origins: int) -> Tensor:
    """From (series, FITS, tokens, n) to fading sums up to the last tokens, (series, origins, FITS, n)."""
    token = torch.arange(by_token.shape[2], device=by_token.device)
    age = token[-origins:, None] - token
    return (torch.where(age >= 0, (-age.clamp(min=0) / FADE_TOKENS).exp(), 0) @ by_token).transpose(1, 2)


def _filled(values: Tensor) -> Tensor:
    """(series, time, n) with each gap held at the value before it, and a late start at the first."""
    is_given = values.isfinite()
    rank, given = is_given.cumsum(1), functional.pad(values.where(is_given, 0), (0, 0, 1, 0))
    packed = torch.zeros_like(given).scatter(1, rank * is_given, given[:, 1:])
    return packed.gather(1, rank.clamp(min=1))


def _season_of(
    target: Tensor, observed: Tensor, period: Tensor, ends: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """How high each step's phase has stood, in deviations: for the past, and for the steps ahead."""
    cycles, has_cycles = trailing_means(target, observed, period, 2)
    level, _ = trailing_means(target, observed, 1, 8)
    spread = trailing_means((target - level).abs() * observed, observed, 1, 8)[0] + 1e-12
    past = (earlier(cycles, period) - earlier(level, 1)) / earlier(spread, 1).clamp(min=1e-12)
    at = same_phase(ends, steps, period)
    ahead = (pick(cycles, at) - level[:, ends, None]) / spread[:, ends, None]
    return past.clamp(-4, 4) * earlier(has_cycles, period), ahead.clamp(-4, 4) * pick(has_cycles, at)


def _with_season(terms: Tensor, season: Tensor) -> Tensor:
    """An effect that multiplies is larger in the busy hours. Flattens (..., covariates, terms)."""
    return torch.cat([terms, terms[..., :1] * season[..., None]], -1).flatten(-2)
