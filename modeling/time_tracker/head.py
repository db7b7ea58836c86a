"""From a token to the quantiles of any of the patches ahead of it."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.layers.quantiles import offsets_from_median, pinball_loss
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.inputs import Inputs
from modeling.time_tracker.patches import Patches
from modeling.time_tracker.seasons import CYCLES, Seasons
from modeling.time_tracker.targets import choose_scored_patches, gather_targets

LEAST_DIFFICULTY = 0.05  # Caps the weight of a series that is forecast almost exactly.


@dataclass
class PatchPrediction:
    """In each token's units."""

    quantiles: Tensor  # (series, tokens, patches, levels, patch); one level for a point forecast
    difficulty: Tensor  # (series, tokens, patches), the loss that the model expects


class PatchHead(nn.Module):
    """One small network serves every patch ahead, scaled and shifted by how far ahead the patch is."""

    attended_tokens = None  # The layers read them all, so their keys can be cached.

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.config = config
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

    def prepare(self, series: Tensor) -> Tensor:
        return series

    def forecast(self, hidden: Tensor, inputs: Inputs, calendar: Tensor, steps: int) -> Tensor:
        """(series, steps, levels) in the units of the last token, whose state is `hidden`."""
        ahead = torch.arange((steps - 1) // self.patch_length + 1, device=hidden.device)[None]
        quantiles = self(hidden, ahead, inputs.patches, inputs.seasons).quantiles
        return quantiles.transpose(3, 4).flatten(1, 3)[:, :steps]

    def forecast_rolling(
        self, hidden: Tensor, inputs: Inputs, calendar: Tensor, horizon: int
    ) -> tuple[Tensor, Tensor]:
        """Quantiles (series, origins, steps, levels) from each token of `hidden`, and their steps."""
        steps = torch.arange(1, horizon + 1, device=hidden.device).expand(hidden.shape[1], -1)
        ahead = (steps[:, :: self.patch_length] - 1) // self.patch_length
        quantiles = self(hidden, ahead, inputs.patches, inputs.seasons).quantiles
        return quantiles.transpose(3, 4).flatten(2, 3)[:, :, :horizon], steps

    def loss(self, hidden: Tensor, inputs: Inputs, calendar: Tensor, future: Tensor) -> Tensor:
        """Pinball loss (squared error with no levels), averaged within each series and then over series."""
        reach = -(-min(self.config.reach, future.shape[1]) // self.patch_length)
        ahead = choose_scored_patches(hidden.shape[1], reach, self.config.scored_patches, hidden.device)
        prediction = self(hidden, ahead, inputs.patches, inputs.seasons)
        targets = gather_targets(inputs.patches, future, ahead)
        present = (~targets.isnan()).float()
        shortfall = targets.nan_to_num()[..., None, :] - prediction.quantiles
        errors = pinball_loss(shortfall, self.levels, -2) if self.levels else shortfall.squeeze(-2).square()
        errors, counts = (errors * present).sum(-1), present.sum(-1)
        if self.config.relative_loss:
            # A Laplace likelihood: a tenth off an easy series' error is worth a tenth off a hard one's.
            difficulty = prediction.difficulty
            errors = errors / difficulty + counts * (difficulty / LEAST_DIFFICULTY).log()
        return (errors.sum((1, 2)) / counts.sum((1, 2)).clamp(min=1)).mean()

    def forward(
        self, hidden: Tensor, ahead: Tensor, patches: Patches, seasons: Seasons | None
    ) -> PatchPrediction:
        """`hidden` (series, tokens, width) holds the last tokens; `ahead` (tokens, patches) counts from 0."""
        stretch, shift = self.distance(ahead).chunk(2, -1)
        state = functional.silu(torch.addcmul(shift, self.expand(hidden)[:, :, None], 1 + stretch))
        outputs = self.readout(state).float().split(self.widths, -1)
        free, log_spread, carry, gaps, difficulty, freedom, gain, logits = outputs

        last = slice(-len(ahead), None)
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
        return PatchPrediction(quantiles, LEAST_DIFFICULTY + difficulty[..., 0].clamp(-12, 6).exp() / 2)
