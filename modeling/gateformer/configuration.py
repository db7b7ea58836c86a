"""Gateformer's settings. docs/gateformer.md explains each."""

from collections.abc import Mapping
from typing import Any

from modeling.layers.direct import DirectConfig
from modeling.time_tracker.configuration import TimeTrackerConfig


class GateformerConfig(DirectConfig):
    model_type = "gateformer"

    def __init__(
        self,
        patch_length: int = 16,
        temporal_encoder: str = "attention",
        temporal_layers: int = 1,
        time_tracker: Mapping[str, Any] | None = None,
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
        self.global_embedding = global_embedding
        self.variate_layers = variate_layers
        self.variate_attention = variate_attention
        self.variate_gate = variate_gate
        self.pretraining_group = pretraining_group
        super().__init__(**kwargs)
        self.require_at_least(1, "patch_length", "temporal_layers", "pretraining_group")
        self.require_at_least(0, "variate_layers")
        self.require_one_of("temporal_encoder", "attention", "time-tracker", "none")
        self.require_one_of("variate_attention", "softmax", "linear")
        if temporal_encoder == "none" and not global_embedding:
            raise ValueError("with no temporal_encoder and no global_embedding, nothing reads the series.")
        if temporal_encoder == "time-tracker" and TimeTrackerConfig(**self.time_tracker).mixed_layers:
            raise ValueError("a Time Tracker that serves as the temporal encoder cannot have mixed_layers.")
