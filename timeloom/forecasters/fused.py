"""Let a fused checkpoint call the members that it cannot hold: statistical models and other people's."""

import warnings
from typing import Any

import torch
from torch import Tensor

from modeling.base import DECILES, Forecast
from modeling.fusor.members import Predict
from modeling.fusor.model import FusorModel
from timeloom.errors import TimeloomError
from timeloom.forecasters.forecaster import Forecaster
from timeloom.forecasters.method import Method
from timeloom.forecasters.running import NoForecastWarning

BUILT_IN_MEMBERS = ("ets", "theta")


def as_predict(forecaster: Forecaster, quantiles: bool = True) -> Predict:
    levels = DECILES if quantiles and forecaster.has_quantiles else ()

    def predict(past_values: Tensor, prediction_length: int) -> Forecast:
        with warnings.catch_warnings(action="ignore", category=NoForecastWarning):  # The fusor says it.
            point, deciles = forecaster.forecast(past_values, prediction_length, levels)
        return Forecast(
            point=torch.from_numpy(point), quantiles=torch.from_numpy(deciles) if levels else None
        )

    return predict


def method_of(forecaster: Forecaster) -> Method:
    return forecaster._method


def attach_built_ins(model: Any) -> None:
    """Give a fusor its statistical members. Any other model is left as it is."""
    if not isinstance(model, FusorModel):
        return
    for name in model.config.names_of("built-in"):
        entry = model.config.members[name]
        if entry.get("model") not in BUILT_IN_MEMBERS:
            raise TimeloomError(f'The member "{name}" is a model that this timeloom lacks. Upgrade timeloom.')
        forecaster = Forecaster.from_pretrained(
            entry["model"], season=entry.get("season"), context_length=entry.get("context_length")
        )
        model.attach({name: as_predict(forecaster)})
