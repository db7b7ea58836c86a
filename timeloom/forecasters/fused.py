"""Let a fused checkpoint call the members that it cannot hold: statistical models and other people's."""

import warnings
from typing import Any

import torch
from torch import Tensor

from modeling.base import DECILES, Forecast
from modeling.fusor.members import Predict
from modeling.fusor.model import FusorModel
from timeloom.errors import TimeloomError
from timeloom.forecasters.method import Method, Request
from timeloom.forecasters.running import NoForecastWarning, run_method
from timeloom.forecasters.statistical import STATISTICAL, Statistical
from timeloom.series.panel import Panel


def as_predict(method: Method, season: int | None, limit: int | None, quantiles: bool = True) -> Predict:
    levels = DECILES if quantiles and method.has_quantiles else ()

    def predict(past_values: Tensor, prediction_length: int) -> Forecast:
        with warnings.catch_warnings(action="ignore", category=NoForecastWarning):  # The fusor says it.
            panel = Panel.of(past_values.detach().cpu().double().numpy())
            point, deciles = run_method(method, panel, Request(prediction_length, levels, season), limit)
        return Forecast(
            point=torch.from_numpy(point), quantiles=torch.from_numpy(deciles) if levels else None
        )

    return predict


def attach_built_ins(model: Any) -> None:
    """Give a fusor its statistical members. Any other model is left as it is."""
    if not isinstance(model, FusorModel):
        return
    for name in model.config.names_of("built-in"):
        entry = model.config.members[name]
        if entry.get("model") not in STATISTICAL:
            raise TimeloomError(f'The member "{name}" is a model that this timeloom lacks. Upgrade timeloom.')
        method = Statistical(entry["model"])
        model.attach({name: as_predict(method, entry.get("season"), entry.get("context_length"))})
