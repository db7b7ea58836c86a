"""Adaptive patch embedding: each region of a window is cut into patches of a size chosen for it."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.layers.encoder import sinusoids
from modeling.time_mosaic.configuration import TimeMosaicConfig


class AdaptivePatchEmbedding(nn.Module):
    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__()
        self.config = config
        sizes, width, inner = config.patch_sizes, config.hidden_size, config.classifier_size
        self.embeddings = nn.ModuleList(nn.Linear(size, width) for size in sizes)
        self.classifier = None
        if len(sizes) > 1:
            self.classifier = nn.Sequential(
                nn.Linear(config.region_length, inner), nn.ReLU(), nn.Linear(inner, len(sizes))
            )
        is_learned = config.position_encoding in ("learned", "hybrid")
        self.positions = nn.Embedding(config.regions * config.region_tokens, width) if is_learned else None

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """From (series, time) to (series, tokens, width), with one-hot choices (series, regions, sizes)."""
        config = self.config
        regions = functional.pad(series, (-series.shape[1] % config.region_length, 0))
        regions = regions.unflatten(1, (-1, config.region_length))
        choices = self._choose(regions)
        # Every size is embedded, since the classifier's gradient compares them.
        candidates = zip(self.embeddings, config.patch_sizes, choices.unbind(-1), strict=True)
        first, *others = (self._embed(regions, *candidate) for candidate in candidates)
        tokens = sum(others, first).flatten(1, 2)
        if config.position_encoding in ("sinusoidal", "hybrid"):
            tokens = tokens + sinusoids(tokens)
        return tokens, choices

    def _choose(self, regions: Tensor) -> Tensor:
        if self.classifier is None:
            return torch.ones_like(regions[..., :1])
        logits = self.classifier(regions).float()
        if self.training and self.classifier[0].weight.requires_grad:  # A frozen one has nothing to explore.
            return functional.gumbel_softmax(logits, self.config.gumbel_temperature, hard=True).to(
                regions.dtype
            )
        return functional.one_hot(logits.argmax(-1), logits.shape[-1]).to(regions.dtype)

    def _embed(self, regions: Tensor, embedding: nn.Module, size: int, chosen: Tensor) -> Tensor:
        """(series, regions, region tokens, width): each patch repeated in place, zero unless `chosen`."""
        tokens = embedding(regions.unflatten(-1, (-1, size)))
        if self.positions is not None:  # Patches count on from their region's first position.
            places = torch.arange(self.positions.num_embeddings, device=regions.device)
            tokens = tokens + self.positions(places.view(self.config.regions, -1)[:, : tokens.shape[2]])
        tokens = tokens * chosen[..., None, None]
        return tokens[:, :, :, None].expand(-1, -1, -1, size // self.config.patch_sizes[0], -1).flatten(2, 3)


def budget_loss(choices: Tensor, shares: list[float] | None) -> Tensor:
    """The squared gap between each size's share of the regions and its target, uniform unless given."""
    used = choices.float().mean((0, 1))
    return (used - (used.new_tensor(shares) if shares else 1 / len(used))).square().sum()
