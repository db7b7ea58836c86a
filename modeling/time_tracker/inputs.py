"""What the model takes from a series before any weight is used, and the tokens that it makes of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.groups import Group
from modeling.time_tracker.patches import Patches, cut_into_patches, describe_locally, describe_patches
from modeling.time_tracker.seasons import FEATURES_PER_PERIOD, Seasons, remember_seasons


class Exogenous(NamedTuple):
    """What a batch holds beside each series: how many targets make a group, and the groups' covariates."""

    variates: int = 1
    covariates: Tensor | None = None

    @classmethod
    def of(
        cls, past_values: Tensor, covariates: Tensor | None, horizon: int, config: TimeTrackerConfig
    ) -> "Exogenous":
        batch, variates, length = past_values.shape
        if covariates is None or (covariates.ndim == 3 and not covariates.shape[1]):
            return cls(variates)
        if not config.group_layers:
            raise ValueError("this model reads no covariates: it has no group_layers.")
        if covariates.ndim != 3 or covariates.shape[::2] != (batch, length + horizon):
            raise ValueError(
                f"covariates must have the shape ({batch}, covariates, {length} + {horizon}), "
                f"not {tuple(covariates.shape)}."
            )
        return cls(variates, covariates)


ALONE = Exogenous()


@dataclass
class Inputs:
    patches: Patches
    seasons: Seasons | None  # Only the patch head has them.
    group: Group | None = None  # None for a lone series.

    @classmethod
    def of(cls, series: Tensor, config: TimeTrackerConfig) -> "Inputs":
        """`series` is (series, time)."""
        with torch.autocast(series.device.type, enabled=False):
            patches = cut_into_patches(series, config.patch_length, config.normalization)
            patches = replace(patches, has_prior=config.head_edition > 1)
            periods = config.seasonal_periods if config.head == "patches" else ()
            return cls(patches, remember_seasons(patches, periods))

    @classmethod
    def in_group(
        cls,
        series: Tensor,
        calendar: Tensor,
        exogenous: Exogenous,
        horizon: int,
        config: TimeTrackerConfig,
        origins: int = 1,
        preferences: Tensor | None = None,
    ) -> "Inputs":
        """With its group, if the model reads one. The last `origins` tokens will forecast."""
        inputs, (variates, covariates) = cls.of(series, config), exogenous
        if not config.group_layers or (variates == 1 and covariates is None):
            return inputs
        with torch.autocast(series.device.type, enabled=False):
            origins = min(origins, inputs.patches.values.shape[1])
            group = Group.of(
                inputs.patches, covariates, variates, horizon, calendar, origins, config, preferences
            )
        return replace(inputs, group=group)


class PatchEmbedding(nn.Module):
    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.is_local = config.head == "steps"
        more = (
            config.patch_length + 1 if self.is_local else FEATURES_PER_PERIOD * len(config.seasonal_periods)
        )
        self.features = 2 * config.patch_length + 3 + more
        self.project = nn.Linear(self.features, config.hidden_size)

    def forward(self, inputs: Inputs, start: int) -> Tensor:
        """The tokens from `start` on, which may count from the end: (series, tokens, width)."""
        # One token more tells the first how its units moved.
        patches = inputs.patches.last(1 - start) if start < 0 else inputs.patches
        parts = describe_patches(patches)
        if self.is_local:
            parts += describe_locally(patches)
        elif inputs.seasons is not None:
            parts.append(inputs.seasons.features)
        features = torch.cat(parts, -1)[:, start:]
        if not self.is_local:  # Periods longer than the series have no features.
            features = functional.pad(features, (0, self.features - features.shape[-1]))
        # Autocast would else leave the whole residual stream in half precision.
        return self.project(features.to(self.project.bias.dtype)).to(self.project.bias.dtype)


def calendar_of(past_values: Tensor, periods: Tensor | None) -> Tensor:
    """`periods` for each variate, (series, 4), and zeros where there are no time stamps."""
    batch, variates, _ = past_values.shape
    if periods is None:
        return torch.zeros(batch * variates, 4, device=past_values.device)
    if not torch.jit.is_tracing() and periods.shape != (batch, 4):
        raise ValueError(f"periods must have the shape ({batch}, 4), not {tuple(periods.shape)}.")
    return periods.float()[:, None].expand(batch, variates, 4).flatten(0, 1)
