"""Segment-wise decoding: each part of the horizon has its own prompt and its own head."""

from functools import reduce

import torch
from torch import Tensor, nn

from modeling.time_mosaic.configuration import TimeMosaicConfig


class PromptedAttention(nn.Module):
    """Self-attention whose keys and values, but not its queries, also take in prompts and shared tokens."""

    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__()
        width, self.heads = config.hidden_size, config.num_attention_heads
        self.query = nn.Linear(width, width, bias=False)
        self.key_value = nn.Linear(width, 2 * width, bias=False)
        self.output = nn.Linear(width, width)

    def forward(
        self, hidden: Tensor, prompts: Tensor | None, shared: Tensor | None, visible: Tensor | None
    ) -> Tensor:
        """Attend within (segments or 1, series, tokens, width), and return it for each segment.

        `prompts` is (segments, tokens, width). `shared` (batch, tokens, width) serves every variate of a
        window, where `visible` (batch, tokens). Each group of keys is scored alone and one softmax spans
        them, so the first layer projects and scores the patches once, whatever the number of segments.
        """
        # Heads lead, so that a group's keys meet all the queries that they serve in one product.
        queries = self._split(self.query(hidden)) * (hidden.shape[-1] // self.heads) ** -0.5
        groups = [self._keys_and_values(hidden)]
        if shared is not None:
            groups.append(self._keys_and_values(shared[None]))
        if prompts is not None:
            groups.append(self._keys_and_values(prompts[:, None]))
        scores = [_product(queries, keys.mT) for keys, _ in groups]
        if visible is not None:
            unseen = ~visible.repeat_interleave(hidden.shape[1] // len(visible), 0)[:, None]
            scores[1] = scores[1].masked_fill(unseen, torch.finfo(scores[1].dtype).min)

        masses = [group.logsumexp(-1, keepdim=True) for group in scores]
        total = reduce(torch.logaddexp, masses)
        mixed = _product((scores[0] - masses[0]).exp(), groups[0][1]) * (masses[0] - total).exp()
        for group, (_, values) in zip(scores[1:], groups[1:], strict=True):
            mixed = mixed + _product((group - total).exp(), values)
        return self.output(mixed.movedim(0, -2).flatten(-2))

    def _split(self, tokens: Tensor) -> Tensor:
        return tokens.unflatten(-1, (self.heads, -1)).movedim(-2, 0).contiguous()

    def _keys_and_values(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        keys, values = self.key_value(tokens).chunk(2, -1)
        return self._split(keys), self._split(values)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply (heads, segments, series, tokens, n) by (heads, segments, owners, n, m), where each owner
    serves an equal run of the series."""
    product = left.unflatten(2, (right.shape[2], -1)).flatten(3, 4) @ right
    return product.view(*product.shape[:2], *left.shape[2:4], -1)


class SegmentHeads(nn.Module):
    """A linear map for each segment, stacked so that all run as one product."""

    def __init__(self, segments: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(segments, inputs, outputs))
        self.bias = nn.Parameter(torch.empty(segments, 1, outputs))

    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=0.1 * self.weight.shape[1] ** -0.5)
        nn.init.zeros_(self.bias)

    def forward(self, features: Tensor) -> Tensor:
        """From the first segments' (segments, series, inputs), their outputs end to end for each series."""
        segments = len(features)
        return (
            torch.baddbmm(self.bias[:segments], features, self.weight[:segments]).transpose(0, 1).flatten(1)
        )
