"""Let a fused checkpoint call the members that it cannot hold: statistical models and other people's."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from modeling.base import DECILES, Forecast
from modeling.fusor.model import FusorModel
from timeloom.errors import TimeloomError
from timeloom.forecasters.method import Method, Request
from timeloom.forecasters.running import NoForecastWarning, run_method
from timeloom.forecasters.statistical import STATISTICAL, Statistical
from timeloom.series.panel import Panel


@dataclass(frozen=True)
class MethodMember:
    method: Method
    season: int | None
    context_length: int | None
    quantiles: bool = True
    reads_periods = True

    def __call__(
        self, past_values: Tensor, prediction_length: int, periods: Tensor | None = None
    ) -> Forecast:
        levels = DECILES if self.quantiles and self.method.has_quantiles else ()
        panel = Panel.of(past_values.detach().cpu().double().numpy())
        if periods is not None:
            panel = replace(panel, periods=periods.cpu().numpy())
        request = Request(prediction_length, levels, self.season)
        with warnings.catch_warnings(action="ignore", category=NoForecastWarning):  # The fusor says it.
            point, deciles = run_method(self.method, panel, request, self.context_length)
        return Forecast(torch.from_numpy(point), torch.from_numpy(deciles) if levels else None)


def attach_built_ins(model: Any) -> None:
    """Give a fusor its statistical members. Any other model is left as it is."""
    if not isinstance(model, FusorModel):
        return
    for name in model.config.names_of("built-in"):
        entry = model.config.members[name]
        if entry.get("model") not in STATISTICAL:
            raise TimeloomError(f'The member "{name}" is a model that this timeloom lacks. Upgrade timeloom.')
        method = Statistical(entry["model"])
        model.attach({name: MethodMember(method, entry.get("season"), entry.get("context_length"))})
