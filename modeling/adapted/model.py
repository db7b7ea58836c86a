"""A network that was adapted to one file, with its calibrated intervals."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.adapted.regression import LaggedRegression
from modeling.backbones import build_described, describe
from modeling.base import Forecast, ForecastConfig, ForecastModel, TrainingOutput, with_inputs
from modeling.dual_weaver.model import DualWeaverModel, squared_errors, window_means
from modeling.foreign.model import ForeignModel
from modeling.layers.quantiles import pinball_loss

MEAN_WEIGHT = 0.1  # Of the mean's loss beside the quantiles', which is about its share in pretraining.
MEAN_REACH = 10.0  # In deviations. A larger error pulls the mean no harder.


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
        any_covariates: bool = False,
        in_groups: bool = False,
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
        self.any_covariates = any_covariates  # The network reads whichever it is given, as it did before.
        self.in_groups = in_groups  # It was trained on them, and so a forecast hands them over unasked.
        super().__init__(**kwargs)
        self.require_at_least(0, "regression_terms", "longest_lag")
        if len(self.spread) not in (1, len(self.variates)) or min(self.spread, default=0) <= 0:
            raise ValueError("spread must hold one factor above 0, or one for each variate.")
        if len(self.pull) not in (0, len(self.variates)):
            raise ValueError("pull must hold a share for each variate, or be empty.")


def reads_any_covariates(network: ForecastModel) -> bool:
    """Chronos-2 is told which of them are text, so it stays tied to those that it was adapted to."""
    return network.reads_covariates and not any(isinstance(each, ForeignModel) for each in network.modules())


class AdaptedModel(ForecastModel):
    config_class = AdaptedConfig

    def __init__(self, config: AdaptedConfig) -> None:
        super().__init__(config)
        self.network = build_described(config.network, DualWeaverModel)
        self.regression = LaggedRegression(config) if config.regression_terms else None
        self.post_init()

    @classmethod
    def around(cls, network: ForecastModel, **settings: Any) -> Self:
        """Holds `network` itself, and no copy."""
        settings |= {"quantile_levels": network.config.quantile_levels}
        model = cls(
            AdaptedConfig(describe(network), any_covariates=reads_any_covariates(network), **settings)
        )
        model.network = network
        return model.to(network.device).eval()

    def hold(self, network: ForecastModel) -> None:
        """Take `network` in the place of one of its shape."""
        self.network, self.config.network = network, describe(network)

    @property
    def mixes_variates(self) -> bool:
        return bool(self.config.variates) or self.network.mixes_variates

    @property
    def reads_periods(self) -> bool:
        return self.network.reads_periods

    @property
    def reads_phases(self) -> bool:
        return self.network.reads_phases

    @property
    def reads_covariates(self) -> bool:
        return bool(self.config.covariates) or self.config.any_covariates

    def forward(
        self, past_values: Tensor, future_values: Tensor, in_sample: Tensor | None = None, **inputs: Tensor
    ) -> TrainingOutput:
        """The network's own loss, or else that of its rolling forecasts, in standardised units.

        A past that is `in_sample` (batch, variates) is what a fit left over, and so is not scored.
        """
        horizon = future_values.shape[-1]
        inputs = self._for_network(past_values, horizon, **inputs)
        if self.config.own_loss:
            return self.network(past_values, future_values, **inputs)
        forecast, times = self.network.forecast_rolling(past_values, horizon, **inputs)
        scored = (
            past_values if in_sample is None else past_values.masked_fill(in_sample[..., None], torch.nan)
        )
        truth = torch.cat([scored, future_values], -1)[..., times]
        truth = truth.where(future_values.isfinite().any(-1, keepdim=True), torch.nan)
        quantiles = forecast.point[..., None] if forecast.quantiles is None else forecast.quantiles
        # A network that holds the training part's statistics takes the user's units.
        unit = truth.new_tensor(getattr(self.network.config, "scale", None) or [1.0])[:, None]
        errors = squared_errors(forecast.point / unit, truth / unit).float()
        losses = self.config.squared_loss * errors  # Also if zero, it is NaN where nothing is scored.
        if forecast.quantiles is not None or not self.config.squared_loss:
            shortfall = ((truth[..., None] - quantiles) / unit[..., None]).float().nan_to_num()
            levels = [0.5] if forecast.quantiles is None else self.config.quantile_levels
            losses = losses + pinball_loss(shortfall, levels)
        if forecast.mean is not None:
            off = ((truth - forecast.mean) / unit).float().nan_to_num()
            losses = losses + MEAN_WEIGHT * functional.huber_loss(off, 0 * off, "none", MEAN_REACH)
        return TrainingOutput(window_means(losses).mean())

    def forecast(
        self, past_values: Tensor, prediction_length: int, covariates: Tensor | None = None, **inputs: Tensor
    ) -> Forecast:
        """`covariates` is (batch, covariates, time + prediction_length), in the order of the config's.

        A category is its position among the config's. The future of a past-only covariate is not read.
        """
        self._check(past_values, prediction_length, covariates)
        past = past_values[..., -self.config.context_length :]
        read = self._for_network(past, prediction_length, covariates, **inputs)
        if self.config.pull:
            read["pull"] = torch.tensor(self.config.pull, device=past.device)
        forecast = self.network.forecast(past, prediction_length, **read)
        point, quantiles = forecast.point, forecast.quantiles
        if self.regression is not None:
            alone = partial(self._forecast_alone, horizon=prediction_length, inputs=inputs)
            point = point + self.regression(past, point, covariates, alone).to(point)
        if quantiles is not None and (self.regression is not None or self.config.spread != [1]):
            spread = quantiles.new_tensor(self.config.spread)[:, None, None]
            median = quantiles[..., self.config.quantile_levels.index(0.5)]
            centre = forecast.point if self.config.spread_around == "point" else median
            moved = point + (centre - forecast.point)
            quantiles = moved[..., None] + spread * (quantiles - centre[..., None])
        mean = None if forecast.mean is None else forecast.mean + (point - forecast.point)
        return Forecast(point=point, quantiles=quantiles, mean=mean)

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        return self.network.finish_step(sum_over_ranks)

    def _forecast_alone(self, series: Tensor, horizon: int, inputs: dict[str, Tensor]) -> Tensor:
        alone = self.network.backbone if isinstance(self.network, DualWeaverModel) else self.network
        each = {name: values.repeat_interleave(series.shape[1], 0) for name, values in inputs.items()}
        forecast = alone.forecast(series.flatten(0, 1)[:, None], horizon, **with_inputs(alone, **each))
        return forecast.point.reshape(*series.shape[:2], -1)

    def _for_network(
        self, past: Tensor, horizon: int, covariates: Tensor | None = None, **inputs: Tensor
    ) -> dict[str, Tensor]:
        if covariates is not None and self.network.reads_covariates:
            covariates = covariates[..., -past.shape[-1] - horizon :].clone()
            hidden = [row for row, entry in enumerate(self.config.covariates) if not entry["known"]]
            covariates[:, hidden, -horizon:] = torch.nan
        return with_inputs(self.network, covariates=covariates, **inputs)

    def _check(self, past: Tensor, horizon: int, covariates: Tensor | None) -> None:
        variates, names = self.config.variates, [covariate["name"] for covariate in self.config.covariates]
        if past.ndim != 3 or (variates and past.shape[1] != len(variates)):
            rows = f", with the variates {', '.join(variates[:20])}" if variates else ""
            raise ValueError(f"past_values must be (batch, variates, time){rows}; got {tuple(past.shape)}.")
        wanted = (len(past), len(names), past.shape[-1] + horizon) if names else None
        given = None if covariates is None else tuple(covariates.shape)
        if given != wanted and not self.config.any_covariates:
            raise ValueError(
                f"it reads the covariates [{', '.join(names)}], so covariates must be {wanted}, not {given}."
            )

    def _init_weights(self, module: nn.Module) -> None:
        """The network sets its own."""
