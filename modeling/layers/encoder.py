"""A pre-norm transformer layer around any attention, and the attentions that need no positions."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_layers import GradientCheckpointingLayer


class EncoderLayer(GradientCheckpointingLayer):
    def __init__(self, attention: nn.Module, width: int, inner_width: int, dropout: float) -> None:
        super().__init__()
        self.attention_norm = nn.LayerNorm(width)
        self.attention = attention
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, inner_width), nn.GELU(), nn.Linear(inner_width, width)
        )
        self.dropout = nn.Dropout(dropout)

    def forward(self, hidden: Tensor, *attention_inputs: Any) -> Tensor:
        hidden = hidden.to(self.attention_norm.weight.dtype)  # Under autocast, the sums stay in float32.
        hidden = hidden + self.dropout(self.attention(self.attention_norm(hidden), *attention_inputs))
        return hidden + self.dropout(self.feed_forward(hidden))


class SelfAttention(nn.Module):
    def __init__(self, width: int, heads: int, linear: bool = False) -> None:
        super().__init__()
        self.heads, self.linear = heads, linear
        self.project = nn.Linear(width, 3 * width, bias=False)
        self.output = nn.Linear(width, width)

    def forward(self, hidden: Tensor, visible: Tensor | None = None) -> Tensor:
        """Mix the tokens of (batch, tokens, width). Only those `visible` (batch, tokens) are attended to."""
        queries, keys, values = (split_heads(part, self.heads) for part in self.project(hidden).chunk(3, -1))
        if self.linear:
            mixed = linear_attention(queries, keys, values, visible)
        else:
            mask = None if visible is None else visible[:, None, None]
            mixed = functional.scaled_dot_product_attention(queries, keys, values, mask)
        return self.output(join_heads(mixed))


def linear_attention(queries: Tensor, keys: Tensor, values: Tensor, visible: Tensor | None) -> Tensor:
    """Katharopoulos et al. (2020): the weights factorise, so keys and values are summed only once."""
    queries, keys = functional.elu(queries) + 1, functional.elu(keys) + 1
    if visible is not None:
        keys = keys * visible[:, None, :, None]
    total_weight = queries @ keys.sum(-2)[..., None]
    return queries @ (keys.mT @ values) / total_weight.clamp(min=1e-6)


def split_heads(tokens: Tensor, heads: int) -> Tensor:
    """(..., tokens, width) to (..., heads, tokens, width / heads)."""
    return tokens.unflatten(-1, (heads, -1)).transpose(-2, -3)


def join_heads(tokens: Tensor) -> Tensor:
    return tokens.transpose(-2, -3).flatten(-2)


def sinusoids(tokens: Tensor) -> Tensor:
    """The fixed position encoding of Vaswani et al. (2017), to add to (..., count, width)."""
    (count, width), device = tokens.shape[-2:], tokens.device
    rates = 10_000 ** (-torch.arange(0, width, 2, device=device) / width)
    angles = torch.arange(count, device=device)[:, None] * rates
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(1)[:, :width].to(tokens.dtype)
