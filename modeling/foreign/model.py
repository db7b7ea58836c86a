"""Chronos-2, Chronos-Bolt, TimesFM and TTM behind the interface of timeloom's models, gradients included."""

from collections.abc import Sequence
from typing import Any, Self

import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional

from modeling.base import Forecast, ForecastConfig, ForecastModel, RollingForecast, rolling_steps
from modeling.foreign.timesfm import forecast_2_5, forecast_from_tokens, frequency_classes
from modeling.foreign.tiny_mixer import TinyTimeMixerConfig, TinyTimeMixerForPrediction
from modeling.layers.scaling import Scaled, scale_windows

FAMILIES = {
    "Chronos2Model": "chronos-2",
    "ChronosBoltModelForForecasting": "chronos-bolt",
    "TimesFmModelForPrediction": "timesfm",
    "TimesFm2_5ModelForPrediction": "timesfm-2.5",
    "TinyTimeMixerForPrediction": "ttm",
}


class ForeignConfig(ForecastConfig):
    """`settings` is the other model's own config.

    With `reads_frequency`, TimesFM is told how often a series is sampled. `categories` holds, for each
    covariate that Chronos-2 reads, how many categories it has, or 0 for numbers.
    """

    model_type = "foreign_forecaster"

    def __init__(
        self,
        family: str = "timesfm",
        settings: dict[str, Any] | None = None,
        reads_frequency: bool = False,
        categories: Sequence[int] = (),
        **kwargs: Any,
    ) -> None:
        if family not in FAMILIES.values():
            raise ValueError(f"family must be one of {', '.join(FAMILIES.values())}, not {family!r}.")
        self.family = family
        self.settings = settings or {}
        self.reads_frequency = reads_frequency
        self.categories = list(categories)
        super().__init__(**kwargs)


class ForeignModel(ForecastModel):
    """The point forecast is the median, and TTM gives no other. Past its horizon, it is fed back as data."""

    config_class = ForeignConfig

    def __init__(self, config: ForeignConfig) -> None:
        super().__init__(config)
        self.inner = _build_inner(config)
        self.post_init()

    @classmethod
    def around(cls, inner: Any) -> Self:
        # Not at the top: a checkpoint loads under transformers 4, which lacks it.
        from transformers.initialization import no_init_weights

        family, settings = FAMILIES[type(inner).__name__], inner.config.to_diff_dict()
        own = getattr(inner, "chronos_config", inner.config)
        shape = {"context_length": own.context_length, "quantile_levels": getattr(own, "quantiles", ())}
        if family in ("timesfm-2.5", "ttm"):  # NaN before the first value changes nothing for these.
            shape["patch_length"] = own.patch_length
        with no_init_weights():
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

    def forecast_rolling(
        self, past_values: Tensor, prediction_length: int, **inputs: Tensor
    ) -> RollingForecast:
        """Only TimesFM is causal, and so forecasts from earlier patches too."""
        if not self.config.family.startswith("timesfm"):
            return super().forecast_rolling(past_values, prediction_length, **inputs)
        past, patch = past_values[..., -self.config.context_length :], self.inner.config.patch_length
        origins = rolling_steps(past.shape[2]) // patch + 1
        scaled, values = self._read(past)
        steps = min(prediction_length, self.inner.config.horizon_length)
        quantiles = self._run_timesfm(past, values, steps, inputs.get("periods"), origins)
        starts = past_values.shape[2] + patch * torch.arange(1 - origins, 1, device=past.device)
        times = starts[:, None] + torch.arange(quantiles.shape[-1], device=past.device)
        quantiles = _restored(quantiles.transpose(1, 2).flatten(2), scaled)
        # What fills a gap depends on the values after it.
        in_gap = ~past_values[..., starts - 1].isfinite() & (starts < past_values.shape[2])
        quantiles = quantiles.masked_fill(in_gap.repeat_interleave(steps, -1)[:, :, None], torch.nan)
        return RollingForecast(self._as_forecast(quantiles, past), times.flatten())

    @property
    def _median(self) -> int:
        return self.config.quantile_levels.index(0.5) if self.config.quantile_levels else 0

    def _as_forecast(self, quantiles: Tensor, past: Tensor) -> Forecast:
        quantiles = quantiles.mT.to(torch.promote_types(past.dtype, torch.float32))
        return Forecast(quantiles[..., self._median], quantiles if self.config.quantile_levels else None)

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
        if self.config.family.startswith("timesfm"):
            quantiles = self._run_timesfm(past, values, wanted, periods)[:, 0]
        elif self.config.family == "ttm":
            quantiles = self.inner(values)[:, None]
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

    def _run_timesfm(
        self, past: Tensor, values: Tensor, steps: int, periods: Tensor | None, origins: int = 1
    ) -> Tensor:
        """(series, origins, levels, up to `steps`)."""
        if self.config.family == "timesfm":
            return forecast_from_tokens(self.inner, values, _classes(past, periods), origins)[..., :steps]
        steps = min(steps, self.inner.config.output_quantile_len)
        return forecast_2_5(self.inner, values, past.flatten(0, 1).isfinite(), steps, origins)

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


def _build_inner(config: ForeignConfig) -> Any:
    if config.family == "timesfm":
        return transformers.TimesFmModelForPrediction(transformers.TimesFmConfig(**config.settings))
    if config.family == "timesfm-2.5":
        return transformers.TimesFm2_5ModelForPrediction(transformers.TimesFm2_5Config(**config.settings))
    if config.family == "ttm":
        return TinyTimeMixerForPrediction(TinyTimeMixerConfig(**config.settings))
    try:
        from chronos.chronos2 import Chronos2CoreConfig, Chronos2Model
        from chronos.chronos_bolt import ChronosBoltModelForForecasting
    except ImportError:
        raise ValueError("it holds a Chronos model. Run: pip install chronos-forecasting") from None
    if config.family == "chronos-2":
        model = Chronos2Model(Chronos2CoreConfig(**config.settings))
    else:
        model = ChronosBoltModelForForecasting(transformers.T5Config(**config.settings))
    model.instance_norm.register_forward_pre_hook(_as_standardized)
    return model


def forecast_together(inner: Any, targets: Tensor, covariates: Tensor, steps: int) -> Tensor:
    """Chronos-2's quantiles (batch, variates, levels, steps), in which a window's series are one group.

    `targets` (batch, variates, time) and `covariates` (batch, covariates, time + steps) have NaN for gaps.
    """
    batch, variates, length = targets.shape
    rows = torch.cat([functional.pad(targets, (0, steps), value=torch.nan), covariates], 1)
    present = rows.isfinite()
    # An empty row is a group of its own, so that it is as if it had not been given.
    places = torch.arange(batch * rows.shape[1], device=rows.device).view(batch, -1)
    groups = torch.where(present.any(-1), places[:, :1], -1 - places)
    values, present = rows.nan_to_num().flatten(0, 1).to(inner.dtype), present.flatten(0, 1)
    quantiles = inner(
        context=values[:, :length],
        context_mask=present[:, :length],
        group_ids=groups.flatten(),
        future_covariates=values[:, length:],
        future_covariates_mask=present[:, length:].to(inner.dtype),
        num_output_patches=-(-steps // inner.chronos_config.output_patch_size),
    ).quantile_preds
    return quantiles.unflatten(0, (batch, -1))[:, :variates, :, :steps]


def standardize_covariates(covariates: Tensor, targets: Tensor, categories: Sequence[int]) -> Tensor:
    """By their past. As in Chronos-2's package, a lone target's mean in each category stands for it."""
    length, rows = targets.shape[-1], list(covariates.unbind(1))
    for row, count in enumerate(categories if targets.shape[1] == 1 else ()):
        if count:
            rows[row] = _mean_by_category(rows[row], targets[:, 0].detach().to(covariates.dtype), count)
    covariates = torch.stack(rows, 1)
    past = scale_windows(covariates[..., :length])
    scores = (covariates - past.mean) / past.deviation.where(past.deviation > 0, torch.inf)
    return scores.float().where(past.present[..., None] & covariates.isfinite(), torch.nan)


def _mean_by_category(codes: Tensor, target: Tensor, count: int) -> Tensor:
    """(batch, time + steps). One more value at the target's own mean, zero, steadies each category's."""
    members = (codes[..., None] == torch.arange(-1, count, device=codes.device)).to(target.dtype)
    past = members[:, : target.shape[1]] * target.isfinite()[..., None]
    means = (past * target.nan_to_num()[..., None]).sum(1) / (past.sum(1) + 1)
    return (members * means[:, None]).sum(-1).where(codes.isfinite(), torch.nan)


def _as_standardized(_: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Keep Chronos from scaling a window again, which would count the filled gaps as values."""
    values = inputs[0]
    return values, (values.new_zeros(len(values), 1), values.new_ones(len(values), 1))
