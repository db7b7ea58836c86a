"""Attention whose values are the neighbours' own patches, since the layers do not keep exact values."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.layers.norms import rms_normalized
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.graph import LEAD_WEIGHT, Graph
from modeling.time_tracker.patches import Patches

WIDTH = 32
TERMS, SPREAD_TERMS = 6, 2
FADES = (4.0, 24.0, 1e6)  # In steps ahead, over which a term's weight may fall by e.
SHIFT_GAIN = 2.0
LIMIT = 10.0  # In deviations. One variate's spike must not throw the others.


class ShutLinear(nn.Linear):
    """Starts at zero, so that the model starts as it was pretrained. A `gain` speeds its learning."""

    def __init__(self, outputs: int, gain: float, bias: bool = True) -> None:
        super().__init__(WIDTH, outputs, bias)
        self.gain = gain

    def forward(self, values: Tensor) -> Tensor:
        return self.gain * super().forward(values)


class NeighborPatches(nn.Module):
    """Tells each token what its neighbours did during its own patch."""

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.query = nn.Linear(config.hidden_size, WIDTH)
        self.key_value = nn.Linear(config.patch_length, 2 * WIDTH)
        self.output = ShutLinear(config.hidden_size, config.neighbor_gain, bias=False)

    def forward(self, hidden: Tensor, patches: Patches, graph: Graph) -> Tensor:
        """What to add to `hidden` (series, tokens, width), which holds the last tokens."""
        patches, rows = patches.last(hidden.shape[1]), graph.other_rows
        shapes = (patches.normalize(patches.values) * patches.observed).asinh()
        keys, values = self.key_value(shapes.to(hidden.dtype))[rows].chunk(2, -1)
        scores = (self.query(rms_normalized(hidden))[:, None] * keys).sum(-1) * WIDTH**-0.5
        shares = _share_out(scores, patches, graph)
        return self.output((shares[..., None].to(values.dtype) * values).sum(1)).to(hidden.dtype)


class LeadAttention(nn.Module):
    """Moves a forecast by its neighbours' values, each delayed by its lead, and by their own forecasts.

    The network sets only the weights of these terms, so a series that repeats another is copied exactly.
    The intervals narrow where it is.
    """

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.own = nn.Linear(config.hidden_size, WIDTH)
        self.pair = nn.Linear(3 * config.patch_length + 2, WIDTH, bias=False)
        self.readout = ShutLinear(1 + (TERMS + SPREAD_TERMS) * len(FADES), config.neighbor_gain)

    def forward(
        self, hidden: Tensor, median: Tensor, steps: Tensor, patches: Patches, graph: Graph
    ) -> tuple[Tensor, Tensor]:
        """What to add to `median` (series, origins, steps), and a factor on the spread. Steps start at 1."""
        # From here on, tensors are (series, neighbors, origins, n).
        rows, (lags, strengths) = graph.other_rows, (each[..., None, None] for each in graph.other_leads)
        sign, patch = torch.where(strengths < 0, -1.0, 1.0), patches.values.shape[2]
        back = torch.arange(1 - patch, 1, device=steps.device).expand(len(steps), -1)
        mine, seen = _look_up(patches, torch.arange(len(rows), device=rows.device)[:, None], back)
        theirs = sign * mine[:, 0][rows]
        delayed, both = _look_up(patches, rows, back - lags)
        both = both * seen
        misfit = (sign * delayed - mine) * both
        copied, known = _look_up(patches, rows, steps - lags)

        facts = torch.cat([strengths.abs(), (1 + lags).log() / 3], -1).expand(*theirs.shape[:3], -1)
        features = torch.cat([torch.cat([mine.expand_as(theirs), theirs, misfit], -1).asinh(), facts], -1)
        message = functional.silu(self.own(hidden)[:, None] + self.pair(features.to(hidden.dtype)))
        scores, gates = self.readout(message).float().tensor_split([1], -1)

        own = median.detach().clamp(-LIMIT, LIMIT)
        own, their_own = own[:, None], sign * own[rows]
        offset = misfit.sum(-1, keepdim=True) / both.sum(-1, keepdim=True).clamp(min=1)
        now, their_now = (each[..., -2:].mean(-1, keepdim=True) for each in (mine, theirs))
        terms = [
            known * (sign * copied - offset - own),
            known * sign * copied,
            known * offset,
            their_own - own,
            their_own - their_now,
            their_now - now,
        ]
        fades = (-steps[:, None] / median.new_tensor(FADES)[:, None]).clamp(min=-25).exp()
        *weights, if_known, always = (gates.unflatten(-1, (-1, len(FADES))) @ fades).float().unbind(-2)
        moves = sum(weight * term for weight, term in zip(weights, terms, strict=True))
        shares = SHIFT_GAIN * _share_out(scores[..., 0], patches.last(len(steps)), graph)[..., None]
        return (shares * moves).sum(1), (shares * (known * if_known + always)).sum(1).clamp(-4, 1).exp()


def _look_up(patches: Patches, rows: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The values of `rows` (series, neighbors) so many steps after each of the last tokens, in its units.

    Returns them with a mask, which is zero for a gap and for whatever comes after the token.
    """
    (tokens, patch), origins = patches.values.shape[1:], offsets.shape[-2]
    last = patch * torch.arange(tokens - origins + 1, tokens + 1, device=rows.device)[:, None] - 1
    at = rows[..., None, None] * tokens * patch + (last + offsets.clamp(max=0)).clamp(min=0)
    seen = patches.observed.flatten()[at] * ((offsets <= 0) & (last + offsets >= 0))
    mean, scale = (each[:, -origins:][rows][..., None] for each in (patches.mean, patches.divisor))
    return ((patches.values.flatten()[at] - mean) / scale).clamp(-LIMIT, LIMIT) * seen, seen


def _share_out(scores: Tensor, patches: Patches, graph: Graph) -> Tensor:
    """A softmax over the linked neighbours of (series, neighbors, tokens), and over attending to none."""
    linked = graph.edges.flatten(0, 1)[:, 1:, None] * (patches.count > 0)[graph.other_rows]
    logits = scores.float() + LEAD_WEIGHT * graph.other_leads[1].abs()[..., None]
    weights = logits.clamp(max=30).exp() * linked
    return weights / (1 + weights.sum(1, keepdim=True))
