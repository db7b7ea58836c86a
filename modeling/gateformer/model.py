"""Gateformer: each variate becomes one token, and the tokens attend to each other."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.base import TrainingOutput
from modeling.layers.direct import (
    DirectConfig,
    DirectModel,
    DirectOutput,
    EncoderLayer,
    SelfAttention,
    sinusoids,
)
from modeling.layers.scaling import Scaled
from modeling.patch_models.model import PatchTSMixerModel, PatchTSTModel
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.model import TimeTrackerModel

PATCH_MODELS: dict[str, Any] = {"patchtst": PatchTSTModel, "patchtsmixer": PatchTSMixerModel}
# The models that the gates plug into, each with the key of the config that holds its settings.
BACKBONES = {"time-tracker": "time_tracker", **dict.fromkeys(PATCH_MODELS, "patch_model")}


class GateformerConfig(DirectConfig):
    """docs/gateformer.md explains each setting."""

    model_type = "gateformer"

    def __init__(
        self,
        patch_length: int = 16,
        temporal_encoder: str = "attention",
        temporal_layers: int = 1,
        time_tracker: Mapping[str, Any] | None = None,
        patch_model: Mapping[str, Any] | None = None,
        global_embedding: bool = True,
        variate_layers: int = 1,
        variate_attention: str = "softmax",
        variate_gate: bool = True,
        pretraining_group: int = 1,
        **kwargs: Any,
    ) -> None:
        self.patch_length = patch_length
        self.temporal_encoder = temporal_encoder
        self.temporal_layers = temporal_layers
        self.time_tracker = dict(time_tracker or {})
        self.patch_model = dict(patch_model or {})
        self.global_embedding = global_embedding
        self.variate_layers = variate_layers
        self.variate_attention = variate_attention
        self.variate_gate = variate_gate
        self.pretraining_group = pretraining_group
        super().__init__(**kwargs)
        self.require_at_least(1, "patch_length", "temporal_layers", "pretraining_group")
        self.require_at_least(0, "variate_layers")
        self.require_one_of("temporal_encoder", "attention", *BACKBONES, "none")
        self.require_one_of("variate_attention", "softmax", "linear")
        if temporal_encoder == "none" and not global_embedding:
            raise ValueError("with no temporal_encoder and no global_embedding, nothing reads the series.")
        if temporal_encoder == "time-tracker" and TimeTrackerConfig(**self.time_tracker).mixed_layers:
            raise ValueError("a Time Tracker that serves as the temporal encoder cannot have mixed_layers.")
        if (
            temporal_encoder in PATCH_MODELS
            and (length := self.patch_config.context_length) != self.context_length
        ):
            raise ValueError(
                f"the {temporal_encoder} encoder needs a context of {length}, not {self.context_length}."
            )

    @property
    def patch_config(self) -> Any:
        settings = {"context_length": self.context_length} | self.patch_model
        return PATCH_MODELS[self.temporal_encoder].config_class(**settings)


class PatchAttentionEncoder(nn.Module):
    """Attention over time, from z-scores (series, time) to one vector a series, (series, width)."""

    def __init__(self, config: GateformerConfig) -> None:
        super().__init__()
        width, heads = config.hidden_size, config.num_attention_heads
        self.patch_length = config.patch_length
        self.embedding = nn.Linear(config.patch_length, width)
        self.layers = nn.ModuleList(
            EncoderLayer(SelfAttention(width, heads), width, config.intermediate_size, config.dropout)
            for _ in range(config.temporal_layers)
        )
        self.summary = nn.Linear(-(-config.context_length // config.patch_length) * width, width)

    def forward(self, series: Tensor) -> Tensor:
        patches = functional.pad(series, (-series.shape[1] % self.patch_length, 0))
        hidden = self.embedding(patches.unflatten(1, (-1, self.patch_length)))
        hidden = hidden + sinusoids(hidden)
        for layer in self.layers:
            hidden = layer(hidden)
        return self.summary(hidden.flatten(1))


class BackboneEncoder(nn.Module):
    """Another model, less its head, in the place of temporal attention (section 3.3 of the paper)."""

    def __init__(self, config: GateformerConfig) -> None:
        super().__init__()
        self.backbone: Any
        if config.temporal_encoder in PATCH_MODELS:
            self.backbone = PATCH_MODELS[config.temporal_encoder](config.patch_config)
            del self.backbone.head
            tokens = self.backbone.config.patches
        else:
            self.backbone = HeadlessTimeTracker(TimeTrackerConfig(**config.time_tracker))
            tokens = -(-config.context_length // self.backbone.config.patch_length)
        self.summary = nn.Linear(tokens * self.backbone.config.hidden_size, config.hidden_size)

    @property
    def is_frozen(self) -> bool:
        return not any(weights.requires_grad for weights in self.backbone.parameters())

    def train(self, mode: bool = True) -> Self:
        """A frozen backbone gives the states that it will give in a forecast, with no dropout."""
        super().train(mode)
        self.backbone.train(mode and not self.is_frozen)
        return self

    def forward(self, series: Tensor) -> Tensor:
        return self.summary(self.backbone.hidden_states(series).flatten(1))


class HeadlessTimeTracker(TimeTrackerModel):
    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__(config)
        del self.head

    def _init_weights(self, module: nn.Module) -> None:
        if hasattr(self, "head") or not isinstance(module, nn.Linear):
            super()._init_weights(module)


TEMPORAL_ENCODERS = {"attention": PatchAttentionEncoder, **dict.fromkeys(BACKBONES, BackboneEncoder)}


class EmbeddingGate(nn.Module):
    """Blend two embeddings, feature by feature, in a proportion that both decide."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Linear(2 * width, width)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        share = self.project(torch.cat([first, second], -1)).sigmoid()
        return second + share * (first - second)


class GatedVariateLayer(nn.Module):
    def __init__(self, config: GateformerConfig) -> None:
        super().__init__()
        width = config.hidden_size
        attention = SelfAttention(width, config.num_attention_heads, config.variate_attention == "linear")
        self.encoder = EncoderLayer(attention, width, config.intermediate_size, config.dropout)
        self.gate = EmbeddingGate(width) if config.variate_gate else None

    def forward(self, embeddings: Tensor, present: Tensor) -> Tensor:
        """Mix (batch, variates, width). Only the variates that are `present` affect the others."""
        mixed = self.encoder(embeddings, present)
        return mixed if self.gate is None else self.gate(mixed, embeddings)


class GlobalEmbedding(nn.Module):
    """An MLP over the whole window, which keeps what cutting it into patches loses."""

    def __init__(self, config: GateformerConfig) -> None:
        super().__init__()
        self.project = nn.Linear(config.context_length, config.hidden_size)
        self.refine = nn.Sequential(nn.GELU(), nn.Linear(config.hidden_size, config.hidden_size))

    def forward(self, series: Tensor) -> Tensor:
        hidden = self.project(series)
        return hidden + self.refine(hidden)


class GateformerModel(DirectModel):
    config_class = GateformerConfig

    def __init__(self, config: GateformerConfig) -> None:
        super().__init__(config)
        encoder = TEMPORAL_ENCODERS.get(config.temporal_encoder)
        self.temporal = encoder(config) if encoder else None
        self.whole = GlobalEmbedding(config) if config.global_embedding else None
        self.gate = EmbeddingGate(config.hidden_size) if encoder and config.global_embedding else None
        self.layers = nn.ModuleList(GatedVariateLayer(config) for _ in range(config.variate_layers))
        self.head = nn.Linear(config.hidden_size, config.prediction_length * (1 + config.quantile_gaps))
        self.post_init()

    @property
    def mixes_variates(self) -> bool:
        return self.config.variate_layers > 0

    def forward(self, past_values: Tensor, future_values: Tensor, *_: Any, **__: Any) -> TrainingOutput:
        """A corpus has one variate a window. Grouped, they teach attention to ignore unrelated series."""
        if past_values.shape[1] == 1:
            group = math.gcd(self.config.pretraining_group, len(past_values))
            past_values, future_values = (
                v[:, 0].unflatten(0, (-1, group)) for v in (past_values, future_values)
            )
        return super().forward(past_values, future_values)

    def predict_scaled(self, window: Scaled, steps: int) -> DirectOutput:
        series = window.values.flatten(0, 1)
        views = [encoder(series) for encoder in (self.temporal, self.whole) if encoder is not None]
        hidden = (views[0] if self.gate is None else self.gate(*views)).unflatten(0, window.present.shape)
        for layer in self.layers:
            hidden = layer(hidden, window.present)
        outputs = self.head(hidden).unflatten(-1, (self.config.prediction_length, -1))
        return DirectOutput(outputs[..., 0], outputs[..., 1:] if self.config.quantile_gaps else None)

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        if not isinstance(self.temporal, BackboneEncoder) or self.temporal.is_frozen:
            return {}
        return self.temporal.backbone.finish_step(sum_over_ranks)
