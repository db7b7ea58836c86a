"""The linear model and seasonal naive in torch, so that a checkpoint can hold them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.base import Forecast, ForecastConfig, ForecastModel
from modeling.layers.direct import GAP_BIAS, DirectConfig, DirectModel, DirectOutput
from modeling.layers.scaling import Scaled


class LinearConfig(DirectConfig):
    model_type = "linear_member"

    def __init__(self, **kwargs: Any) -> None:  # transformers replaces one that is only inherited.
        super().__init__(**kwargs)


class LinearModel(DirectModel):
    config_class = LinearConfig

    def __init__(self, config: LinearConfig) -> None:
        super().__init__(config)
        self.weight = nn.Parameter(torch.zeros(config.context_length, config.prediction_length))
        self.gaps = nn.Parameter(torch.zeros(config.prediction_length, config.quantile_gaps))
        self.post_init()

    @torch.no_grad()
    def set_solution(self, weight: Tensor, error_quantiles: Tensor) -> None:
        """`error_quantiles` (horizon, levels) are in the window's deviations."""
        widths = error_quantiles.diff().clamp(min=1e-9)
        self.weight.copy_(weight)
        self.gaps.copy_(widths + torch.log(-torch.expm1(-widths)) - GAP_BIAS)  # The inverse of softplus.

    def predict_scaled(self, window: Scaled, steps: int) -> DirectOutput:
        return DirectOutput(window.values @ self.weight, self.gaps.expand(*window.present.shape, -1, -1))


class SeasonalNaiveConfig(ForecastConfig):
    model_type = "seasonal_naive_member"

    def __init__(self, seasons: Sequence[int] = (1,), **kwargs: Any) -> None:
        self.seasons = list(seasons)
        super().__init__(**kwargs)


class SeasonalNaiveModel(ForecastModel):
    """Of several seasons, each series repeats the one over which it has changed least."""

    config_class = SeasonalNaiveConfig
    device, dtype = torch.device("cpu"), torch.float32  # It has no weights to tell them by.
    takes_effects = False  # A baseline stays plain: no covariate or holiday reaches its forecast.

    def __init__(self, config: SeasonalNaiveConfig) -> None:
        super().__init__(config)
        self.post_init()

    def forecast(self, past_values: Tensor, prediction_length: int) -> Forecast:
        past = past_values[..., -self.config.context_length :].double()
        past = past.where(past.isfinite(), torch.nan)
        seasons = [season for season in self.config.seasons if season <= past.shape[-1]] or [1]
        changes = torch.stack([_typical_change(past, season) for season in seasons], -1)
        chosen = changes.nan_to_num(torch.inf).argmin(-1, keepdim=True)
        steps = torch.arange(prediction_length, device=past.device)
        repeats = torch.stack([_last_season(past, season)[..., steps % season] for season in seasons], -1)
        point = repeats.take_along_dim(chosen[..., None], -1)[..., 0]

        change = changes.gather(-1, chosen)
        change = change.where(change.isfinite(), _typical_change(past, 1)[..., None].nan_to_num())
        deviation = change * (steps // past.new_tensor(seasons)[chosen] + 1).sqrt()
        normal_scores = torch.special.ndtri(past.new_tensor(self.config.quantile_levels))
        return Forecast(point=point, quantiles=point[..., None] + deviation[..., None] * normal_scores)


def last_observed(values: Tensor) -> Tensor:
    """The last value along the last axis that is not NaN, or NaN if there is none."""
    steps = torch.arange(values.shape[-1], device=values.device)
    return values.gather(-1, (steps * ~values.isnan()).amax(-1, keepdim=True))[..., 0]


def _last_season(past: Tensor, season: int) -> Tensor:
    """A gap takes its value from an earlier season, or else the latest value."""
    whole_seasons = functional.pad(past, (-past.shape[-1] % season, 0), value=torch.nan)
    latest = last_observed(whole_seasons.unflatten(-1, (-1, season)).mT)
    return latest.where(~latest.isnan(), last_observed(past)[..., None])


def _typical_change(past: Tensor, lag: int) -> Tensor:
    return (past[..., lag:] - past[..., :-lag]).detach().square().nanmean(-1).sqrt()
