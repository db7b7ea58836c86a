"""transformers' encoders under the papers' flat linear head, with timeloom's scaling, loss and quantiles."""

from typing import Any

import transformers
from torch import Tensor, nn
from torch.nn import functional

from modeling.layers.direct import DirectConfig, DirectModel, DirectOutput
from modeling.layers.scaling import Scaled


class PatchConfig(DirectConfig):
    def __init__(
        self, patch_length: int = 16, patch_stride: int = 8, num_hidden_layers: int = 2, **kwargs: Any
    ) -> None:
        self.patch_length = patch_length
        self.patch_stride = patch_stride
        self.num_hidden_layers = num_hidden_layers
        super().__init__(**kwargs)
        self.require_at_least(1, "patch_length", "patch_stride", "num_hidden_layers")

    @property
    def patches(self) -> int:
        """Enough to cover the context, and at least the two that transformers' encoders need."""
        return max(-(-(self.context_length - self.patch_length) // self.patch_stride), 1) + 1

    @property
    def padded_length(self) -> int:
        return self.patch_length + (self.patches - 1) * self.patch_stride


# transformers has taken the plain names.
class DirectPatchTSTConfig(PatchConfig):
    model_type = "patch_tst"


class DirectPatchTSMixerConfig(PatchConfig):
    model_type = "patch_ts_mixer"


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

    def hidden_states(self, series: Tensor) -> Tensor:
        """(series, patches, width), from the z-scores (series, context)."""
        padded = functional.pad(series, (self.config.padded_length - self.config.context_length, 0))
        return self.encoder(padded[..., None]).last_hidden_state[:, 0]

    def predict_scaled(self, window: Scaled, steps: int) -> DirectOutput:
        config, hidden = self.config, self.hidden_states(window.values.flatten(0, 1))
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
