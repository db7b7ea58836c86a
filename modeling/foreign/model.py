"""Chronos-2, Chronos-Bolt and TimesFM behind the interface of timeloom's models, gradients included."""

from typing import Any, Self

import torch
import transformers
from torch import Tensor, nn

from modeling.base import Forecast, ForecastModel, Rehearsal, rehearsed_steps
from modeling.foreign.chronos import build_chronos, forecast_together, standardize_covariates
from modeling.foreign.configuration import FAMILIES, ForeignConfig
from modeling.foreign.timesfm import forecast_from_tokens, frequency_classes
from modeling.layers.scaling import Scaled, scale_windows


class ForeignModel(ForecastModel):
    """The point forecast is the median. Past the model's own horizon, it is fed back as data."""

    config_class = ForeignConfig

    def __init__(self, config: ForeignConfig) -> None:
        super().__init__(config)
        if config.family == "timesfm":
            self.inner = transformers.TimesFmModelForPrediction(transformers.TimesFmConfig(**config.settings))
        else:
            self.inner = build_chronos(config)
        self.post_init()

    @classmethod
    def around(cls, inner: Any) -> Self:
        family, settings = FAMILIES[type(inner).__name__], inner.config.to_diff_dict()
        own = inner.config if family == "timesfm" else inner.chronos_config
        shape = {"context_length": own.context_length, "quantile_levels": own.quantiles}
        model = cls(ForeignConfig(family, settings, reads_frequency=family == "timesfm", **shape))
        model.inner.load_state_dict(inner.state_dict())
        return model.eval()

    @property
    def mixes_variates(self) -> bool:
        return self.config.family == "chronos-2"

    @property
    def reads_periods(self) -> bool:
        return self.config.reads_frequency

    @property
    def reads_covariates(self) -> bool:
        return self.config.family == "chronos-2"

    def forecast(
        self,
        past_values: Tensor,
        prediction_length: int,
        periods: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Forecast:
        """`covariates` is (batch, covariates, time + prediction_length), with NaN where not known."""
        self._check_request(past_values, prediction_length)
        past, blocks, end = past_values, [], past_values.shape[2] + prediction_length
        while (length := past.shape[2]) < end:
            start = max(length - self.config.context_length, 0)
            beside = None if covariates is None else covariates[..., start:]
            blocks.append(self._next_block(past[..., start:], end - length, periods, beside))
            past = torch.cat([past, blocks[-1][:, :, self._median]], -1)
        return self._as_forecast(torch.cat(blocks, -1)[..., :prediction_length], past_values)

    def rehearse(self, past_values: Tensor, prediction_length: int, **inputs: Tensor) -> Rehearsal:
        """Only TimesFM is causal, and so forecasts from earlier patches too."""
        if self.config.family != "timesfm":
            return super().rehearse(past_values, prediction_length, **inputs)
        past, patch = past_values[..., -self.config.context_length :], self.inner.config.patch_length
        origins = rehearsed_steps(past.shape[2]) // patch + 1
        scaled, values = self._read(past)
        quantiles = forecast_from_tokens(self.inner, values, _classes(past, inputs.get("periods")), origins)
        quantiles = quantiles[..., :prediction_length]
        starts = past_values.shape[2] + patch * torch.arange(1 - origins, 1, device=past.device)
        times = starts[:, None] + torch.arange(quantiles.shape[-1], device=past.device)
        quantiles = _restored(quantiles.transpose(1, 2).flatten(2), scaled)
        return Rehearsal(self._as_forecast(quantiles, past), times.flatten())

    @property
    def _median(self) -> int:
        return self.config.quantile_levels.index(0.5)

    def _as_forecast(self, quantiles: Tensor, past: Tensor) -> Forecast:
        quantiles = quantiles.mT.to(torch.promote_types(past.dtype, torch.float32))
        return Forecast(point=quantiles[..., self._median], quantiles=quantiles)

    def _read(self, past: Tensor) -> tuple[Scaled, Tensor]:
        """The windows' units, and their z-scores (series, time)."""
        # These models give NaN gradients for a gap or a constant window. Gaps are filled with the mean, and
        # a constant window is swapped for a ramp, whose forecast its zero deviation then cancels.
        scaled = scale_windows(past)
        ramp = torch.linspace(-1, 1, past.shape[2], device=past.device)
        values = torch.where(scaled.deviation > 0, scaled.values, ramp)
        return scaled, values.flatten(0, 1).to(self.inner.dtype)

    def _next_block(
        self, past: Tensor, wanted: int, periods: Tensor | None, covariates: Tensor | None
    ) -> Tensor:
        """(batch, variates, levels, up to the model's horizon)."""
        scaled, values = self._read(past)
        if self.config.family == "timesfm":
            quantiles = forecast_from_tokens(self.inner, values, _classes(past, periods), 1)[:, 0]
        elif self.config.family == "chronos-bolt":
            quantiles = self.inner(context=values, mask=past.flatten(0, 1).isfinite()).quantile_preds
        else:
            own = self.inner.chronos_config
            steps = min(wanted, own.max_output_patches * own.output_patch_size)
            targets = scaled.values.where(past.isfinite(), torch.nan)
            beside = targets.new_empty(len(past), 0, past.shape[2] + steps)
            if covariates is not None:
                covariates = covariates[..., : beside.shape[2]]
                beside = standardize_covariates(covariates, targets, self.config.categories)
            quantiles = forecast_together(self.inner, targets, beside, steps).flatten(0, 1)
        return _restored(quantiles, scaled)

    def _init_weights(self, module: nn.Module) -> None:
        """The inner model sets its own."""


def _restored(quantiles: Tensor, scaled: Scaled) -> Tensor:
    """From (series, levels, steps) to (batch, variates, levels, steps) in the user's units, levels rising."""
    rising = quantiles.float().sort(1).values
    flat = rising.flatten(1).unflatten(0, scaled.present.shape)
    return scaled.restore(flat).unflatten(-1, rising.shape[1:])


def _classes(past: Tensor, periods: Tensor | None) -> Tensor:
    periods = past.new_zeros(len(past), 4) if periods is None else periods
    return frequency_classes(periods).repeat_interleave(past.shape[1])
