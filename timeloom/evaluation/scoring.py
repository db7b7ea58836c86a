"""The one scorer: it walks a forecaster through a task's windows, and hands it each past and no more."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from timeloom.errors import collect_warnings, warn
from timeloom.evaluation.metrics import (
    ErrorSums,
    Truth,
    error_sums,
    is_rounding,
    seasonal_scale,
    sums_between,
    training_deviation,
)
from timeloom.evaluation.scores import Detail, Example, Score
from timeloom.evaluation.tasks import Task
from timeloom.forecasters import Forecaster, Prediction
from timeloom.forecasters.folders import BASELINES
from timeloom.forecasters.forecaster import shortest
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.naive import Naive, SeasonalNaive, last_observed
from timeloom.forecasters.quantiles import DECILES
from timeloom.forecasters.running import NoForecastWarning
from timeloom.progress import progress_bar
from timeloom.series.panel import Panel

MOST_EXAMPLES = 8
_CHUNK_POINTS = 2**17  # Forecast steps held at once.
_ENOUGH_ITEMS = 10  # With this many, whole items are the independent units of the bootstrap.


def score_task(task: Task, forecaster: Forecaster) -> Score:
    """The task must have a window."""
    panel, rows = _prepare(task, forecaster)
    counts = [len(cuts.origins) for cuts in task.cuts]
    size = max(_CHUNK_POINTS // (panel.variates * task.horizon), 1)
    windows, sums, replaced = _windows(task), [], 0
    by_series: list[np.ndarray] = []
    examples: list[Example] = []
    with progress_bar(sum(counts), forecaster.name, "window") as bar:
        while chunk := list(islice(windows, size)):
            items, origins, *parts = map(np.array, zip(*chunk, strict=True))
            truth, pasts = Truth(*parts), panel.windows(items, origins, task.protocol.longest_past)
            forecast = _forecast(forecaster, pasts, rows, task)
            replaced += _replace_failures(forecast, truth, pasts, rows)
            errors = error_sums(truth, forecast)
            sums.append(ErrorSums(*(field.sum(axis=1) for field in errors)))
            by_series = by_series or [np.zeros((len(counts), *field.shape[1:])) for field in errors]
            for total, field in zip(by_series, errors, strict=True):
                np.add.at(total, items, field)
            examples += islice(_examples(forecast, items, origins, task), MOST_EXAMPLES - len(examples))
            bar.update(len(chunk))
    if replaced:
        warn(f"{forecaster.name} gave no forecast {replaced:,} times; the last value was scored instead.")
    errors = ErrorSums.joined(sums)
    figures = errors.figures()
    return Score(
        model=forecaster.name,
        horizon=task.horizon,
        windows=max(counts),
        **{name: figures[name] for name in ("mse", "mae", "mase", "crps")},
        coverage=figures["coverage"] if forecaster.has_quantiles else math.nan,
        protocol=task.protocol.name,
        context=shortest(task.context_length, forecaster.context_length),
        season=task.season or task.series.season,
        detail=Detail(errors, ErrorSums(*by_series), _related_windows(task), examples),
    )


def _prepare(task: Task, forecaster: Forecaster) -> tuple[Panel, list[int]]:
    """The whole series as the model takes them, and where the scored variates are among its own."""
    with collect_warnings():  # What a model does not read is said once, of all the models.
        panel, series, *_ = prepare_series(task.series, forecaster.method, 0, task.options)
    if panel.bounds == "auto" and isinstance(forecaster.method, SeasonalNaive | Naive | Linear):
        panel = replace(panel, bounds=None)  # Published scores are relative to these, without bounds.
    if task.season and forecaster.method.name in BASELINES:  # Any other has the time stamps to go by.
        panel = replace(panel, season=task.season)
    return panel, positions(task.variates, series.variates)


def _windows(task: Task) -> Iterator[tuple]:
    """Each window's item and origin, and then its fields of `Truth`."""
    rows, season = positions(task.variates, task.series.variates), task.season or task.series.season
    for number, (item, (training, origins)) in enumerate(zip(task.series.items, task.cuts, strict=True)):
        values = item.values[rows].astype(float, copy=False)
        deviation = training_deviation(values, training)
        starts = (origins - (task.protocol.longest_past or item.length)).clip(0)
        scales = seasonal_scale(values, starts, origins, season)
        lacking = (origins - starts <= season)[:, None] if task.protocol.needs_scale else np.isnan(scales)
        if lacking.any():
            scales = np.where(lacking, seasonal_scale(values, starts, origins, 1), scales)
        scales[is_rounding(scales, values, starts, origins, task.horizon)] = 0
        never_negative = sums_between(values < 0, starts, origins) == 0
        for origin, scale, floor in zip(origins.tolist(), scales, never_negative, strict=True):
            future = values[:, origin : origin + task.horizon]
            if task.protocol.needs_scale:
                future = np.where(scale[:, None] > 0, future, np.nan)
            yield number, origin, future, deviation, scale, floor


def _forecast(forecaster: Forecaster, pasts: Panel, rows: list[int], task: Task) -> Prediction:
    levels = DECILES if forecaster.has_quantiles else ()
    offered = pasts.windows(slice(None), pasts.lengths, task.context_length)
    with collect_warnings(NoForecastWarning):  # Counted, and said once.
        forecast = forecaster.forecast_panel(offered, task.horizon, levels)
    point = forecast.point[:, rows]
    return Prediction(
        point, forecast.quantiles[:, rows] if levels else point[..., None].repeat(len(DECILES), -1)
    )


def _replace_failures(forecast: Prediction, truth: Truth, pasts: Panel, rows: list[int]) -> int:
    """Put the last value where the model gave NaN: dropping the window would reward it for giving up."""
    replaced = 0
    for window, column in np.argwhere(np.isnan(forecast.point[..., 0])):
        last = last_observed(pasts[[window]].each_past()[0][rows[column]])
        forecast.point[window, column] = forecast.quantiles[window, column] = last
        replaced += bool(np.isfinite(last) and np.isfinite(truth.future[window, column]).any())
    return replaced


def _examples(forecast: Prediction, items: np.ndarray, origins: np.ndarray, task: Task) -> Iterator[Example]:
    variates = positions(task.variates, task.series.variates)
    for item, origin, points, deciles in zip(items.tolist(), origins.tolist(), *forecast, strict=True):
        if origin == task.cuts[item].origins[-1]:
            for variate, point, spread in zip(variates, points, deciles, strict=True):
                yield Example(item, variate, origin, point.copy(), spread.copy())


def _related_windows(task: Task) -> int:
    """How many windows in a row cannot be taken as independent."""
    origins = [cuts.origins for cuts in task.cuts if len(cuts.origins)]
    longest = max(origins, key=len)
    if len(origins) >= _ENOUGH_ITEMS:
        return len(longest)
    return math.ceil(task.horizon / np.diff(longest).min(initial=task.horizon))


def positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    rows = {name: row for row, name in enumerate(among)}
    return [rows[name] for name in names]
