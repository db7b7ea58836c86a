"""IBM's Tiny Time Mixer (TTM), from transformers' PatchTSMixer blocks, under its published weights' names."""

from typing import Any

import transformers
from torch import Tensor, nn
from torch.nn import functional

# Other values belong to finetuned or later models, which have further parts.
PLAIN_SETTINGS = {
    "mode": "common_channel",
    "decoder_mode": "common_channel",
    "scaling": "std",
    "loss": "mse",
    "use_decoder": True,
    "decoder_adaptive_patching_levels": 0,
    "decoder_raw_residual": False,
    "enable_forecast_channel_mixing": False,
    "resolution_prefix_tuning": False,
    "use_positional_encoding": False,
    "self_attn": False,
}


class TinyTimeMixerConfig(transformers.PretrainedConfig):
    """The keys of the published config.json."""

    model_type = "tinytimemixer"


class TinyTimeMixerForPrediction(transformers.PreTrainedModel):
    config_class = TinyTimeMixerConfig

    def __init__(self, config: TinyTimeMixerConfig) -> None:
        super().__init__(config)
        width, patches, narrow = config.d_model, config.num_patches, config.decoder_d_model
        # Each level mixes patches of half as many channels as the next, and twice as many of them.
        self.splits = [2**level for level in reversed(range(config.adaptive_patching_levels))]
        levels = [
            _named(mixer_layers=_mixers(config, config.num_layers, width // split, patches * split))
            for split in self.splits
        ]
        patcher, mixers = nn.Linear(config.patch_length, width), _named(mixers=nn.ModuleList(levels))
        self.backbone = _named(encoder=_named(patcher=patcher, mlp_mixer_encoder=mixers))
        block = _named(mixers=_mixers(config, config.decoder_num_layers, narrow, patches))
        self.decoder = _named(adapter=nn.Linear(width, narrow), decoder_block=block)
        self.head = _named(base_forecast_block=nn.Linear(patches * narrow, config.prediction_length))
        self.post_init()

    def forward(self, scores: Tensor) -> Tensor:
        """From z-scores (series, time) to those of its own horizon. A short past is padded with its mean."""
        config, encoder = self.config, self.backbone.encoder
        scores = functional.pad(scores, (config.context_length - scores.shape[1], 0))
        states = encoder.patcher(scores[:, None].unfold(-1, config.patch_length, config.patch_stride))
        for split, level in zip(self.splits, encoder.mlp_mixer_encoder.mixers, strict=True):
            finer = states.reshape(len(states), 1, config.num_patches * split, -1)
            states = level.mixer_layers(finer).reshape(states.shape)
        states = self.decoder.decoder_block.mixers(self.decoder.adapter(states))
        flat = functional.dropout(states.flatten(1), config.head_dropout, self.training)
        return self.head.base_forecast_block(flat)


def _named(**modules: nn.Module) -> Any:
    return nn.ModuleDict(modules)


def _mixers(config: TinyTimeMixerConfig, count: int, width: int, patches: int) -> nn.Sequential:
    from transformers.models.patchtsmixer.modeling_patchtsmixer import PatchTSMixerLayer

    shared = ("expansion_factor", "dropout", "gated_attn", "norm_mlp", "norm_eps")
    own = transformers.PatchTSMixerConfig(d_model=width, **{key: getattr(config, key) for key in shared})
    own.num_patches = patches
    return nn.Sequential(*(PatchTSMixerLayer(own) for _ in range(count)))
