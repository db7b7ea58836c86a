"""Gateformer: each variate becomes one token, and the tokens attend to each other."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from modeling.base import TrainingOutput
from modeling.gateformer.configuration import GateformerConfig
from modeling.gateformer.gates import Gate, GatedVariateLayer
from modeling.gateformer.temporal import TEMPORAL_ENCODERS, TimeTrackerEncoder
from modeling.layers.direct import DirectModel, Prediction
from modeling.layers.scaling import Scaled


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
        self.gate = Gate(config.hidden_size) if encoder and config.global_embedding else None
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

    def predict_scaled(self, window: Scaled, steps: int) -> Prediction:
        series = window.values.flatten(0, 1)
        views = [encoder(series) for encoder in (self.temporal, self.whole) if encoder is not None]
        hidden = (views[0] if self.gate is None else self.gate(*views)).unflatten(0, window.present.shape)
        for layer in self.layers:
            hidden = layer(hidden, window.present)
        outputs = self.head(hidden).unflatten(-1, (self.config.prediction_length, -1))
        return Prediction(outputs[..., 0], outputs[..., 1:] if self.config.quantile_gaps else None)

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        backbone = self.temporal.backbone if isinstance(self.temporal, TimeTrackerEncoder) else None
        if backbone is None or not any(weights.requires_grad for weights in backbone.parameters()):
            return {}
        return backbone.finish_step(sum_over_ranks)
