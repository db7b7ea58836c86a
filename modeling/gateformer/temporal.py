"""Temporal encoders. Each turns z-scores (series, time) into one vector a series, (series, width)."""

from torch import Tensor, nn
from torch.nn import functional

from modeling.gateformer.configuration import GateformerConfig
from modeling.layers.encoder import EncoderLayer, SelfAttention, sinusoids
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.model import TimeTrackerModel


class PatchAttentionEncoder(nn.Module):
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


class TimeTrackerEncoder(nn.Module):
    """A foundation model in the place of temporal attention, as the paper does with Moment."""

    def __init__(self, config: GateformerConfig) -> None:
        super().__init__()
        self.backbone = HeadlessTimeTracker(TimeTrackerConfig(**config.time_tracker))
        tokens = -(-config.context_length // self.backbone.config.patch_length)
        self.summary = nn.Linear(tokens * self.backbone.config.hidden_size, config.hidden_size)

    def forward(self, series: Tensor) -> Tensor:
        return self.summary(self.backbone.hidden_states(series).flatten(1))


class HeadlessTimeTracker(TimeTrackerModel):
    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__(config)
        del self.head

    def _init_weights(self, module: nn.Module) -> None:
        if hasattr(self, "head") or not isinstance(module, nn.Linear):
            super()._init_weights(module)


TEMPORAL_ENCODERS = {"attention": PatchAttentionEncoder, "time-tracker": TimeTrackerEncoder}
