"""DualWeaver: weave the variates into two surrogates, forecast both, and cancel what they share."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.backbones import build_described, describe
from modeling.base import (
    Forecast,
    ForecastConfig,
    ForecastModel,
    RollingForecast,
    TrainingOutput,
    with_inputs,
)
from modeling.layers.quantiles import mean_of_quantiles
from modeling.layers.scaling import Units

KERNEL_SIZE = 5
LEAST_WEIGHT_SUM = 1e-3


class DualWeaverConfig(ForecastConfig):
    """`mean` and `scale` are the training part's. Without them, each window is standardised by its own.

    `blocks` and `causal` shape the CNN, which if `causal` reads no later step. With `means`, the point
    forecast is recovered from the backbone's means, and not from its medians.
    """

    model_type = "dual_weaver"

    def __init__(
        self,
        backbone: dict[str, Any] | None = None,
        variates: int = 1,
        mean: Sequence[float] = (),
        scale: Sequence[float] = (),
        fusion: str = "mlp",
        hidden_size: int | None = None,
        dropout: float = 0.1,
        bound_weight: float = 1.0,
        surrogates: int = 2,
        blocks: int = 1,
        causal: bool = False,
        means: bool = False,
        **kwargs: Any,
    ) -> None:
        self.backbone = backbone or {}
        self.variates = variates
        self.mean, self.scale = list(mean), list(scale)
        self.fusion = fusion
        self.hidden_size = hidden_size or min(max(2 ** (variates - 1).bit_length(), 32), 512)
        self.dropout = dropout
        self.bound_weight = bound_weight
        self.surrogates = surrogates
        self.blocks, self.causal, self.means = blocks, causal, means
        super().__init__(**kwargs)
        self.require_at_least(1, "variates", "hidden_size", "blocks")
        if fusion not in ("mlp", "cnn") or surrogates not in (1, 2):
            raise ValueError('fusion must be "mlp" or "cnn", and surrogates 1 or 2.')
        if (len(self.mean), len(self.scale)) not in ((0, 0), (variates, variates)):
            raise ValueError("mean and scale must have an entry for each variate, or be empty.")


class MLPFusion(nn.Module):
    """Mixes the variates of (batch, variates, time) at each step (eq. 14). It starts at zero."""

    def __init__(self, config: DualWeaverConfig) -> None:
        super().__init__()
        self.expand = nn.Linear(config.variates, config.hidden_size)
        self.dropout = nn.Dropout(config.dropout)
        self.project = _zeroed(nn.Linear(config.hidden_size, config.variates))

    def forward(self, values: Tensor) -> Tensor:
        return self.project(self.dropout(functional.silu(self.expand(values.mT)))).mT


class CNNFusion(nn.Module):
    """Mixes the variates over a few steps (appendix C)."""

    def __init__(self, config: DualWeaverConfig) -> None:
        super().__init__()
        width, further = config.hidden_size, range(config.blocks - 1)
        self.padding = (KERNEL_SIZE - 1, 0) if config.causal else (KERNEL_SIZE // 2,) * 2
        self.expand = nn.Conv1d(config.variates, width, KERNEL_SIZE)
        self.norm = nn.LayerNorm(width)
        self.dropout = nn.Dropout(config.dropout)
        self.project = _zeroed(nn.Conv1d(width, config.variates, KERNEL_SIZE))
        self.deeper = nn.ModuleList(nn.Conv1d(width, width, KERNEL_SIZE) for _ in further)
        self.deeper_norms = nn.ModuleList(nn.LayerNorm(width) for _ in further)

    def forward(self, values: Tensor) -> Tensor:
        for convolve, norm in [(self.expand, self.norm), *zip(self.deeper, self.deeper_norms, strict=True)]:
            values = self.dropout(functional.silu(norm(convolve(self._padded(values)).mT))).mT
        return self.project(self._padded(values))

    def _padded(self, values: Tensor) -> Tensor:
        return functional.pad(values, self.padding, mode="replicate")


def _zeroed(layer: nn.Module) -> nn.Module:
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


FUSIONS = {"mlp": MLPFusion, "cnn": CNNFusion}


def window_means(errors: Tensor) -> Tensor:
    """Average (..., horizon) over the steps that are not NaN, giving zero where none is."""
    present = ~errors.isnan()
    return errors.where(present, 0).sum(-1) / present.sum(-1).clamp(min=1)


def squared_errors(forecast: Tensor, target: Tensor) -> Tensor:
    """NaN where either is, with a gradient that stays finite."""
    errors = forecast - target
    return errors.nan_to_num().square().where(~errors.isnan(), torch.nan)


class DualWeaverModel(ForecastModel):
    """The backbone is any `ForecastModel` whose `forecast` passes gradients to its input. It stays frozen."""

    config_class = DualWeaverConfig

    def __init__(self, config: DualWeaverConfig) -> None:
        super().__init__(config)
        self.backbone = build_described(config.backbone).requires_grad_(False)
        self.fusion = FUSIONS[config.fusion](config)
        self.surrogate_weights = nn.Parameter(torch.ones(config.surrogates, config.variates, 1))
        # Set during training, to recall the frozen model's error on a window seen before.
        self.memo: Callable[[Tensor, Callable[[], Tensor]], Tensor] | None = None
        self.post_init()

    @classmethod
    def around(cls, backbone: ForecastModel, **settings: Any) -> Self:
        """An untrained adapter around a frozen copy of `backbone`."""
        shared = {name: getattr(backbone.config, name) for name in ("context_length", "quantile_levels")}
        model = cls(DualWeaverConfig(describe(backbone), **shared | settings))
        model.backbone.load_state_dict(backbone.state_dict())
        return model.eval()

    @property
    def mixes_variates(self) -> bool:
        return True

    @property
    def reads_periods(self) -> bool:
        return self.backbone.reads_periods

    @property
    def reads_phases(self) -> bool:
        return self.backbone.reads_phases

    @property
    def reads_covariates(self) -> bool:
        return self.backbone.reads_covariates

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.backbone.eval()
        return self

    def forward(self, past_values: Tensor, future_values: Tensor, **inputs: Tensor) -> TrainingOutput:
        """Eq. 18, with the bound taken for each window, so that parts of a batch add up to the whole."""
        past, units = self._read(past_values)
        future, horizon = units.standardize(future_values), future_values.shape[-1]

        @torch.no_grad()
        def frozen_error() -> Tensor:
            return window_means(squared_errors(self._frozen(past, horizon, inputs).point, future))

        frozen = self.memo(torch.cat([past, future], -1), frozen_error) if self.memo else frozen_error()
        forecasts = self._frozen(self.weave(past).flatten(0, 1), horizon, inputs).point
        errors = window_means(squared_errors(forecasts.unflatten(0, (-1, len(past))), self.weave(future)))
        bound = len(errors) * errors.sum(0) / self._weight_sum()[:, 0].square()
        losses = errors.mean(0) + self.config.bound_weight * torch.maximum(bound, frozen)
        if not self.config.mean:  # Back from the window's units, in which a calm past would outweigh all.
            losses = losses * units.scale[..., 0].float().square()
        return TrainingOutput(losses.mean())

    def forecast(
        self, past_values: Tensor, prediction_length: int, pull: Tensor | None = None, **inputs: Tensor
    ) -> Forecast:
        """Quantiles do not subtract, so they are the frozen model's, moved as the point was.

        `pull` (variates,) is the share of that move which they make, by default all of it.
        """
        past, units = self._read(past_values)
        is_single, count = self.config.surrogates == 1, len(past)
        needs_frozen = is_single or bool(self.config.quantile_levels)
        series = self.weave(past).flatten(0, 1)
        every = self._frozen(torch.cat([series, past]) if needs_frozen else series, prediction_length, inputs)
        points, dtype = self._points(every), torch.promote_types(past_values.dtype, torch.float32)
        point, frozen = self._recover(points, units, count), points[-count:]
        means = points if self.config.means else every.mean
        mean = None if means is None else self._recover(means, units, count).to(dtype)
        if every.quantiles is None:
            return Forecast(point=point.to(dtype), mean=mean)
        spread = units.scale[..., None] * (every.quantiles[-count:] - frozen[..., None])
        centre = point
        if pull is not None:
            centre = point + (1 - pull[:, None]) * (units.mean + units.scale * frozen - point)
        return Forecast(point.to(dtype), (centre[..., None] + spread).to(dtype), mean)

    def forecast_rolling(
        self, past_values: Tensor, prediction_length: int, **inputs: Tensor
    ) -> RollingForecast:
        """The recovered point and mean, from every token that the backbone can unless that would leak."""
        config, (past, units) = self.config, self._read(past_values)
        series = self.weave(past).flatten(0, 1)
        series = torch.cat([series, past]) if config.surrogates == 1 else series
        # A window's own statistics, and a convolution about a step, would tell early tokens of later ones.
        is_causal = config.mean and (config.fusion == "mlp" or (config.causal and config.surrogates == 2))
        forecast_rolling = (
            type(self.backbone).forecast_rolling if is_causal else ForecastModel.forecast_rolling
        )
        every, times = forecast_rolling(
            self.backbone, series, prediction_length, **self._beside(series, prediction_length, inputs)
        )
        unscored = every.point.isnan().unflatten(0, (2, -1)).any(0)

        def recovered(values: Tensor) -> Tensor:
            return self._recover(values.nan_to_num(), units, len(past)).masked_fill(unscored, torch.nan)

        mean = None if every.mean is None or config.means else recovered(every.mean)
        forecast = Forecast(point=recovered(self._points(every)), mean=mean)
        return RollingForecast(forecast, times + past_values.shape[-1] - past.shape[-1])

    def weave(self, values: Tensor) -> Tensor:
        """Eq. 1 and 2: standardised values to (surrogates, batch, variates, time), with the same gaps."""
        signs = torch.tensor([1.0, -1.0], device=values.device)[: self.config.surrogates, None, None]
        surrogates = self._fuse(values) + (signs * self.surrogate_weights)[:, None] * values.nan_to_num()
        return surrogates.where(~values.isnan(), torch.nan)

    def _points(self, forecast: Forecast) -> Tensor:
        """What is woven. The mean of a backbone that has none is that of its quantiles."""
        if not self.config.means or forecast.quantiles is None:
            return forecast.point
        if forecast.mean is not None:
            return forecast.mean
        return mean_of_quantiles(forecast.quantiles, self.config.quantile_levels)[..., 0]

    def _recover(self, forecasts: Tensor, units: Units, count: int) -> Tensor:
        """From the forecasts of `count` windows of each surrogate, end to end, to the user's units."""
        plus, second = forecasts[:count], forecasts[count : 2 * count]
        # With no second surrogate to cancel them, the future's features are taken from the frozen forecast.
        minus = self._fuse(second) if self.config.surrogates == 1 else second
        return units.mean + units.scale * (plus - minus) / self._weight_sum()

    def _frozen(self, series: Tensor, horizon: int, inputs: dict[str, Tensor]) -> Forecast:
        """The backbone's forecast of `series`, which holds the batch once or several times over."""
        return self.backbone.forecast(series, horizon, **self._beside(series, horizon, inputs))

    def _beside(self, series: Tensor, horizon: int, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        read = with_inputs(self.backbone, **inputs)
        if "covariates" in read:
            read["covariates"] = read["covariates"][..., -series.shape[-1] - horizon :]
        return {name: torch.cat([each] * (len(series) // len(each))) for name, each in read.items()}

    def _fuse(self, values: Tensor) -> Tensor:
        return self.fusion(values.nan_to_num().to(self.surrogate_weights.dtype)).float()

    def _weight_sum(self) -> Tensor:
        total = self.surrogate_weights.float().sum(0)
        return total.abs().clamp(min=LEAST_WEIGHT_SUM).copysign(total.detach())

    def _read(self, past_values: Tensor) -> tuple[Tensor, Units]:
        if past_values.ndim != 3 or past_values.shape[1] != self.config.variates:
            raise ValueError(
                f"past_values must be (batch, {self.config.variates}, time); got {tuple(past_values.shape)}."
            )
        past = past_values[..., -self.config.context_length :]
        units = Units.of(past, self.config.mean, self.config.scale)
        return units.standardize(past), units

    def _init_weights(self, module: nn.Module) -> None:
        """Each module sets its own as it is made."""
