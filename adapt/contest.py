"""Keep a change to the model only if it wins on the validation periods."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, geometric_mean

from adapt.calibration import fit_pull, fit_spread
from adapt.periods import Period
from adapt.recipe import AdaptRecipe
from adapt.report import Stage
from adapt.samples import Figures, predict, score
from modeling.adapted.model import AdaptedModel
from modeling.base import Forecast
from modeling.dual_weaver.model import DualWeaverModel
from timeloom.errors import TimeloomError, TimeloomWarning

# Outside these ratios of errors on the latest period, the earlier ones would not change the verdict.
CLEAR_WIN, CLEAR_LOSS = 0.85, 1.1
# A model that has learned the leads wins by this much with no effects, and may then just tie with them.
LEARNED_LEADS, TIE = 0.95, 1.01
LEADS_WORTH = 0.1  # Or lose this share of that win: variates that nothing foretells move a score by over 1%.
CALIBRATION_WORTH = 0.1  # Ten points of coverage put right are worth 1% of pinball loss.

# Makes the same change to a model, from an earlier period's training part. None if it fails there.
Repeat = Callable[[AdaptedModel, Period], AdaptedModel | None]


@dataclass(frozen=True)
class _Standing:
    period: Period
    model: AdaptedModel
    forecast: Forecast
    figures: Figures

    @classmethod
    def of(cls, model: AdaptedModel, period: Period, effects: bool = True) -> "_Standing":
        forecast = predict(model, period.validation, effects)
        return cls(period, model, forecast, score(forecast, period.validation, model.config.quantile_levels))


class Contest:
    """Holds the best model of each period, none of which has trained on that period or a later one."""

    def __init__(self, frozen: AdaptedModel, periods: Sequence[Period], settings: AdaptRecipe) -> None:
        self._settings, self._frozen, self._unscored = settings, frozen, list(periods[1:])
        self._best = [_Standing.of(frozen, periods[0])]
        if not math.isfinite(self._best[0].figures.mse):
            raise TimeloomError("the validation part holds no value that can be scored. Change --split.")
        self.stages = [Stage("frozen", self._best[0].figures, kept=True)]

    @property
    def model(self) -> AdaptedModel:
        return self._best[0].model

    def enter(self, name: str, model: AdaptedModel, repeat: Repeat, detail: str) -> bool:
        """`model` is the change on the latest period. It must win by `min_gain`, and in half of them."""
        rivals = [_Standing.of(model, self._best[0].period)]
        if CLEAR_WIN < self._ratio(rivals[0], self._best[0]) < CLEAR_LOSS:
            with warnings.catch_warnings(action="ignore", category=TimeloomWarning):  # The latest said it.
                for best in self._earlier():
                    repeated = repeat(best.model, best.period)
                    rivals.append(best if repeated is None else _Standing.of(repeated, best.period))
        ratios = [self._ratio(*pair) for pair in zip(rivals, self._best, strict=False)]
        wins = geometric_mean(ratios) < 1 - self._settings.min_gain
        wins &= 2 * sum(ratio < 1 for ratio in ratios) >= len(ratios)
        wins = wins or self._ties_by_its_leads(model, geometric_mean(ratios))
        self.stages.append(Stage(name, rivals[0].figures, wins, detail, tuple(ratios)))
        if wins:
            self._best, self._unscored = rivals, []
        return wins

    def calibrate(self) -> None:
        """Fit the intervals' place and width, unless the model is still the frozen one. No point moves."""
        config = self.model.config
        if len(config.quantile_levels) < 2 or not any(stage.kept for stage in self.stages[1:]):
            return
        if isinstance(self.model.network, DualWeaverModel):
            self._place_quantiles()
        forecasts, samples = [each.forecast for each in self._best], [e.period.validation for e in self._best]
        spread = fit_spread(forecasts, samples, config.quantile_levels, bool(config.variates))
        for best in self._best:
            best.model.config.spread = spread if best.model.config.variates or len(spread) == 1 else [1.0]
        after = [_Standing.of(best.model, best.period) for best in self._best]
        losses = [sum(each.figures.pinball for each in side) for side in (after, self._best)]
        misses = [
            abs(fmean(each.figures.coverage or 0 for each in side) - 0.8) for side in (after, self._best)
        ]
        kept = losses[0] <= (1 + CALIBRATION_WORTH * (misses[1] - misses[0])) * losses[1]
        config.spread = spread if kept else [1.0]
        only_placed = not kept and min(config.pull, default=1) < 1
        shown = self._best[0] if only_placed else after[0]
        self.stages.append(Stage("calibrated", shown.figures, kept or only_placed))

    def _place_quantiles(self) -> None:
        woven = [best for best in self._best if isinstance(best.model.network, DualWeaverModel)]

        def pulled_by(pull: list[float]) -> list[_Standing]:
            for best in woven:
                best.model.config.pull = pull
            return [_Standing.of(best.model, best.period) for best in woven]

        config, samples = self.model.config, [best.period.validation for best in woven]
        moved = [best.forecast for best in woven]
        unmoved = [each.forecast for each in pulled_by([0.0] * len(config.variates))]
        self._best = pulled_by(fit_pull(moved, unmoved, samples, config.quantile_levels))

    def _ties_by_its_leads(self, model: AdaptedModel, with_effects: float) -> bool:
        """Such a checkpoint is the better one wherever it runs without the effects."""
        if not model.network.mixes_variates or model.reads_covariates or self.model.mixes_variates:
            return False
        alone = [_Standing.of(each, self._best[0].period, effects=False) for each in (model, self.model)]
        without = self._ratio(*alone)
        return without < LEARNED_LEADS and with_effects < max(TIE, 1 + LEADS_WORTH * (1 - without))

    def _earlier(self) -> list[_Standing]:
        standings = [_Standing.of(self._frozen, period) for period in self._unscored]
        self._best += [each for each in standings if math.isfinite(each.figures.mse)]
        self._unscored = []
        return self._best[1:]

    def _ratio(self, rival: _Standing, best: _Standing) -> float:
        new, old = (getattr(each.figures, self._settings.criterion) for each in (rival, best))
        return (new + 1e-30) / (old + 1e-30) if math.isfinite(new) else 1e30
