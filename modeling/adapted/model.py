"""A network that was adapted to one file, with its regression on covariates and its calibrated intervals."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor, nn
from torch.nn import functional

from modeling.adapted.configuration import AdaptedConfig
from modeling.adapted.regression import LaggedRegression, Signals, read_signals
from modeling.backbones import build_described, describe
from modeling.base import Forecast, ForecastModel, TrainingOutput, with_periods
from modeling.dual_weaver.model import DualWeaverModel, squared_errors, window_means
from modeling.layers.quantiles import pinball_loss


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
        model = cls(
            AdaptedConfig(describe(network), quantile_levels=network.config.quantile_levels, **settings)
        )
        model.network = network
        return model.to(network.device).eval()

    @property
    def mixes_variates(self) -> bool:
        return bool(self.config.variates) or self.network.mixes_variates

    @property
    def reads_periods(self) -> bool:
        return getattr(self.network, "reads_periods", False)

    def forward(
        self, past_values: Tensor, future_values: Tensor, periods: Tensor | None = None
    ) -> TrainingOutput:
        """The network's own loss, or else that of its forecast, which needs standardised values."""
        extras = with_periods(self.network, periods)
        if self.config.own_loss:
            return self.network(past_values, future_values, **extras)
        forecast = self.network.forecast(past_values, future_values.shape[-1], **extras)
        errors = squared_errors(forecast.point, future_values)
        if forecast.quantiles is None and self.config.squared_loss:
            return TrainingOutput(window_means(errors).mean())
        quantiles = forecast.point[..., None] if forecast.quantiles is None else forecast.quantiles
        shortfall = (future_values[..., None] - quantiles).nan_to_num()
        pinball = pinball_loss(shortfall, self.config.quantile_levels or [0.5])
        return TrainingOutput(window_means(pinball + self.config.squared_loss * errors).mean())

    def forecast(
        self,
        past_values: Tensor,
        prediction_length: int,
        covariates: Tensor | None = None,
        periods: Tensor | None = None,
    ) -> Forecast:
        """`covariates` is (batch, covariates, time + prediction_length), in the order of the config's.

        A category is its position among the config's. The future of a past-only covariate is not read.
        """
        self._check(past_values, prediction_length, covariates)
        past = past_values[..., -self.config.context_length :]
        forecast = self.network.forecast(past, prediction_length, **with_periods(self.network, periods))
        point, quantiles = forecast.point, forecast.quantiles
        if self.regression is not None:
            signals = self.signals(past, point, covariates, periods)
            point = point + self.regression(signals, prediction_length).to(point)
        if quantiles is not None and (self.regression is not None or self.config.spread != [1]):
            spread = quantiles.new_tensor(self.config.spread)[:, None, None]
            quantiles = point[..., None] + spread * (quantiles - forecast.point[..., None])
        return Forecast(point=point, quantiles=quantiles)

    def signals(
        self, past: Tensor, point: Tensor, covariates: Tensor | None = None, periods: Tensor | None = None
    ) -> Signals:
        """What the regression reads, given the network's forecast."""
        horizon = point.shape[-1]
        alone = self.network.backbone if isinstance(self.network, DualWeaverModel) else self.network

        def forecast_alone(series: Tensor) -> Tensor:
            extras = with_periods(
                alone, None if periods is None else periods.repeat_interleave(series.shape[1], 0)
            )
            return alone.forecast(series.flatten(0, 1)[:, None], horizon, **extras).point.reshape(
                *series.shape[:2], -1
            )

        if covariates is not None:
            covariates = functional.pad(covariates, (past.shape[-1] + horizon - covariates.shape[-1], 0))
        return read_signals(self.config, past, point, covariates, forecast_alone)

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        return self.network.finish_step(sum_over_ranks)

    def _check(self, past: Tensor, horizon: int, covariates: Tensor | None) -> None:
        variates, names = self.config.variates, [covariate["name"] for covariate in self.config.covariates]
        if past.ndim != 3 or (variates and past.shape[1] != len(variates)):
            rows = f", with the variates {', '.join(variates[:20])}" if variates else ""
            raise ValueError(f"past_values must be (batch, variates, time){rows}; got {tuple(past.shape)}.")
        wanted = (len(past), len(names), past.shape[-1] + horizon) if names else None
        given = None if covariates is None else tuple(covariates.shape)
        if given != wanted:
            raise ValueError(
                f"it reads the covariates [{', '.join(names)}], so covariates must be {wanted}, not {given}."
            )

    def _init_weights(self, module: nn.Module) -> None:
        """The network sets its own."""
