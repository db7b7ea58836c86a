"""The one scorer: it walks a forecaster through a task's windows, and hands it each past and no more."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from timeloom.errors import collect_warnings, warn
from timeloom.evaluation.metrics import (
    ErrorSums,
    Truth,
    error_sums,
    is_rounding,
    ratio,
    seasonal_scale,
    sums_between,
    training_deviation,
)
from timeloom.evaluation.saved_forecasts import SavedForecast
from timeloom.evaluation.scores import Detail, Example, Forecasts, Score
from timeloom.evaluation.tasks import Task
from timeloom.forecasters import Forecaster, Prediction
from timeloom.forecasters.folders import BASELINES
from timeloom.forecasters.forecaster import shortest
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.naive import Naive, SeasonalNaive, last_observed
from timeloom.forecasters.planning import Planning
from timeloom.forecasters.quantiles import DECILES
from timeloom.forecasters.running import NoForecastWarning
from timeloom.progress import progress_bar
from timeloom.series.panel import Panel

MOST_EXAMPLES = 8
_CHUNK_POINTS = 2**17  # Forecast steps held at once.


def score_task(task: Task, model: Forecaster | SavedForecast, keep_forecasts: bool = False) -> Score:
    """The task must have a window. Unless all forecasts are kept, only those that a report draws are."""
    if isinstance(model, Forecaster):
        panel, rows = _prepare(task, model)
    else:
        model, panel, rows = model.of(task.series), task.series.panel(), task.rows
    counts = [len(cuts.origins) for cuts in task.cuts]
    size = max(_CHUNK_POINTS // (panel.variates * task.horizon), 1)
    windows, replaced = _windows(task), 0
    tally = _Tally(task, keep_forecasts)
    with progress_bar(sum(counts), model.name, "window") as bar:
        while chunk := list(islice(windows, size)):
            items, origins, *parts = map(np.array, zip(*chunk, strict=True))
            truth, pasts = Truth(*parts), panel.windows(items, origins, task.protocol.longest_past)
            forecast = Prediction(*(part[:, rows] for part in _forecast(model, pasts, task)))
            replaced += _replace_failures(forecast, truth, pasts, rows)
            tally.add(Forecasts(items, origins, *forecast), error_sums(truth, forecast))
            bar.update(len(chunk))
    if replaced:
        warn(f"{model.name} gave no forecast {replaced:,} times; the last value was scored instead.")
    detail = tally.detail()
    figures, below = detail.errors.figures(), detail.errors.below.T[len(DECILES) :]
    return Score(
        model=model.name,
        horizon=task.horizon,
        windows=max(counts),
        **{
            name: figures[name]
            for name in ("mse", "mae", "mase", "crps", "wape", "bias", "actual", "forecast")
        },
        coverage=figures["coverage"] if model.has_quantiles else math.nan,
        below={
            level: ratio(each, detail.errors.points)
            for level, each in zip(task.quantile_levels, below, strict=True)
        },
        level=task.level,
        protocol=task.protocol.name,
        context=shortest(task.context_length, model.context_length),
        season=task.season or task.series.season,
        detail=detail,
    )


class _Tally:
    """Gathers a score's detail in memory that does not grow with the overlap of the windows."""

    def __init__(self, task: Task, keep_forecasts: bool) -> None:
        self.task, self.keep_forecasts = task, keep_forecasts
        self.by_window: list[ErrorSums] = []
        self.by_series: list[np.ndarray] = []
        self.kept: list[Forecasts] = []
        self.examples: list[Example] = []
        self.last = np.array([cuts.origins.max(initial=-1) for cuts in task.cuts])
        sizes = [
            np.nansum(np.abs(item.values[task.rows, last : last + task.horizon]), axis=1) - (last < 0)
            for item, last in zip(task.series.items, self.last, strict=True)
        ]
        self.is_example = np.zeros(np.shape(sizes), bool)
        self.is_example.flat[np.argsort(-np.ravel(sizes), kind="stable")[:MOST_EXAMPLES]] = True

    def add(self, forecasts: Forecasts, errors: ErrorSums) -> None:
        items, origins, point, quantiles = forecasts
        self.by_window.append(ErrorSums(*(field.sum(axis=1) for field in errors)))
        self.by_series = self.by_series or [np.zeros((len(self.last), *field.shape[1:])) for field in errors]
        for total, field in zip(self.by_series, errors, strict=True):
            np.add.at(total, items, field)
        before_last = self.last[items] - origins
        for window, column in np.argwhere(self.is_example[items] & (before_last == 0)[:, None]):
            own = point[window, column].copy(), quantiles[window, column, :, : len(DECILES)].copy()
            self.examples.append(
                Example(int(items[window]), self.task.rows[column], int(origins[window]), *own)
            )
        if not self.keep_forecasts:
            tiled = before_last % self.task.horizon == 0
            forecasts = Forecasts(items[tiled], origins[tiled], point[tiled], quantiles[..., :0][tiled])
        self.kept.append(forecasts)

    def detail(self) -> Detail:
        forecasts = Forecasts(*map(np.concatenate, zip(*self.kept, strict=True)))
        errors = ErrorSums.joined(self.by_window), ErrorSums(*self.by_series)
        return Detail(self.task, *errors, self.examples, forecasts)


def _prepare(task: Task, forecaster: Forecaster) -> tuple[Panel, list[int]]:
    """The whole series as the model takes them, and where the scored variates are among its own."""
    with collect_warnings():  # What a model does not read is said once, of all the models.
        panel, series, *_ = prepare_series(task.series, forecaster.method, 0, task.options)
    if panel.bounds == "auto" and isinstance(forecaster.method, SeasonalNaive | Naive | Linear):
        panel = replace(panel, bounds=None)  # Published scores are relative to these, without bounds.
    if task.season and forecaster.method.name in BASELINES:  # Any other has the time stamps to go by.
        panel = replace(panel, season=task.season)
    return panel, replace(task, series=series, scored=task.variates).rows


def _windows(task: Task) -> Iterator[tuple]:
    """Each window's item and origin, and then its fields of `Truth`."""
    rows, season = task.rows, task.season or task.series.season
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


def _forecast(model: Forecaster | SavedForecast, pasts: Panel, task: Task) -> Prediction:
    if not isinstance(model, Forecaster):
        return model.look_up(pasts.number, pasts.origin, task.horizon, task.levels)
    levels = task.levels if model.has_quantiles else ()
    offered = pasts.windows(slice(None), pasts.lengths, task.context_length)
    with collect_warnings(NoForecastWarning):  # Counted, and said once.
        point, quantiles, *_ = model.forecast_panel(
            offered, task.horizon, levels, planning=Planning(task.options.point)
        )
    return Prediction(point, quantiles if levels else point[..., None].repeat(len(task.levels), axis=-1))


def _replace_failures(forecast: Prediction, truth: Truth, pasts: Panel, rows: list[int]) -> int:
    """Put the last value where the model gave NaN: dropping the window would reward it for giving up."""
    failed, replaced = np.isnan(forecast.point) & np.isfinite(truth.future), 0
    for window, column in np.argwhere(failed.any(axis=-1)):
        steps, last = (window, column, failed[window, column]), last_observed(pasts[[window]].each_past()[0])
        forecast.point[steps] = forecast.quantiles[steps] = last[rows[column]]
        replaced += bool(np.isfinite(last[rows[column]]))
    return replaced
