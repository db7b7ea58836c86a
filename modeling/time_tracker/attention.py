"""Any-variate causal attention with rotary positions (RoPE), and its KV cache."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.graph import FRESH_GAIN, Graph

ROTARY_BASE = 1000.0
SCORES_AT_ONCE = 2**24


@dataclass
class KVCache:
    """What a layer keeps of earlier tokens while it decodes."""

    keys: Tensor | None = None  # (series, heads, tokens, head width)
    values: Tensor | None = None
    router_total: Tensor | float = 0.0  # (series, 1, experts), the router's scores summed so far

    def extend(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        if self.keys is not None and self.values is not None:
            keys, values = torch.cat([self.keys, keys], 2), torch.cat([self.values, values], 2)
        self.keys, self.values = keys, values
        return keys, values


@dataclass
class Positions:
    """Where the new tokens stand among all the tokens so far."""

    cos: Tensor  # (new, heads, head width). Repeated, since a product that broadcasts short rows is slow.
    sin: Tensor  # Negated in the first half.
    mask: Tensor  # (series, 1, new, all), 0 where a token may look and very negative elsewhere
    live: Tensor  # (series, new), false before a series' first value
    live_count: Tensor  # (series, new), live tokens up to each

    @classmethod
    def of(cls, live: Tensor, start: int, config: TimeTrackerConfig, dtype: torch.dtype) -> "Positions":
        half = config.hidden_size // config.num_attention_heads // 2
        position = torch.arange(live.shape[1], device=live.device)
        angles = position[start:, None] * ROTARY_BASE ** (-torch.arange(half, device=live.device) / half)
        age = position[start:, None] - position
        # Decoding runs past the trained length; the window keeps distances to those seen in training.
        visible = (age >= 0) & (age < config.context_tokens) & live[:, None, None]
        cos, sin, heads = angles.cos()[:, None], angles.sin()[:, None], config.num_attention_heads
        return cls(
            cos=cos.repeat(1, heads, 2).to(dtype),
            sin=torch.cat([-sin, sin], -1).repeat(1, heads, 1).to(dtype),
            mask=torch.where(visible, 0.0, -3e4).to(dtype),
            live=live[:, start:],
            live_count=live.cumsum(1)[:, start:].clamp(min=1),
        )

    def last(self) -> "Positions":
        return Positions(
            self.cos[-1:], self.sin[-1:], self.mask[:, :, -1:], self.live[:, -1:], self.live_count[:, -1:]
        )

    def rotate(self, vectors: Tensor) -> Tensor:
        """Turn (series, new, heads, head width) by each token's position."""
        first, second = vectors.chunk(2, -1)
        return (vectors * self.cos + torch.cat([second, first], -1) * self.sin).to(vectors.dtype)


class AnyVariateAttention(nn.Module):
    """Attends within each series, and in a mixed layer also to the series' neighbours in the graph."""

    def __init__(self, config: TimeTrackerConfig, mixed: bool) -> None:
        super().__init__()
        self.heads = config.num_attention_heads
        self.query = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.key = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.value = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.output = nn.Linear(config.hidden_size, config.hidden_size, bias=False)
        self.mixed = mixed
        # Within one variate, the same-variate bias shifts every score alike, so only mixed layers have any.
        if mixed:
            self.same_variate_bias = nn.Parameter(torch.zeros(self.heads))
            self.other_variate_bias = nn.Parameter(torch.zeros(self.heads))
        # Shut, as it starts, the gate leaves exactly the attention that was pretrained.
        self.gate = nn.Parameter(torch.zeros(config.hidden_size)) if mixed and config.gated_mixing else None

    def forward(
        self,
        hidden: Tensor,
        positions: Positions,
        graph: Graph | None,
        cache: KVCache | None,
        only_last: bool = False,
    ) -> Tensor:
        """`hidden` is (batch * variates, new tokens, width). With `only_last`, the last token alone asks."""
        asking = hidden[:, -1:] if only_last else hidden
        queries, keys, values = (
            each.unflatten(-1, (self.heads, -1))
            for each in (self.query(asking), self.key(hidden), self.value(hidden))
        )
        keys, positions = positions.rotate(keys), positions.last() if only_last else positions
        queries, keys, values = (each.transpose(1, 2) for each in (positions.rotate(queries), keys, values))
        if cache is not None:
            keys, values = cache.extend(keys, values)
        if self.mixed and graph is not None:
            attended = self._attend_to_neighbors(queries, keys, values, positions.mask, graph)
            if self.gate is not None:
                alone = _attend(queries, keys, values, positions.mask)
                attended = alone + (FRESH_GAIN * self.gate).tanh().view(self.heads, 1, -1) * (
                    attended - alone
                )
        else:
            attended = _attend(queries, keys, values, positions.mask)
        return self.output(attended.transpose(1, 2).flatten(2))

    def _attend_to_neighbors(
        self, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor, graph: Graph
    ) -> Tensor:
        batch, variates, count = graph.neighbors.shape
        first_rows = variates * torch.arange(batch, device=queries.device)[:, None, None]
        neighbors, edges = (graph.neighbors + first_rows).flatten(0, 1), graph.edges.flatten(0, 1)
        bias = torch.stack([self.same_variate_bias, *[self.other_variate_bias] * (count - 1)], 1)
        rows = max(1, SCORES_AT_ONCE // (self.heads * queries.shape[2] * count * keys.shape[2]))
        parts = []
        for asking, chosen, linked in zip(
            *(each.split(rows) for each in (queries, neighbors, edges)), strict=True
        ):
            their_keys, their_values = (
                each.index_select(0, chosen.flatten()).unflatten(0, chosen.shape) for each in (keys, values)
            )
            scores = torch.einsum("shqd,snhkd->shqnk", asking, their_keys) + bias[:, None, :, None]
            scores = scores.float() * queries.shape[-1] ** -0.5 + mask[chosen].permute(0, 2, 3, 1, 4)
            # Multiplying by the edge, unlike masking with -inf, passes a gradient to the graph.
            linked = linked[:, None, None, :, None]
            peak = scores.detach().masked_fill(linked == 0, -torch.inf).amax((-2, -1), keepdim=True)
            weights = (scores - peak).clamp(max=10).exp() * linked
            weights = weights / weights.sum((-2, -1), keepdim=True)
            parts.append(torch.einsum("shqnk,snhkd->shqd", weights.to(values.dtype), their_values))
        return torch.cat(parts)


def _attend(queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor) -> Tensor:
    if queries.is_cpu and torch.is_autocast_enabled("cpu"):  # There the fused kernel is slow in bfloat16.
        with torch.autocast("cpu", enabled=False):
            return _attend(queries.float(), keys.float(), values.float(), mask.float()).to(values.dtype)
    return functional.scaled_dot_product_attention(queries, keys, values, attn_mask=mask)
