"""From a token to the quantiles of any of the patches ahead of it."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.layers.quantiles import offsets_from_median
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.patches import Patches
from modeling.time_tracker.seasons import CYCLES, Seasons

LEAST_DIFFICULTY = 0.05  # Caps the weight of a series that is forecast almost exactly.


@dataclass
class Prediction:
    """In each token's units."""

    quantiles: Tensor  # (series, tokens, patches, levels, patch); one level for a point forecast
    difficulty: Tensor  # (series, tokens, patches), the loss that the model expects


class PatchHead(nn.Module):
    """One small network serves every patch ahead, scaled and shifted by how far ahead the patch is."""

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.levels = config.quantile_levels
        self.patch_length = patch = config.patch_length
        templates = len(CYCLES) * len(config.seasonal_periods)
        self.widths = [patch, patch, patch, max(len(self.levels) - 1, 0), 1, 1, 1, templates + 1]
        self.expand = nn.Linear(config.hidden_size, config.head_size)
        self.distance = nn.Embedding(config.output_patches, 2 * config.head_size)
        self.readout = nn.Linear(config.head_size, sum(self.widths))

    @property
    def outputs(self) -> tuple[nn.Module, ...]:
        return (self.readout,)

    def forward(self, hidden: Tensor, ahead: Tensor, patches: Patches, seasons: Seasons | None) -> Prediction:
        """`hidden` (series, tokens, width) holds the last tokens; `ahead` (tokens, patches) counts from 0."""
        stretch, shift = self.distance(ahead).chunk(2, -1)
        state = functional.silu(torch.addcmul(shift, self.expand(hidden)[:, :, None], 1 + stretch))
        outputs = self.readout(state).float().split(self.widths, -1)
        free, log_spread, carry, gaps, difficulty, freedom, gain, logits = outputs

        last = slice(-hidden.shape[1], None)
        last_value = (patches.normalize(patches.values[..., -1:]) * patches.observed[..., -1:])[:, last, None]
        median = 2 * freedom.sigmoid() * free
        if seasons is None:
            median = median + carry * last_value
        else:
            # The first of the choices is no template: the running mean, which misses by the last value.
            prior = torch.where(seasons.usable[:, last], 4 * seasons.skill[:, last] - 2, -1e4)
            shares = (logits[..., : prior.shape[-1] + 1] + functional.pad(prior, (1, 0))[:, :, None]).softmax(
                -1
            )
            plain, shares = shares[..., :1], shares[..., 1:]
            level, miss, log_error = (
                (shares * fact[:, last, None]).sum(-1, keepdim=True)
                for fact in (seasons.levels, seasons.misses, seasons.log_errors)
            )
            shape = seasons.blend(shares, ahead, self.patch_length) / patches.divisor[:, last, None, None]
            median = median + level + (1 + gain) * shape + carry * (miss + plain * last_value)
            log_spread = log_spread + log_error / 2

        quantiles = median[..., None, :]
        if self.levels:
            spread = (log_spread - 1).clamp(-12, 6).exp()
            offsets = offsets_from_median(gaps, self.levels)
            quantiles = torch.addcmul(quantiles, offsets[..., None], spread[..., None, :])
        return Prediction(quantiles, LEAST_DIFFICULTY + difficulty[..., 0].clamp(-12, 6).exp() / 2)
