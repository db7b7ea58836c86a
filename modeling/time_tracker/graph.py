"""The frequency graph: variates with like spectra attend to each other."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.patches import Patches


@dataclass
class Graph:
    """Each variate's likeliest neighbours, itself first. Both tensors are (batch, variates, neighbors)."""

    neighbors: Tensor
    edges: Tensor  # 1 or 0


class FrequencyGraph(nn.Module):
    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.length = config.context_tokens * config.patch_length
        self.max_neighbors = config.max_neighbors
        self.ceiling = config.edge_ceiling
        self.temperature = config.edge_temperature
        self.log_weights = nn.Parameter(torch.zeros(self.length // 2 + 1))

    def edge_probabilities(self, patches: Patches, variates: int) -> Tensor:
        """(batch, variates, variates), from the weighted distance between amplitude spectra."""
        window = (patches.values - patches.mean[:, -1:, None]) / patches.divisor[:, -1:, None]
        window = (window * patches.observed).flatten(1)[:, -self.length :]
        # A fixed length keeps each weight on its frequency, however short the history.
        amplitudes = torch.fft.rfft(window, n=self.length).abs() * self.log_weights.float().exp()
        amplitudes = amplitudes.unflatten(0, (-1, variates))
        distances = torch.cdist(amplitudes, amplitudes, p=1)
        likeness = 1 - distances / distances.amax((1, 2), keepdim=True).clamp(min=1e-12)
        return torch.where(
            torch.eye(variates, dtype=torch.bool, device=window.device), 1, self.ceiling * likeness
        )

    def forward(self, patches: Patches, variates: int) -> Graph:
        probabilities, neighbors = self.edge_probabilities(patches, variates).topk(
            min(self.max_neighbors + 1, variates)
        )
        logits = torch.logit(probabilities[..., 1:], eps=1e-4)
        if self.training:
            # The difference of the two Gumbel draws of a two-way Gumbel-softmax is logistic.
            logits = logits + torch.logit(torch.rand_like(logits), eps=1e-6)
        soft = torch.sigmoid(logits / self.temperature)
        edges = (logits > 0).float() + (soft - soft.detach())
        return Graph(neighbors, nn.functional.pad(edges, (1, 0), value=1.0))
