"""The graph: variates attend to those with like spectra, and to those that lead them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.patches import Patches

# Weights that start at zero must travel far in a short finetuning run, so they count this many times over.
FRESH_GAIN = 10.0
LEAD_WEIGHT = 8.0  # What a lagged correlation of 1 adds to a logit.
MANY_VARIATES = 32


class Graph(NamedTuple):  # ZeRO-3 finds a module's outputs in a tuple, and not in a dataclass.
    """Each variate's likeliest neighbours, itself first. Both tensors are (batch, variates, neighbors)."""

    neighbors: Tensor
    edges: Tensor  # 1 or 0
    identities: Tensor | None = None  # (batch * variates, 1, width), added before the mixed layers
    leads: tuple[Tensor, Tensor] | None = None  # By how many steps each leads, and with what correlation
    preferences: Tensor | None = None  # (variates, variates), for the layers that were pretrained to mix

    @property
    def other_rows(self) -> Tensor:
        """Where each series' other neighbours are among all of the batch, (series, neighbors - 1)."""
        batch, variates, _ = self.neighbors.shape
        firsts = variates * torch.arange(batch, device=self.neighbors.device)[:, None, None]
        return (self.neighbors + firsts).flatten(0, 1)[:, 1:]

    @property
    def other_leads(self) -> tuple[Tensor, Tensor]:
        assert self.leads is not None
        lags, strengths = (each.flatten(0, 1)[:, 1:] for each in self.leads)
        return lags, strengths


class FrequencyGraph(nn.Module):
    """With `graph_variates`, it also learns who each variate is, and which pairs to link anyway.

    Spectra cannot tell a leader from its follower, so `lagged_graph` adds the leads of the training part.
    Over pretrained `group_layers`, it also tells those whom to read.
    """

    known: Tensor | None
    lags: Tensor | None
    strengths: Tensor | None

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.length = config.graph_length or config.context_tokens * config.patch_length
        self.max_neighbors = config.max_neighbors
        self.ceiling = config.edge_ceiling
        self.temperature = config.edge_temperature
        self.log_weights = nn.Parameter(torch.zeros(self.length // 2 + 1))
        self.variates = count = config.graph_variates
        self.identities = nn.Parameter(torch.zeros(count, config.hidden_size)) if count else None
        self.pair_bias = nn.Parameter(torch.zeros(count, count)) if count and not config.known_graph else None
        self.trust = nn.Parameter(torch.zeros(1)) if count and not config.mixed_layers else None
        self.register_buffer("known", torch.zeros(count, count) if config.known_graph else None)
        self.register_buffer("strengths", torch.zeros(count, count) if config.lagged_graph else None)
        self.register_buffer("lags", torch.zeros(count, count).long() if config.lagged_graph else None)

    def edge_probabilities(self, patches: Patches, variates: int) -> Tensor:
        """(batch, variates, variates), from the weighted distance between amplitude spectra."""
        window = (patches.values - patches.mean[:, -1:, None]) / patches.divisor[:, -1:, None]
        window = (window * patches.observed).flatten(1)[:, -self.length :]
        # A fixed length keeps each weight on its frequency, however short the history.
        amplitudes = torch.fft.rfft(window, n=self.length).abs() * self.log_weights.float().exp()
        amplitudes = amplitudes.unflatten(0, (-1, variates))
        distances = _distances(amplitudes)
        if self.strengths is None:
            farthest = distances.amax((1, 2), keepdim=True)
        else:  # Against the farthest pair, two variates could never be linked.
            farthest = amplitudes.sum(-1)[..., None] + amplitudes.sum(-1)[:, None]
        probabilities = self.ceiling * (1 - distances / farthest.clamp(min=1e-12))
        if self.pair_bias is not None:
            # Halfway to an even chance, every edge is drawn often enough to be learned.
            logits = torch.logit(0.25 + probabilities / 2) + FRESH_GAIN * self.pair_bias.float()
            if self.strengths is not None:
                logits = logits + LEAD_WEIGHT * self.strengths.abs()
            probabilities = logits.sigmoid().clamp(max=1 - 1e-4)
        return torch.where(torch.eye(variates, dtype=torch.bool, device=window.device), 1, probabilities)

    def forward(self, patches: Patches, variates: int) -> Graph:
        if self.variates not in (0, variates):
            raise ValueError(f"the graph joins {self.variates} variates, and past_values has {variates}.")
        batch, count = len(patches.values) // variates, min(self.max_neighbors + 1, variates)
        if self.known is None:
            graph = self._draw(*self.edge_probabilities(patches, variates).topk(count))
        else:
            weights, neighbors = self.known.clone().fill_diagonal_(torch.inf).topk(count)
            graph = Graph(neighbors.expand(batch, -1, -1), (weights > 0).float().expand(batch, -1, -1))
        if self.identities is not None:
            graph = graph._replace(identities=FRESH_GAIN * self.identities.repeat(batch, 1)[:, None])
        if self.lags is not None and self.strengths is not None:
            own = torch.arange(variates, device=self.lags.device)[:, None]
            leads = self.lags[own, graph.neighbors], self.strengths[own, graph.neighbors].float()
            graph = graph._replace(leads=leads)
        return graph if self.trust is None else graph._replace(preferences=self._preferences(self.trust))

    def _preferences(self, trust: Tensor) -> Tensor:
        """Zero at first: each pair's bias, and a learned share of its known edge or of its lead."""
        links = self.strengths if self.known is None else self.known > 0
        preferences = LEAD_WEIGHT * trust.float() * (0 if links is None else links.float().abs())
        return FRESH_GAIN * (preferences if self.pair_bias is None else preferences + self.pair_bias.float())

    def _draw(self, probabilities: Tensor, neighbors: Tensor) -> Graph:
        logits = torch.logit(probabilities[..., 1:], eps=1e-4)
        if self.training:
            # The difference of the two Gumbel draws of a two-way Gumbel-softmax is logistic.
            logits = logits + torch.logit(torch.rand_like(logits), eps=1e-6)
        soft = torch.sigmoid(logits / self.temperature)
        edges = (logits > 0).float() + (soft - soft.detach())
        return Graph(neighbors, nn.functional.pad(edges, (1, 0), value=1.0))


def _distances(amplitudes: Tensor) -> Tensor:
    """L1 distances (batch, variates, variates). For many variates, measuring each pair once is faster."""
    batch, variates, _ = amplitudes.shape
    if variates < MANY_VARIATES:
        return torch.cdist(amplitudes, amplitudes, p=1)
    rows, columns = torch.triu_indices(variates, variates, 1, device=amplitudes.device)
    upper = amplitudes.new_zeros(batch, variates, variates)
    upper[:, rows, columns] = torch.stack([torch.pdist(each, p=1) for each in amplitudes])
    return upper + upper.mT
