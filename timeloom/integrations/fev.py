"""Forecast the windows of a fev task, in the form that it scores."""

import time
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from datasets import Dataset, DatasetDict

from timeloom.errors import listed, warn
from timeloom.forecasters import Forecaster
from timeloom.integrations.items import forecast_all, place
from timeloom.series import Series, SeriesSet


def predict_task(forecaster: Forecaster, task: Any, **options: Any) -> tuple[list[DatasetDict], float]:
    if task.static_columns:
        warn(f"Static columns have no effect on a forecast, so it ignores {listed(task.static_columns)}.")
    predictions, seconds = [], 0.0
    for window in task.iter_windows():
        # Read from Arrow, since the NumPy format of datasets rounds to float32.
        past, future = (part.with_format("arrow")[:] for part in window.get_input_data())
        started = time.perf_counter()
        series = _as_series(task, past, future)
        point, quantiles = forecast_all(forecaster, series, task.horizon, task.quantile_levels, **options)
        seconds += time.perf_counter() - started

        outputs = {"predictions": point}
        outputs |= {str(level): quantiles[..., index] for index, level in enumerate(task.quantile_levels)}
        by_target = {
            name: Dataset.from_dict({key: values[:, variate] for key, values in outputs.items()})
            for variate, name in enumerate(task.target_columns)
        }
        predictions.append(DatasetDict(by_target))
    return predictions, seconds


def _as_series(task: Any, past: pa.Table, future: pa.Table) -> SeriesSet:
    known, covariates = task.known_dynamic_columns, (*task.known_dynamic_columns, *task.past_dynamic_columns)
    stamps = past[task.timestamp_column].combine_chunks()
    lengths = stamps.value_lengths().to_numpy()
    ends, ahead = lengths.cumsum(), np.full((len(covariates), len(past), task.horizon), np.nan)
    rows, categories = [], {}
    for name in (*task.target_columns, *covariates):
        tables = (past, future) if name in known else (past,)
        cells = pd.concat([table[name].combine_chunks().flatten().to_pandas() for table in tables])
        if cells.dtype.kind not in "biuf" and cells.notna().any():
            codes, labels = pd.factorize(cells, sort=True)
            cells, categories[name] = pd.Series(codes).where(codes >= 0), tuple(map(str, labels))
        values = cells.to_numpy(float, na_value=np.nan)
        rows.append(values[: ends[-1]])
        if name in known:
            ahead[covariates.index(name)] = values[ends[-1] :].reshape(len(past), -1)

    count, items = len(task.target_columns), []
    firsts = stamps.flatten().take(ends - lengths).to_pandas()
    keys, blocks = past[task.id_column].to_pylist(), np.split(np.stack(rows), ends[:-1], 1)
    for number, (key, block) in enumerate(zip(keys, blocks, strict=True)):
        beside = (block[count:], ahead[:, number]) if covariates else ()
        items.append(Series(block[:count], (key,), *place(firsts[number], task.freq), *beside))
    return SeriesSet(
        items,
        tuple(task.target_columns),
        task.seasonality,
        "the task",
        covariates=covariates,
        categories=categories,
        known_covariates=tuple(known),
    )
