"""A forecaster as a GluonTS predictor."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from gluonts.dataset.util import forecast_start
from gluonts.itertools import batcher
from gluonts.model import Predictor, QuantileForecast
from gluonts.time_feature import get_seasonality

from timeloom.errors import TimeloomWarning
from timeloom.forecasters import Forecaster
from timeloom.forecasters.quantiles import check_levels

_ENTRIES_AT_ONCE = 1024


class GluonTSPredictor(Predictor):
    """Yields a `QuantileForecast` for each entry, whose "mean" is the point forecast."""

    def __init__(self, forecaster: Forecaster, prediction_length: int, levels: Sequence[float]) -> None:
        super().__init__(prediction_length)
        self.forecaster = forecaster
        self.levels = check_levels(levels)

    def predict(self, dataset: Iterable[dict[str, Any]], **kwargs: Any) -> Iterator[QuantileForecast]:
        keys = ["mean", *map(str, self.levels)]
        for entries in batcher(dataset, _ENTRIES_AT_ONCE):
            if covariates := [field for field in entries[0] if "feat_" in field]:
                message = f"The model does not use covariates, so it ignores {', '.join(covariates)}."
                warnings.warn(message, TimeloomWarning, stacklevel=2)
            point, quantiles = self.forecaster.forecast(
                [entry["target"] for entry in entries],
                self.prediction_length,
                self.levels,
                season=get_seasonality(entries[0]["start"].freqstr),
            )
            for entry, values in zip(entries, np.concatenate([point[..., None], quantiles], -1), strict=True):
                # GluonTS wants (keys, time), and a last axis of variates only where the target has one.
                arrays = values.T if np.ndim(entry["target"]) == 2 else values[0].T
                yield QuantileForecast(arrays, forecast_start(entry), keys, item_id=entry.get("item_id"))
