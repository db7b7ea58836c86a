"""TimeMosaic: patches of mixed sizes in, the horizon out segment by segment."""

import torch
from torch import Tensor, nn

from modeling.layers.direct import DirectModel, Prediction
from modeling.layers.encoder import EncoderLayer
from modeling.layers.scaling import Scaled
from modeling.time_mosaic.channels import ChannelTokens
from modeling.time_mosaic.configuration import TimeMosaicConfig
from modeling.time_mosaic.patches import AdaptivePatchEmbedding, budget_loss
from modeling.time_mosaic.segments import PromptedAttention, SegmentHeads


class RevIN(nn.Module):
    """The learned part of reversible instance normalisation (Kim et al., 2022), applied to z-scores."""

    def __init__(self, variates: int) -> None:
        super().__init__()
        self.variates = variates
        self.log_gain = nn.Parameter(torch.empty(variates, 1))
        self.shift = nn.Parameter(torch.empty(variates, 1))

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.log_gain)
        nn.init.zeros_(self.shift)

    def forward(self, values: Tensor, undo: bool = False) -> Tensor:
        if self.variates not in (1, values.shape[1]):
            raise ValueError(
                f"this model has RevIN weights for {self.variates} variates, not {values.shape[1]}."
            )
        gain = self.log_gain.exp()
        return (values - self.shift) / gain if undo else values * gain + self.shift


class TimeMosaicModel(DirectModel):
    config_class = TimeMosaicConfig

    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__(config)
        width, segments = config.hidden_size, config.segments_for(config.prediction_length)
        self.revin = RevIN(config.revin_variates) if config.normalization == "revin" else None
        self.embedding = AdaptivePatchEmbedding(config)
        self.channels = ChannelTokens(config)
        self.prompts = nn.Embedding(segments, config.prompt_tokens * width) if config.prompt_tokens else None
        self.layers = nn.ModuleList(
            EncoderLayer(PromptedAttention(config), width, config.intermediate_size, config.dropout)
            for _ in range(config.num_hidden_layers)
        )
        tokens = config.regions * config.region_tokens + self.channels.has_own_token
        self.head = SegmentHeads(segments, tokens * width, config.segment_steps)
        # Reads the tokens' mean: a full head for each level would be most of the model.
        gaps = config.segment_steps * config.quantile_gaps
        self.spread_head = SegmentHeads(segments, width, gaps) if gaps else None
        self.post_init()

    @property
    def mixes_variates(self) -> bool:
        return self.channels.is_shared or (self.revin is not None and self.revin.variates > 1)

    @property
    def reads_phases(self) -> bool:
        return self.config.reads_stamps

    @property
    def reads_periods(self) -> bool:
        """To move the phases on, when a forecast is fed back."""
        return self.config.reads_stamps

    def predict_scaled(self, window: Scaled, steps: int) -> Prediction:
        config, values = self.config, self._inputs(window)
        segments = config.segments_for(steps)
        tokens, choices = self.embedding(values.flatten(0, 1))
        own, shared = self.channels(values, window.present, window.phases)
        if own is not None:
            tokens = torch.cat([own.flatten(0, 1)[:, None], tokens], 1)
        visible = window.present if config.channel_strategy == "CD-P" else None
        prompts = None
        if self.prompts is not None:
            prompts = self.prompts(torch.arange(segments, device=values.device))
            prompts = prompts.unflatten(1, (config.prompt_tokens, -1))

        hidden = tokens[None]
        for layer in self.layers:
            hidden = layer(hidden, prompts, shared, visible)
        hidden = hidden.expand(segments, -1, -1, -1)

        point = self.head(hidden.flatten(2)).unflatten(0, values.shape[:2])
        gaps = None if self.spread_head is None else self.spread_head(hidden.mean(2)).view(*point.shape, -1)
        penalty = config.budget_weight * budget_loss(choices, config.budget_shares) if self.training else 0.0
        return Prediction(point if self.revin is None else self.revin(point, undo=True), gaps, penalty)

    @torch.no_grad()
    def patch_sizes(self, past_values: Tensor) -> Tensor:
        """The size that each region gets, (batch, variates, regions). The last region ends with the past."""
        values = self._inputs(self._read(past_values))
        chosen = self.embedding(values.flatten(0, 1))[1].argmax(-1)
        return chosen.new_tensor(self.config.patch_sizes)[chosen].unflatten(0, values.shape[:2])

    def _inputs(self, window: Scaled) -> Tensor:
        return window.values if self.revin is None else self.revin(window.values) * window.present[..., None]
