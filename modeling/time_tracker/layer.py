"""One decoder layer: attention, then experts."""

from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer

from modeling.time_tracker.attention import AnyVariateAttention, KVCache, Positions
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.experts import PrivateExperts, SharedExperts
from modeling.time_tracker.graph import Graph


class DecoderLayer(GradientCheckpointingLayer):
    def __init__(self, config: TimeTrackerConfig, mixed: bool) -> None:
        super().__init__()
        self.pre_norm = config.pre_norm
        has_gain = not config.pre_norm  # Before a linear layer, a gain adds nothing but time.
        self.attention = AnyVariateAttention(config, mixed)
        self.attention_norm = nn.RMSNorm(config.hidden_size, eps=1e-6, elementwise_affine=has_gain)
        self.shared = SharedExperts(config)
        self.private = (
            PrivateExperts(config, config.private_experts, config.hidden_size, config.expert_size)
            if config.private_experts
            else None
        )
        self.experts_norm = nn.RMSNorm(config.hidden_size, eps=1e-6, elementwise_affine=has_gain)

    def forward(
        self,
        hidden: Tensor,
        positions: Positions,
        graph: Graph | None,
        cache: KVCache | None,
        only_last: bool = False,
    ) -> Tensor:
        """With `only_last`, the earlier tokens may be left out of the result."""
        # The router sums over all tokens, and a neighbour's mask has a row for each.
        only_last &= self.private is None and not self.attention.mixed
        kept = hidden[:, -1:] if only_last else hidden
        if self.pre_norm:
            hidden = kept + self.attention(self.attention_norm(hidden), positions, graph, cache, only_last)
            return hidden + self._experts(self.experts_norm(hidden), positions, cache)
        hidden = self.attention_norm(kept + self.attention(hidden, positions, graph, cache, only_last))
        return self.experts_norm(hidden + self._experts(hidden, positions, cache))

    def _experts(self, hidden: Tensor, positions: Positions, cache: KVCache | None) -> Tensor:
        shared = self.shared(hidden)
        return shared if self.private is None else shared + self.private(hidden, positions, cache)
