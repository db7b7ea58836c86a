"""transformers' encoders under the papers' flat linear head, with timeloom's scaling, loss and quantiles."""

from typing import Any

import transformers
from torch import nn
from torch.nn import functional

from modeling.layers.direct import DirectModel, DirectOutput
from modeling.layers.scaling import Scaled
from modeling.patch_models.configuration import DirectPatchTSMixerConfig, DirectPatchTSTConfig, PatchConfig


class PatchModel(DirectModel):
    """Reads each variate alone, so that one model serves files of any width."""

    supports_gradient_checkpointing = False

    def __init__(self, config: PatchConfig) -> None:
        super().__init__(config)
        self.encoder = self.build_encoder(
            context_length=config.padded_length,
            patch_length=config.patch_length,
            patch_stride=config.patch_stride,
            d_model=config.hidden_size,
            scaling=None,
        )
        outputs = config.prediction_length * (1 + config.quantile_gaps)
        self.head = nn.Linear(config.patches * config.hidden_size, outputs)
        self.post_init()

    def build_encoder(self, **shared: Any) -> nn.Module:
        raise NotImplementedError

    def predict_scaled(self, window: Scaled, steps: int) -> DirectOutput:
        config = self.config
        series = functional.pad(
            window.values.flatten(0, 1), (config.padded_length - config.context_length, 0)
        )
        hidden = self.encoder(series[..., None]).last_hidden_state
        outputs = self.head(hidden.flatten(1)).view(*window.present.shape, config.prediction_length, -1)
        return DirectOutput(outputs[..., 0], outputs[..., 1:] if config.quantile_gaps else None)


class PatchTSTModel(PatchModel):
    config_class = DirectPatchTSTConfig

    def build_encoder(self, **shared: Any) -> nn.Module:
        settings = transformers.PatchTSTConfig(
            num_hidden_layers=self.config.num_hidden_layers,
            num_attention_heads=self.config.num_attention_heads,
            ffn_dim=self.config.intermediate_size,
            ff_dropout=self.config.dropout,
            norm_type="layernorm",  # Batch statistics would make a loss depend on how its batch is cut.
            **shared,
        )
        return transformers.PatchTSTModel(settings)


class PatchTSMixerModel(PatchModel):
    config_class = DirectPatchTSMixerConfig

    def build_encoder(self, **shared: Any) -> nn.Module:
        settings = transformers.PatchTSMixerConfig(
            num_layers=self.config.num_hidden_layers,
            expansion_factor=-(-self.config.intermediate_size // self.config.hidden_size),
            dropout=self.config.dropout,
            **shared,
        )
        return transformers.PatchTSMixerModel(settings)
