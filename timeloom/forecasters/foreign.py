"""Other people's models: TimesFM's and TTM's folders, Chronos pipelines, and any object with `predict`."""

from pathlib import Path
from typing import Any

import numpy as np

from timeloom.effects import MAX_COVARIATES
from timeloom.errors import TimeloomError
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import DECILES, interpolate
from timeloom.series.panel import Panel


def published_class(settings: dict[str, Any], folder: Path) -> Any:
    """The class that reads the TimesFM or TTM whose config.json holds `settings`. None for other models."""
    import transformers

    from modeling.foreign.tiny_mixer import PLAIN_SETTINGS, TinyTimeMixerForPrediction

    match settings["model_type"]:
        case "timesfm" if "quantile_horizon_length" in settings:
            raise TimeloomError(
                f"{folder} holds TimesFM 2.5 as the timesfm package stores it. "
                "Give google/timesfm-2.5-200m-transformers, which has the same weights."
            )
        case "timesfm":
            return transformers.TimesFmModelForPrediction
        case "timesfm2_5":
            return transformers.TimesFm2_5ModelForPrediction
        case "tinytimemixer":
            if odd := [key for key, value in PLAIN_SETTINGS.items() if settings.get(key, value) != value]:
                raise TimeloomError(
                    f'{folder} holds a TTM with another "{odd[0]}" than timeloom can run. '
                    "Give the main revision of ibm-granite/granite-timeseries-ttm-r2."
                )
            return TinyTimeMixerForPrediction
    return None


class Predictor(Method):
    """An object with `predict(past, horizon)`, and perhaps `predict_quantiles(past, horizon, levels)`."""

    mixes_variates = True  # It may, so it gets whole items.
    sees_final_gap = True  # It gets the past and the horizon that its user gave.

    def __init__(self, model: Any) -> None:
        self.model = model
        self.name = str(getattr(model, "name", type(model).__name__))
        self.context_length = getattr(model, "context_length", None)
        self.has_quantiles = hasattr(model, "predict_quantiles")

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        shape = (len(batch), batch.variates, request.horizon)
        point = self._checked("predict", self.model.predict(batch.past.copy(), request.horizon), shape)
        if not request.levels:
            return Prediction.point_only(point)
        quantiles = self.model.predict_quantiles(batch.past, request.horizon, list(request.levels))
        return Prediction(point, self._checked("predict_quantiles", quantiles, (*shape, len(request.levels))))

    def _checked(self, method: str, result: Any, shape: tuple[int, ...]) -> np.ndarray:
        array = np.asarray(result.detach().cpu().double() if hasattr(result, "detach") else result, float)
        if array.shape != shape:
            raise TimeloomError(
                f"{self.name}.{method} returned shape {array.shape} where {shape} was expected. "
                "Arrays are (batch, variates, time), and quantiles add a last axis of levels."
            )
        return array


class Chronos(Method):
    """A pipeline of the chronos-forecasting package. The point forecast is the median."""

    def __init__(self, pipeline: Any) -> None:
        from chronos import ChronosBoltPipeline, ChronosPipeline

        self.pipeline = pipeline
        self.name = type(pipeline).__name__
        self.context_length = pipeline.model_context_length
        self.mixes_variates = not isinstance(pipeline, ChronosPipeline | ChronosBoltPipeline)
        self.reads_covariates = self.mixes_variates
        # Cross-learning shares data across a batch, where one backtest window's past is another's future.
        self.options = {"cross_learning": False} if self.mixes_variates else {}
        self.levels = tuple(getattr(pipeline, "quantiles", DECILES))

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        import torch

        inputs = self._as_tensor(batch) if batch.covariates is None else _with_covariates(batch)
        with torch.no_grad():
            each, _ = self.pipeline.predict_quantiles(
                inputs, prediction_length=request.horizon, quantile_levels=list(self.levels), **self.options
            )
        stacked = torch.stack(list(each)).cpu().double().numpy()
        known = np.sort(stacked.reshape(len(batch), batch.variates, request.horizon, -1))
        median = interpolate(known, self.levels, [0.5])[..., 0]
        return Prediction(median, interpolate(known, self.levels, request.levels))

    def embed(self, batch: Panel) -> np.ndarray:
        """The mean of the encoder's last states."""
        import torch

        if not hasattr(self.pipeline, "embed"):
            return super().embed(batch)
        with torch.no_grad():
            states, _ = self.pipeline.embed(self._as_tensor(batch))
        means = torch.stack([each.mean(-2) for each in states])
        return means.cpu().double().numpy().reshape(len(batch), batch.variates, -1)

    def _as_tensor(self, batch: Panel) -> Any:
        import torch

        return torch.from_numpy(batch.past if self.mixes_variates else batch.past[:, 0]).float()


def _with_covariates(batch: Panel) -> list[dict[str, Any]]:
    """Each item in Chronos-2's form, with categories as text. Past the limit, past-only ones are left out."""
    length, items = batch.past.shape[-1], []
    rows = sorted(range(len(batch.names)), key=lambda row: batch.names[row] not in batch.known)[
        :MAX_COVARIATES
    ]
    for target, beside in zip(batch.past, np.asarray(batch.covariates), strict=True):
        beside = np.where(np.isfinite(beside), beside, np.nan)
        columns = {batch.names[row]: beside[row] for row in sorted(rows)}
        columns |= {name: columns[name].astype(str) for name in batch.categories if name in columns}
        past = {name: values[:length] for name, values in columns.items()}
        future = {name: values[length:] for name, values in columns.items() if name in batch.known}
        items.append({"target": target, "past_covariates": past, "future_covariates": future})
    return items
