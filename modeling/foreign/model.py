"""Chronos-Bolt and transformers' TimesFM behind the interface of timeloom's models, gradients included."""

from typing import Any, Self

import torch
import transformers
from torch import Tensor, nn

from modeling.base import Forecast, ForecastConfig, ForecastModel
from modeling.layers.scaling import scale_windows

FAMILIES = {"ChronosBoltModelForForecasting": "chronos-bolt", "TimesFmModelForPrediction": "timesfm"}


class ForeignConfig(ForecastConfig):
    """`settings` is the other model's own config."""

    model_type = "foreign_forecaster"

    def __init__(
        self, family: str = "timesfm", settings: dict[str, Any] | None = None, **kwargs: Any
    ) -> None:
        if family not in FAMILIES.values():
            raise ValueError(f"family must be one of {', '.join(FAMILIES.values())}, not {family!r}.")
        self.family = family
        self.settings = settings or {}
        super().__init__(**kwargs)


class ForeignModel(ForecastModel):
    """The point forecast is the median. Past the model's own horizon, it is fed back as data."""

    config_class = ForeignConfig

    def __init__(self, config: ForeignConfig) -> None:
        super().__init__(config)
        self.inner = _build(config)
        self.post_init()

    @classmethod
    def around(cls, inner: Any) -> Self:
        family, settings = FAMILIES[type(inner).__name__], inner.config.to_diff_dict()
        own = inner.chronos_config if family == "chronos-bolt" else inner.config
        model = cls(
            ForeignConfig(family, settings, context_length=own.context_length, quantile_levels=own.quantiles)
        )
        model.inner.load_state_dict(inner.state_dict())
        return model.eval()

    def forecast(self, past_values: Tensor, prediction_length: int) -> Forecast:
        median = self.config.quantile_levels.index(0.5)
        series, blocks = past_values.flatten(0, 1), []
        while series.shape[1] < past_values.shape[2] + prediction_length:
            blocks.append(self._next_block(series[:, -self.config.context_length :]))
            series = torch.cat([series, blocks[-1][:, median]], 1)
        quantiles = torch.cat(blocks, -1).mT[:, :prediction_length].unflatten(0, past_values.shape[:2])
        quantiles = quantiles.to(torch.promote_types(past_values.dtype, torch.float32))
        return Forecast(point=quantiles[..., median], quantiles=quantiles)

    def _next_block(self, series: Tensor) -> Tensor:
        """(series, levels, the model's horizon), with the levels rising."""
        # Both models give NaN gradients for a gap or a constant window. Gaps are filled with the mean, and
        # a constant window is swapped for a ramp, whose forecast its zero deviation then cancels.
        scaled = scale_windows(series[:, None])
        ramp = torch.linspace(-1, 1, series.shape[1], device=series.device)
        values = torch.where(scaled.deviation > 0, scaled.values, ramp)[:, 0].to(self.inner.dtype)
        if self.config.family == "chronos-bolt":
            quantiles = self.inner(context=values, mask=series.isfinite()).quantile_preds
        else:
            outputs = self.inner(past_values=list(values), freq=[0] * len(values))
            quantiles = outputs.full_predictions[..., 1:].mT
        return scaled.restore(quantiles.float().sort(1).values)

    def _init_weights(self, module: nn.Module) -> None:
        """The inner model sets its own."""


def _build(config: ForeignConfig) -> Any:
    if config.family == "timesfm":
        return transformers.TimesFmModelForPrediction(transformers.TimesFmConfig(**config.settings))
    try:
        from chronos.chronos_bolt import ChronosBoltModelForForecasting
    except ImportError:
        raise ValueError("it holds Chronos-Bolt. Run: pip install chronos-forecasting") from None
    model = ChronosBoltModelForForecasting(transformers.T5Config(**config.settings))
    model.instance_norm.register_forward_pre_hook(_as_standardized)
    return model


def _as_standardized(_: nn.Module, inputs: tuple[Tensor]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Keep Chronos from scaling a window again, which would count the filled gaps as values."""
    [values] = inputs
    return values, (values.new_zeros(len(values), 1), values.new_ones(len(values), 1))
