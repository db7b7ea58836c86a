"""Attention across the variates of a group, at each position."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.layers.norms import rms_normalized
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.groups import Group
from modeling.time_tracker.patches import fading_sum

SHAPE_TOKENS = 8
RELATIONS = 6


@dataclass
class Neighborhood:
    """What all the layers that mix share. Tensors are (series, tokens, neighbors, ...)."""

    rows: Tensor  # (series, neighbors), as `Group.neighbors`
    patches: Tensor  # (targets and covariates, tokens, width): layers lose the values, and these keep them.
    correlations: Tensor  # (..., 2), of the prewhitened errors and of the patches' shapes
    relations: Tensor  # (..., RELATIONS), free of sign
    is_live: Tensor
    preferences: Tensor | None  # As `Group.preferences`.

    @classmethod
    def of(cls, group: Group, patches: Tensor) -> "Neighborhood":
        tokens, (same_step, lagged, _, counts) = patches.shape[1], group.correlated
        values, observed = (
            each.unflatten(1, (-1, group.target.length)) for each in (group.values, group.observed)
        )
        count = observed.sum(2, keepdim=True)
        shapes = (values - values.sum(2, keepdim=True) / count.clamp(min=1)) * observed
        sums = torch.stack([(shapes * shapes[..., :1]).sum(2), shapes.square().sum(2)])
        products, squares = fading_sum(sums.mT, SHAPE_TOKENS).mT[:, :, -tokens:].unbind()
        norms = (squares + 1e-20).sqrt()
        both = torch.stack([same_step, products[..., 1:] / (norms[..., :1] * norms[..., 1:])], -1)
        both = both.detach().clamp(-1, 1)
        is_covariate = (group.neighbors >= values.shape[0])[:, None].expand_as(counts).float()
        lead = lagged.abs().amax(-1)
        others = [(both[..., 0].abs() * counts.sqrt()).log1p() / 2, lead, counts.log1p() / 4, is_covariate]
        relations = torch.cat([both.abs(), torch.stack(others, -1)], -1)
        return cls(
            group.neighbors, patches, both, relations, count[:, -tokens:, 0, 1:] > 0, group.preferences
        )


class GroupAttention(nn.Module):
    """Each token reads its neighbours' tokens of the same time. No covariate reads a target.

    What a neighbour says is also passed on times its correlation with the target so far, since the sign of a
    relation would else have to be learned in context.
    """

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.heads, width = config.num_attention_heads, config.hidden_size // 2
        self.query = nn.Linear(config.hidden_size, width, bias=False)
        self.key_value = nn.Linear(config.hidden_size, 2 * width, bias=False)
        self.relation_bias = nn.Linear(RELATIONS, self.heads)
        self.output = nn.Linear(3 * width, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor, near: Neighborhood) -> Tensor:
        """`hidden` is (series, tokens, width), of the targets."""
        hidden = rms_normalized(hidden)
        spoken = (
            functional.pad(hidden, (0, 0, 0, 0, 0, near.patches.shape[0] - hidden.shape[0])) + near.patches
        )
        theirs = self.key_value(spoken).index_select(0, near.rows.flatten()).unflatten(0, near.rows.shape)
        # These are (series, neighbors, tokens, heads, head width).
        keys, values = theirs.unflatten(-1, (2, self.heads, -1)).unbind(-3)
        queries = self.query(hidden).unflatten(-1, (self.heads, -1))[:, None]
        scores = (queries * keys).sum(-1).float() * (self.query.out_features // self.heads) ** -0.5
        scores = scores + 4 * self.relation_bias(near.relations.transpose(1, 2).to(hidden.dtype)).float()
        if near.preferences is not None:
            scores = scores + near.preferences[..., None, None]
        scores = scores.masked_fill(~near.is_live.mT[..., None], -1e4)
        # The last choice is to read nobody.
        weights = functional.pad(scores, (0, 0, 0, 0, 0, 1)).softmax(1)[:, :-1, ..., None]
        factors = functional.pad(2 * near.correlations.transpose(1, 2), (1, 0), value=1)[..., None, None]
        weighted = weights.to(values.dtype) * values
        read = [(weighted * factor.to(values.dtype)).sum(1).flatten(2) for factor in factors.unbind(3)]
        return self.output(torch.cat(read, -1))
