"""Model selection: keep a change only if it wins on the validation periods, and calibrate what is kept."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, geometric_mean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adapt.recipe import AdaptRecipe
from adapt.report import Stage
from adapt.search import Trained
from adapt.validation import Fold, ValidationScores, interval_of
from modeling.adapted.model import AdaptedModel
from modeling.base import Forecast
from modeling.dual_weaver.model import DualWeaverModel
from modeling.layers.quantiles import pinball_loss
from timeloom.errors import TimeloomError, collect_warnings
from timeloom.training.fitting import Criterion

# Outside these ratios of errors on the latest period, the earlier ones would not change the verdict.
CLEAR_WIN, CLEAR_LOSS = 0.85, 1.1
# A model that has learned the leads wins by this much with no effects, and may then just tie with them.
LEARNED_LEADS, TIE = 0.95, 1.01
LEADS_WORTH = 0.1  # Or lose this share of that win: variates that nothing foretells move a score by over 1%.
CALIBRATION_WORTH = 0.1  # Ten points of coverage put right are worth 1% of pinball loss.
# How much a gain, and the logarithm of the best spread, differ between periods. One period cannot show it.
GAIN_DRIFT, SPREAD_DRIFT = 0.01, 0.1
LASTING_GAIN = 0.6  # Of a gain on the period that chose the model, the share that other periods show.
SPREAD_NOISE = 0.5  # How much that logarithm differs between forecasts that do not overlap.

# Makes the same change to a model, from an earlier period's training part. None if it fails there.
Repeat = Callable[[AdaptedModel, Fold], Trained | None]
SPREAD_LIMITS = (0.02, 5.0)
PULLS = (1.0, 0.75, 0.5, 0.25, 0.0)  # A tie goes to the first.


@dataclass(frozen=True)
class _Scored:
    fold: Fold
    model: AdaptedModel
    forecast: Forecast
    figures: ValidationScores

    @classmethod
    def of(cls, model: AdaptedModel, fold: Fold, effects: bool = True) -> "_Scored":
        forecast = fold.forecast(model, effects)
        return cls(fold, model, forecast, fold.score(forecast, model.config.quantile_levels))

    def losses(self, criterion: Criterion) -> Tensor:
        return self.fold.losses(self.forecast, self.model.config.quantile_levels, criterion)


class ModelSelection:
    """Holds the best model of each period, none of which has trained on that period or a later one."""

    def __init__(self, frozen: AdaptedModel, folds: Sequence[Fold], settings: AdaptRecipe) -> None:
        # Else a move from the median to the mean, which any model makes when asked, would pass for a gain.
        if by_mean := settings.weaves_means and len(frozen.config.quantile_levels) > 1:
            folds = [replace(fold, point="mean") for fold in folds]
        self._settings, self._frozen, self._unscored = settings, frozen, list(folds[1:])
        self._best = [_Scored.of(frozen, folds[0])]
        if not math.isfinite(self._best[0].figures.mse):
            raise TimeloomError("the validation part holds no value that can be scored. Change --split.")
        self.stages = [Stage("frozen", self._best[0].figures, True, "its mean" * by_mean)]

    @property
    def model(self) -> AdaptedModel:
        return self._best[0].model

    def consider(self, name: str, latest: Trained, repeat: Repeat, detail: str) -> float:
        """The share of a change that is kept. It must win by `min_gain`, and in half of the periods."""
        changes, candidates = [latest], [_Scored.of(latest.model, self._best[0].fold)]
        if CLEAR_WIN < self._ratio(candidates[0], self._best[0]) < CLEAR_LOSS:
            with collect_warnings():  # The latest said it.
                for best in self._earlier():
                    changes.append(repeat(best.model, best.fold) or Trained(best.model, best.model))
                    candidates.append(_Scored.of(changes[-1].model, best.fold))
        ratios = self._ratios(candidates)
        wins = geometric_mean(ratios) < 1 - self._settings.min_gain
        wins &= 2 * sum(ratio < 1 for ratio in ratios) >= len(ratios)
        share = self._borne_out(candidates) if wins and self._settings.shrink else 1.0
        if share < 1:
            pairs = zip(changes, candidates, strict=True)
            candidates = [_Scored.of(change.shrunk(share), each.fold) for change, each in pairs]
            wins = geometric_mean(self._ratios(candidates)) < 1  # Part of a change can be worse than none.
        wins = wins or self._ties_by_its_leads(latest.model, geometric_mean(ratios))
        self.stages.append(Stage(name, candidates[0].figures, wins, detail, self._ratios(candidates), share))
        if wins:
            self._best, self._unscored = candidates, []
        return share * wins

    def measure_effects(self) -> None:
        """Score the frozen model without the effects too, as the stage that they are a change to."""
        fitted = self._best[0]
        bare = _Scored.of(self.model, fitted.fold, effects=False)
        ratio = self._ratio(fitted, bare)
        self.stages = [
            Stage("frozen", bare.figures, True, "without the effects"),
            Stage("regression", fitted.figures, ratio < 1 - self._settings.min_gain, ratios=(ratio,)),
        ]
        self._earlier()

    def calibrate(self) -> None:
        """Fit the intervals' place and width, unless the model is still the frozen one. No point moves."""
        config = self.model.config
        if len(config.quantile_levels) < 2 or not any(stage.kept for stage in self.stages[1:]):
            return
        if isinstance(self.model.network, DualWeaverModel):
            self._place_quantiles()
        forecasts, folds = [each.forecast for each in self._best], [each.fold for each in self._best]
        spread = _fit_spread(forecasts, folds, config.quantile_levels, bool(config.variates))
        if self._settings.shrink:
            stretches = sum(len(fold.stretches.unique()) for fold in folds)
            logs, doubt = np.log(spread), SPREAD_DRIFT**2 / len(folds) + SPREAD_NOISE**2 / stretches
            spread = np.exp(logs * _credited(logs, doubt)).tolist()
        for best in self._best:
            best.model.config.spread = spread if best.model.config.variates or len(spread) == 1 else [1.0]
        after = [_Scored.of(best.model, best.fold) for best in self._best]
        sides = after, self._best
        losses = [sum(each.figures.pinball for each in side) for side in sides]
        misses = [abs(fmean(each.figures.coverage or 0 for each in side) - 0.8) for side in sides]
        kept = losses[0] <= (1 + CALIBRATION_WORTH * (misses[1] - misses[0])) * losses[1]
        config.spread = spread if kept else [1.0]
        only_placed = not kept and min(config.pull, default=1) < 1
        shown = self._best[0] if only_placed else after[0]
        self.stages.append(Stage("calibrated", shown.figures, kept or only_placed))

    def _place_quantiles(self) -> None:
        woven = [best for best in self._best if isinstance(best.model.network, DualWeaverModel)]

        def pulled_by(pull: list[float]) -> list[_Scored]:
            for best in woven:
                best.model.config.pull = pull
            return [_Scored.of(best.model, best.fold) for best in woven]

        config, folds = self.model.config, [best.fold for best in woven]
        moved = [best.forecast for best in woven]
        unmoved = [each.forecast for each in pulled_by([0.0] * len(config.variates))]
        self._best = pulled_by(_fit_pull(moved, unmoved, folds, config.quantile_levels))

    def _borne_out(self, candidates: Sequence[_Scored]) -> float:
        """The share of a change that its gain earns, given that gain's standard error. In tenths."""
        ratios, doubts = np.array(self._ratios(candidates)), []
        gain = 1 - geometric_mean(ratios)
        is_unconfirmed = len(ratios) == 1 and ratios[0] > CLEAR_WIN
        drift = max(GAIN_DRIFT, (1 - LASTING_GAIN) * gain * is_unconfirmed)
        for ratio, *pair in zip(ratios, candidates, self._best, strict=False):
            new, old = (each.losses(self._settings.criterion) for each in pair)
            # A lone stretch has no variance, and is as doubtful as its gain is large.
            scatter = (
                len(old) * (new - ratio * old).var() / old.sum() ** 2 if len(old) > 1 else (1 - ratio) ** 2
            )
            doubts.append(drift**2 + np.nan_to_num(float(scatter)))
        doubt = max(fmean(doubts), ratios.var(ddof=len(ratios) > 1)) / len(ratios)
        return round(float(_credited(gain, doubt)), 1) or 0.1

    def _ties_by_its_leads(self, model: AdaptedModel, with_effects: float) -> bool:
        """Such a checkpoint is the better one wherever it runs without the effects."""
        if not model.network.mixes_variates or model.reads_covariates or self.model.mixes_variates:
            return False
        alone = [_Scored.of(each, self._best[0].fold, effects=False) for each in (model, self.model)]
        without = self._ratio(*alone)
        return without < LEARNED_LEADS and with_effects < max(TIE, 1 + LEADS_WORTH * (1 - without))

    def _earlier(self) -> list[_Scored]:
        scored = [_Scored.of(self._frozen, fold) for fold in self._unscored]
        self._best += [each for each in scored if math.isfinite(each.figures.mse)]
        self._unscored = []
        return self._best[1:]

    def _ratios(self, candidates: Sequence[_Scored]) -> tuple[float, ...]:
        return tuple(self._ratio(*pair) for pair in zip(candidates, self._best, strict=False))

    def _ratio(self, candidate: _Scored, best: _Scored) -> float:
        new, old = (getattr(each.figures, self._settings.criterion) for each in (candidate, best))
        return (new + 1e-30) / (old + 1e-30) if math.isfinite(new) else 1e30


def _credited(found: Any, variance: float) -> Any:
    """The share of an estimate with this `variance` that errs least, were the estimate the truth (Wiener)."""
    return found**2 / (found**2 + variance)


def _fit_spread(
    forecasts: Sequence[Forecast], folds: Sequence[Fold], levels: list[float], each_variate: bool
) -> list[float]:
    """The factors on the spread with which the 80% interval holds 80% of the values (split conformal)."""
    (low, high), quantiles = interval_of(levels), _joined(forecasts)
    median = quantiles[..., levels.index(0.5)]
    errors = torch.cat([fold.future for fold in folds]) - median
    edge = torch.where(errors > 0, quantiles[..., high], quantiles[..., low])
    needed = (errors / (edge - median)).abs().transpose(0, 1).numpy()
    factors = []
    for group in needed if each_variate else [needed]:
        finite = group[np.isfinite(group)]
        factors.append(np.quantile(finite, levels[high] - levels[low]) if finite.size else 1.0)
    return np.clip(factors, *SPREAD_LIMITS).tolist()


def _fit_pull(
    moved: Sequence[Forecast], unmoved: Sequence[Forecast], folds: Sequence[Fold], levels: list[float]
) -> list[float]:
    """For each variate, the share of the way from `unmoved` quantiles to `moved` ones that loses least.

    A point that is trained on squared error heads for the mean, where a skewed series has few of its values.
    """
    start, end = _joined(unmoved), _joined(moved)
    future = torch.cat([fold.future for fold in folds])[..., None]
    deviations = torch.cat([fold.deviations for fold in folds])[..., None]
    losses = [
        pinball_loss((future - start.lerp(end, pull)) / deviations, levels).nansum((0, 2)) for pull in PULLS
    ]
    return [PULLS[best] for best in torch.stack(losses).argmin(0).tolist()]


def _joined(forecasts: Sequence[Forecast]) -> Tensor:
    return torch.cat([each["quantiles"] for each in forecasts])
