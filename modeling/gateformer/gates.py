"""The gate, and the stage in which variates attend to each other through it."""

import torch
from torch import Tensor, nn

from modeling.gateformer.configuration import GateformerConfig
from modeling.layers.encoder import EncoderLayer, SelfAttention


class Gate(nn.Module):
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
        self.gate = Gate(width) if config.variate_gate else None

    def forward(self, embeddings: Tensor, present: Tensor) -> Tensor:
        """Mix (batch, variates, width). Only the variates that are `present` affect the others."""
        mixed = self.encoder(embeddings, present)
        return mixed if self.gate is None else self.gate(mixed, embeddings)
