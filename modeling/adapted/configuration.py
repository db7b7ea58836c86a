"""What an adapted checkpoint knows of the file that it was fitted to."""

from collections.abc import Sequence
from typing import Any, Literal

from modeling.base import ForecastConfig


class AdaptedConfig(ForecastConfig):
    """`variates` names the rows of `past_values`, and is empty if the model takes any series.

    Each of `covariates` has a `name`, says whether it is `known` in advance, and has either `categories` or
    a `mean` and a `scale`. `spread` widens the intervals: one factor, or one for each variate. `pull` is how
    far each variate's quantiles follow DualWeaver's point. `trained_on` lets a backtest recognise a file that
    was trained on to its end: a `column`, `rows` and a `sha256`.
    """

    model_type = "adapted_forecaster"

    def __init__(
        self,
        network: dict[str, Any] | None = None,
        variates: Sequence[str] = (),
        covariates: Sequence[dict[str, Any]] = (),
        mean: Sequence[float] = (),
        scale: Sequence[float] = (),
        regression_terms: int = 0,
        longest_lag: int = 0,
        spread: Sequence[float] = (1.0,),
        squared_loss: bool = True,
        own_loss: bool = False,
        known: Sequence[str] = (),
        trained_on: dict[str, Any] | None = None,
        pull: Sequence[float] = (),
        spread_around: Literal["median", "point"] = "median",
        **kwargs: Any,
    ) -> None:
        self.network = network or {}
        self.variates = list(variates)
        self.covariates = [dict(covariate) for covariate in covariates]
        self.mean, self.scale = list(mean), list(scale)
        self.regression_terms = regression_terms
        self.longest_lag = longest_lag
        self.spread, self.pull = list(spread), list(pull)
        self.spread_around = spread_around
        self.squared_loss, self.own_loss = squared_loss, own_loss
        self.known = list(known)  # The columns that a backtest is to take as known ahead.
        self.trained_on = trained_on
        super().__init__(**kwargs)
        self.require_at_least(0, "regression_terms", "longest_lag")
        if len(self.spread) not in (1, len(self.variates)) or min(self.spread, default=0) <= 0:
            raise ValueError("spread must hold one factor above 0, or one for each variate.")
        if len(self.pull) not in (0, len(self.variates)):
            raise ValueError("pull must hold a share for each variate, or be empty.")
