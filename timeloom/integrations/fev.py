"""Forecast the windows of a fev task, in the form that it scores."""

import time
import warnings
from typing import Any

import numpy as np
from datasets import Dataset, DatasetDict

from timeloom.errors import TimeloomWarning
from timeloom.forecasters import Forecaster


def predict_task(forecaster: Forecaster, task: Any) -> tuple[list[DatasetDict], float]:
    if covariates := [*task.dynamic_columns, *task.static_columns]:
        message = f"The model does not use covariates, so it ignores {', '.join(covariates)}."
        warnings.warn(message, TimeloomWarning, stacklevel=3)
    predictions, seconds = [], 0.0
    for window in task.iter_windows():
        past, _ = window.get_input_data()
        # Read from Arrow, since the NumPy format of datasets rounds to float32.
        columns = [past.with_format("arrow")[:][name].to_numpy() for name in task.target_columns]
        context = [np.stack(variates) for variates in zip(*columns, strict=True)]

        started = time.perf_counter()
        point, quantiles = forecaster.forecast(
            context, task.horizon, task.quantile_levels, season=task.seasonality
        )
        seconds += time.perf_counter() - started

        outputs = {"predictions": point}
        outputs |= {str(level): quantiles[..., index] for index, level in enumerate(task.quantile_levels)}
        by_target = {
            name: Dataset.from_dict({key: values[:, variate] for key, values in outputs.items()})
            for variate, name in enumerate(task.target_columns)
        }
        predictions.append(DatasetDict(by_target))
    return predictions, seconds
