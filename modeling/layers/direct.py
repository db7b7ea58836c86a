"""What models that map a fixed window to a fixed horizon share: scaling, the loss, and encoder layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_layers import GradientCheckpointingLayer

from modeling.base import TARGET_LIMIT, Forecast, ForecastConfig, ForecastModel, TrainingOutput
from modeling.layers.quantiles import offsets_from_median, pinball_loss
from modeling.layers.scaling import Scaled, scale_windows

GAP_BIAS = -1.5  # Untrained deciles then span about the z-scores' own range.


class DirectConfig(ForecastConfig):
    def __init__(
        self,
        context_length: int = 96,
        prediction_length: int = 96,
        quantile_levels: Sequence[float] = (),
        point_loss: str = "mae",
        relative_loss: bool = True,
        hidden_size: int = 64,
        intermediate_size: int = 64,
        num_attention_heads: int = 4,
        dropout: float = 0.0,
        **kwargs: Any,
    ) -> None:
        self.prediction_length = prediction_length
        self.point_loss = point_loss
        self.relative_loss = relative_loss
        self.hidden_size = hidden_size
        self.intermediate_size = intermediate_size
        self.num_attention_heads = num_attention_heads
        self.dropout = dropout
        super().__init__(context_length=context_length, quantile_levels=quantile_levels, **kwargs)
        self.require_at_least(
            1, "prediction_length", "hidden_size", "intermediate_size", "num_attention_heads"
        )
        self.require_one_of("point_loss", "mse", "mae")
        if len(self.quantile_levels) == 1:
            raise ValueError("quantile_levels needs two levels or more. Leave it empty for a point forecast.")
        if hidden_size % num_attention_heads:
            raise ValueError("hidden_size must be a multiple of num_attention_heads.")
        if not 0 <= dropout < 1:
            raise ValueError(f"dropout must be from 0 to under 1, not {dropout}.")

    @property
    def quantile_gaps(self) -> int:
        return max(len(self.quantile_levels) - 1, 0)

    def require_one_of(self, name: str, *choices: str) -> None:
        if (value := getattr(self, name)) not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


class DirectOutput(NamedTuple):
    """In the window's z-scores, for at least the steps that were asked for."""

    point: Tensor  # (batch, variates, steps)
    gaps: Tensor | None  # (batch, variates, steps, levels - 1), unconstrained
    penalty: Tensor | float = 0.0  # Joins the training loss.


class DirectModel(ForecastModel):
    supports_gradient_checkpointing = True

    def predict_scaled(self, window: Scaled, steps: int) -> DirectOutput:
        """From `context_length` steps, predict up to `prediction_length`."""
        raise NotImplementedError

    def forward(
        self,
        past_values: Tensor,
        future_values: Tensor,
        periods: Tensor | None = None,
        phases: Tensor | None = None,
    ) -> TrainingOutput:
        """Errors are in each window's deviations with `relative_loss`, and else in the units given."""
        config, window = self.config, self._read(past_values, phases)
        future = future_values[..., : config.prediction_length]
        steps = future.shape[-1]
        point, gaps, penalty = self.predict_scaled(window, steps)

        scored = future.isfinite() & (window.deviation > 0)
        targets = torch.where(scored, future - window.mean, 0) / window.deviation.clamp(min=1e-30)
        if config.relative_loss:
            targets = targets.clamp(-TARGET_LIMIT, TARGET_LIMIT)
        unit = 1.0 if config.relative_loss else window.deviation.float()
        shortfall = (targets.float() - point[..., :steps]) * unit
        errors = shortfall.square() if config.point_loss == "mse" else shortfall.abs()
        if gaps is not None:
            # The other quantiles are placed around the point forecast, and do not pull on it.
            offsets = self._offsets(gaps[:, :, :steps]).movedim(-1, 0) * unit
            errors = errors + pinball_loss(shortfall.detach() - offsets, config.quantile_levels, dim=0)
        losses = (errors * scored).sum((1, 2)) / scored.sum((1, 2)).clamp(min=1)
        return TrainingOutput(losses.mean() + penalty)

    def forecast(
        self,
        past_values: Tensor,
        prediction_length: int,
        periods: Tensor | None = None,
        phases: Tensor | None = None,
    ) -> Forecast:
        """Past the trained horizon, the point forecast is fed back as if observed."""
        self._check_request(past_values, prediction_length)
        config, past = self.config, past_values
        points: list[Tensor] = []
        offsets: list[Tensor] = []
        for done in range(0, prediction_length, config.prediction_length):
            steps = min(config.prediction_length, prediction_length - done)
            window = self._read(past, phases)
            if phases is not None:
                phases = None if periods is None else phases + steps / periods
            point, gaps, _ = self.predict_scaled(window, steps)
            points.append(window.restore(point[..., :steps]))
            past = torch.cat([past[..., -config.context_length :].to(points[-1].dtype), points[-1]], -1)
            if gaps is not None:
                block = window.deviation[..., None] * self._offsets(gaps[:, :, :steps])
                # A fed-back forecast looks easy to continue, so intervals keep the last block's mean width.
                floor = offsets[-1].mean(2, keepdim=True) if offsets else block
                offsets.append(torch.where(block.abs() > floor.abs(), block, floor))
        dtype = torch.promote_types(past_values.dtype, torch.float32)
        point = torch.cat(points, -1)
        quantiles = (point[..., None] + torch.cat(offsets, 2)).to(dtype) if offsets else None
        return Forecast(point=point.to(dtype), quantiles=quantiles)

    def _read(self, past: Tensor, phases: Tensor | None = None) -> Scaled:
        length = self.config.context_length
        window = scale_windows(past[..., -length:])
        window.values = functional.pad(window.values, (length - window.values.shape[-1], 0)).to(self.dtype)
        window.phases = phases
        return window

    def _offsets(self, gaps: Tensor) -> Tensor:
        return offsets_from_median(gaps.float() + GAP_BIAS, self.config.quantile_levels)

    def _init_weights(self, module: nn.Module) -> None:
        # PyTorch's own scales. The 0.02 of transformers suits only wide layers.
        if reset := getattr(module, "reset_parameters", None):
            reset()


class EncoderLayer(GradientCheckpointingLayer):
    def __init__(self, attention: nn.Module, width: int, inner_width: int, dropout: float) -> None:
        super().__init__()
        self.attention_norm = nn.LayerNorm(width)
        self.attention = attention
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, inner_width), nn.GELU(), nn.Linear(inner_width, width)
        )
        self.dropout = nn.Dropout(dropout)

    def forward(self, hidden: Tensor, *attention_inputs: Any) -> Tensor:
        hidden = hidden.to(self.attention_norm.weight.dtype)  # Under autocast, the sums stay in float32.
        hidden = hidden + self.dropout(self.attention(self.attention_norm(hidden), *attention_inputs))
        return hidden + self.dropout(self.feed_forward(hidden))


class SelfAttention(nn.Module):
    def __init__(self, width: int, heads: int, linear: bool = False) -> None:
        super().__init__()
        self.heads, self.linear = heads, linear
        self.project = nn.Linear(width, 3 * width, bias=False)
        self.output = nn.Linear(width, width)

    def forward(self, hidden: Tensor, visible: Tensor | None = None) -> Tensor:
        """Mix the tokens of (batch, tokens, width). Only those `visible` (batch, tokens) are attended to."""
        parts = self.project(hidden).chunk(3, -1)
        queries, keys, values = (part.unflatten(-1, (self.heads, -1)).transpose(-2, -3) for part in parts)
        if self.linear:
            mixed = linear_attention(queries, keys, values, visible)
        else:
            mask = None if visible is None else visible[:, None, None]
            mixed = functional.scaled_dot_product_attention(queries, keys, values, mask)
        return self.output(mixed.transpose(-2, -3).flatten(-2))


def linear_attention(queries: Tensor, keys: Tensor, values: Tensor, visible: Tensor | None) -> Tensor:
    """Katharopoulos et al. (2020): the weights factorise, so keys and values are summed only once."""
    queries, keys = functional.elu(queries) + 1, functional.elu(keys) + 1
    if visible is not None:
        keys = keys * visible[:, None, :, None]
    total_weight = queries @ keys.sum(-2)[..., None]
    return queries @ (keys.mT @ values) / total_weight.clamp(min=1e-6)


def sinusoids(tokens: Tensor) -> Tensor:
    """The fixed position encoding of Vaswani et al. (2017), to add to (..., count, width)."""
    (count, width), device = tokens.shape[-2:], tokens.device
    rates = 10_000 ** (-torch.arange(0, width, 2, device=device) / width)
    angles = torch.arange(count, device=device)[:, None] * rates
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(1)[:, :width].to(tokens.dtype)
