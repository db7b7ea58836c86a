"""What the integrations share: series that come as arrays, and a forecast that never holds NaN."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, collect_warnings, listed, warn
from timeloom.forecasters import Forecaster, Prediction
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.naive import last_observed
from timeloom.forecasters.options import ForecastOptions
from timeloom.forecasters.planning import Planning
from timeloom.forecasters.running import NoForecastWarning
from timeloom.series import SeriesSet
from timeloom.series.grid.calendars import Grid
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
    method, named = forecaster.method, series
    own = method.columns.variates if method.columns else ()
    if len(own) == len(series.variates) and not set(own) & set(series.variates):
        named = replace(series, variates=own)  # The targets of an adapted model then go by their order.
    if (checked := ForecastOptions.of(**options)).totals is not None:
        raise TimeloomError("This library takes one forecast for each series. For totals, use predict_df.")
    prepared = prepare_series(named, method, horizon, checked)
    if prepared.targets != named.variates:
        raise TimeloomError(f"The model forecasts only {listed(prepared.targets)}. Make those the targets.")
    with collect_warnings(NoForecastWarning):
        planning = Planning(checked.point, checked.cumulative)
        result = forecaster.forecast_panel(prepared.panel, horizon, levels, planning=planning)
    point, quantiles = result.point[:, prepared.rows], result.quantiles[:, prepared.rows]
    failed = np.argwhere(np.isnan(point[..., 0])).tolist()
    for item, variate in failed:
        past = np.append(0, series.items[item].values[variate])
        point[item, variate] = quantiles[item, variate] = last_observed(
            np.where(np.isinf(past), np.nan, past)
        )
    if failed:
        names = listed([series.label(*where) for where in failed])
        warn(f"{forecaster.name} gave no forecast for {names}. The last value, or else 0, stands in.")
    return Prediction(point, quantiles)
