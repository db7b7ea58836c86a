"""What the integrations share: series that come as arrays, and a forecast that never holds NaN."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, TimeloomWarning, listed
from timeloom.forecasters import Forecaster, Prediction
from timeloom.forecasters.frames import check_future, suit, unread_columns, warn_of_unread
from timeloom.forecasters.naive import last_observed
from timeloom.forecasters.running import NoForecastWarning
from timeloom.series import SeriesSet
from timeloom.series.grid import Grid
from timeloom.series.grid.frequency import grid_from
from timeloom.series.options import Reading, ReadOptions


@lru_cache(maxsize=4096)
def place(start: pd.Timestamp, frequency: str) -> tuple[Grid, int]:
    """The grid of a series that starts then, and where. Its steps are numbered if the frequency is odd."""
    try:
        return grid_from(pd.DatetimeIndex([start]).as_unit("us"), frequency, Reading("", ReadOptions()))
    except TimeloomError:
        return Grid(), 0


def forecast_all(
    forecaster: Forecaster, series: SeriesSet, horizon: int, levels: Sequence[float], **options: Any
) -> Prediction:
    """One NaN would abort the whole evaluation, so the last value seen stands in for it, or else zero."""
    method, use_covariates, rows = forecaster.method, options.get("use_covariates"), slice(None)
    warn_of_unread(series, method, unread_columns(series, method, use_covariates))
    if method.columns and set(series.variates) & set(method.columns.variates):
        if (targets := method.columns.targets_in(series)) != series.variates:
            raise TimeloomError(f"The model forecasts only {listed(targets)}. Make those the targets.")
        rows = [method.columns.variates.index(name) for name in targets]  # type: ignore[assignment]
        suited = suit(series, method, use_covariates)
    elif method.columns and method.reads_covariates:
        raise TimeloomError(f"The model was adapted to {listed(method.columns.covariates)}. Use predict_df.")
    else:  # The targets of an adapted model then go by their order.
        suited = (
            series if method.takes_effects and use_covariates is not False else series.without_covariates()
        )
    check_future(suited, method, horizon)
    with warnings.catch_warnings(action="ignore", category=NoForecastWarning):
        point, quantiles = (
            part[:, rows] for part in forecaster.forecast(suited.panel(horizon), horizon, levels, **options)
        )
    failed = np.argwhere(np.isnan(point[..., 0])).tolist()
    for item, variate in failed:
        past = np.append(0, series.items[item].values[variate])
        point[item, variate] = quantiles[item, variate] = last_observed(
            np.where(np.isinf(past), np.nan, past)
        )
    if failed:
        names = listed([series.label(*where) for where in failed])
        message = f"{forecaster.name} gave no forecast for {names}. The last value, or else 0, stands in."
        warnings.warn(message, TimeloomWarning, stacklevel=3)
    return Prediction(point, quantiles)
