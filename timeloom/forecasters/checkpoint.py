"""Run one of timeloom's networks."""

from typing import Any

import numpy as np
import torch

from timeloom.errors import TimeloomError
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.contexts import numeric_covariates
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.phases import calendar_inputs
from timeloom.forecasters.quantiles import interpolate
from timeloom.series.panel import Panel


class Checkpoint(Method):
    """A `ForecastModel`, on whatever device it is. It is left in the mode that it was found in."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.name = model.config.model_type
        self.context_length = model.config.context_length
        self.has_quantiles = len(model.config.quantile_levels) > 1
        self.patch_length = _patch_length(model)
        self.columns = Columns.of(model.config)
        self.fits_covariates = not (self.columns and self.columns.covariates)  # Else it has learned them.
        is_asked = self.columns or getattr(model.config, "in_groups", False)  # By how it was adapted.
        self.reads_groups = not is_asked and _has_group_layers(model)
        if not self.reads_groups:
            self.mixes_variates = model.mixes_variates
            self.reads_covariates = not self.fits_covariates or getattr(model, "reads_covariates", False)
        self.known = tuple(getattr(model.config, "known", ()))
        self.trained_on = getattr(model.config, "trained_on", None)
        self.takes_effects = getattr(model, "takes_effects", True)
        self.sees_final_gap = not self.takes_effects  # A saved naive baseline forecasts as the built-in one.
        self.takes_calendar = getattr(model.config, "calendar_effects", True)

    @torch.no_grad()
    def forecast(self, batch: Panel, request: Request) -> Prediction:
        training = [module for module in self.model.modules() if module.training]
        if training:
            self.model.eval()
        device = self.model.device
        past = _tensor(batch.past, device)
        extras = {name: each.to(device) for name, each in calendar_inputs(batch, self.model).items()}
        if self.columns and self.columns.covariates:
            unknown = len(past), len(self.columns.covariates), past.shape[-1] + request.horizon
            beside = np.full(unknown, np.nan) if batch.covariates is None else np.array(batch.covariates)
            extras["covariates"] = _tensor(beside, device)
        elif self.reads(batch):
            extras["covariates"] = _tensor(numeric_covariates(batch), device)
        try:
            forecast = self.model.forecast(past, request.horizon, **extras)
        except ValueError as error:  # How a model refuses an input, such as the wrong number of variates.
            raise TimeloomError(f"{self.name} cannot forecast these series: {error}") from error
        finally:
            for module in training:
                module.training = True
        self.has_mean = getattr(forecast, "mean", None) is not None  # Only a forecast tells.
        point = (forecast.mean if request.mean and self.has_mean else forecast.point).cpu().double().numpy()
        if not request.levels:
            return Prediction.point_only(point)
        quantiles = forecast.quantiles.cpu().double().numpy()
        return Prediction(point, interpolate(quantiles, self.model.config.quantile_levels, request.levels))

    @torch.no_grad()
    def embed(self, batch: Panel) -> np.ndarray:
        """By the Time Tracker, or by the first one inside a wrapper."""
        for network in self.model.modules():
            # By name, since the checkpoint's own code may have built it.
            is_tracker = any(kind.__name__ == "TimeTrackerModel" for kind in type(network).__mro__)
            if is_tracker and hasattr(network, "head"):
                return network.embed(_tensor(batch.past, network.device)).float().cpu().numpy()
        raise TimeloomError(f"{self.name} has no embeddings: only a model that holds a Time Tracker has.")


def _tensor(values: np.ndarray, device: torch.device) -> torch.Tensor:
    """float64, as 1e9 plus small changes only fits float32 once it is normalised. Apple's GPUs lack it."""
    return torch.as_tensor(
        values, dtype=torch.float32 if device.type == "mps" else torch.float64, device=device
    )


def _has_group_layers(model: Any) -> bool:
    """And no graph. That, like a fusor or any other wrapper, is fitted to all of a file's variates."""
    network = model.network if model.config.model_type == "adapted_forecaster" else model
    return bool(getattr(network, "group_layers", None)) and network.graph is None


def _patch_length(model: Any) -> int:
    """A wrapper takes that of what it wraps, or series of every length would make a batch of their own."""
    if model.config.model_type == "adapted_forecaster" and not model.config.variates:
        return _patch_length(model.network)
    if model.config.model_type == "fusor" and not model.config.names_of("object"):
        return max(map(_patch_length, model.networks), default=1)
    return getattr(model.config, "patch_length", 1)
