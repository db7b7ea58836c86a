"""Fit the regression of a network's errors on lagged covariates and leading variates, in closed form."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from adapt.inputs import describe_covariates
from adapt.periods import Period
from adapt.recipe import AdaptRecipe
from adapt.samples import Sample
from modeling.adapted.model import AdaptedModel
from modeling.adapted.regression import gather_terms
from timeloom.training.windows import Timeline

PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # Relative to each term's own mean square.
LEAST_LEAD = 0.1  # The correlation that one variate's steps must have with another's errors.
_TERMS_OF_A_SOURCE = 8


@dataclass(frozen=True)
class Evidence:
    signals: Tensor  # (windows, rows, longest lag + horizon)
    errors: Tensor  # (windows, variates, horizon), in the signals' units
    weights: Tensor  # (windows, variates, 1), from those units to the training part's deviations
    known: list[int]

    @classmethod
    def of(cls, model: AdaptedModel, sample: Sample) -> Self:
        points, signals, scales = [], [], []
        for past, inputs in sample.batches(model):
            points.append(model.uncorrected(past, sample.future.shape[-1], **inputs).point)
            values, known, units = model.signals(past, points[-1], **inputs)
            signals.append(values.cpu())
            scales.append(units.scale.expand(*past.shape[:2], 1).cpu())
        scale = torch.cat(scales)
        errors = ((sample.future - torch.cat(points).cpu()) / scale).float()
        weights = (scale / sample.deviations).float()
        return cls(torch.cat(signals), errors.where(errors.isfinite(), torch.nan), weights, known)

    def design(self, variate: int, rows: Tensor, lags: Tensor) -> tuple[Tensor, Tensor]:
        """The terms (points, terms) and the errors (points,) of one variate."""
        errors, weights = self.errors[:, variate], self.weights[:, variate]
        terms = gather_terms(self.signals, rows, lags, errors.shape[-1]).mT * weights[..., None]
        present = errors.isfinite()
        return terms[present].double(), (errors * weights)[present].double()


@torch.no_grad()
def fit_regression(base: AdaptedModel, period: Period, settings: AdaptRecipe) -> AdaptedModel | None:
    """`base` with a regression fitted on the training part, or None if it helps no variate after it."""
    series = period.series
    data, options, count = settings.data, settings.regression, len(series.variates)
    longest = min(data.context - 1, max(2 * data.horizon, min(series.season, 4 * data.horizon), 32))
    model = AdaptedModel.around(
        base.network,
        context_length=data.context,
        variates=series.variates,
        covariates=describe_covariates(series, period.split),
        regression_terms=2 + _TERMS_OF_A_SOURCE * options.sources,
        longest_lag=longest,
        **statistics_of(period.validation.windows.timeline),
    )
    training, validation = (Evidence.of(model, sample) for sample in period.samples)
    sources = (training.signals.shape[1] - len(training.known)) // 2
    strengths, best_lags = _screen(training, sources)
    is_lead = (strengths[:, :count] >= LEAST_LEAD) & options.leaders
    strengths[:, :count] = strengths[:, :count].where(is_lead, -1).fill_diagonal_(-1)

    assert model.regression is not None
    for variate in range(count):
        ranked = strengths[variate].argsort(descending=True, stable=True)[: options.sources].tolist()
        terms = []
        for source in (source for source in ranked if strengths[variate, source] >= 0):
            best = int(best_lags[variate, source])
            lags_to_try = sorted({0, 1, best - 1, best, best + 1, series.season})
            terms += [(source, lag) for lag in lags_to_try if 0 <= lag <= longest] + [(sources + source, 0)]
            if source in training.known:
                terms.append((2 * sources + training.known.index(source), 0))
        if not terms:
            continue
        # Its own forecast and level let a source replace the network's guess, and not only add to it.
        rows, lags = torch.tensor([(variate, 0), (sources + variate, 0), *terms]).T
        designs = training.design(variate, rows, lags), validation.design(variate, rows, lags)
        weights = _choose_weights(*designs, 2 if settings.criterion == "mse" else 1, options.min_gain)
        if weights is not None:
            for name, values in {"rows": rows, "lags": lags, "weights": weights}.items():
                model.regression.get_buffer(name)[variate, : len(rows)] = values
    return model if model.regression.weights.any() else None


def statistics_of(timeline: Timeline) -> dict[str, list[float]]:
    """The training part's mean and scale. A model is not told which item it sees, so many items get none."""
    if len(timeline.mean) > 1:
        return {}
    return {"mean": timeline.mean.ravel().tolist(), "scale": timeline.scale.ravel().tolist()}


def _screen(evidence: Evidence, sources: int) -> tuple[Tensor, Tensor]:
    """For each (variate, source), the highest correlation with the errors at any lag, and that lag.

    Steps are compared and not levels, since a slow series correlates about as well at every lag.
    """
    horizon = evidence.errors.shape[-1]
    errors = functional.pad(evidence.errors * evidence.weights, (1, 0)).diff().nan_to_num()
    errors = functional.normalize(errors.transpose(0, 1).flatten(1))
    signals = evidence.signals[:, :sources].clone()
    signals[:, evidence.known] -= evidence.signals[:, 2 * sources :]
    steps = signals.diff().transpose(0, 1).contiguous()
    strengths = torch.zeros(len(errors), sources)
    lags = torch.zeros_like(strengths, dtype=torch.int64)
    for lag in range(steps.shape[-1] - horizon + 1):
        stop = steps.shape[-1] - lag
        found = (errors @ functional.normalize(steps[..., stop - horizon : stop].flatten(1)).T).abs()
        lags[found > strengths] = lag
        strengths = strengths.maximum(found)
    return strengths, lags


def _choose_weights(
    training: tuple[Tensor, Tensor], validation: tuple[Tensor, Tensor], power: int, min_gain: float
) -> Tensor | None:
    """Ridge regression, reweighted as Huber's loss asks so that a few spikes do not set the weights."""
    terms, errors = training
    if not len(errors) or not len(validation[1]):
        return None

    def solver(emphasis: Tensor) -> Any:
        weighted = terms.T * emphasis / len(errors)
        gram, moments = weighted @ terms, weighted @ errors
        return lambda penalty: torch.linalg.solve(gram + penalty * (gram.diagonal() + 1e-6).diag(), moments)

    misses = (errors - terms @ solver(torch.ones_like(errors))(PENALTIES[1])).abs().clamp(min=1e-9)
    solve = solver((2 * power * misses.median() / misses).clamp(max=1))
    candidates = torch.stack([solve(penalty) for penalty in PENALTIES], 1)
    terms, errors = validation
    losses = (errors[:, None] - terms @ candidates).abs().pow(power).mean(0)
    helps = losses.min() < (1 - min_gain) * errors.abs().pow(power).mean()
    return candidates[:, losses.argmin()].float() if helps else None
