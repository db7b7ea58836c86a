"""Walk one forecaster through the windows of a backtest. It is handed each past, and nothing after it."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.evaluation.metrics import ErrorSums, error_sums, seasonal_scale
from timeloom.evaluation.protocols import Plan
from timeloom.evaluation.scores import Detail, Example, Score
from timeloom.forecasters import Forecaster, Prediction
from timeloom.forecasters.forecaster import shortest
from timeloom.forecasters.naive import last_observed
from timeloom.forecasters.quantiles import DECILES
from timeloom.forecasters.running import NoForecastWarning
from timeloom.progress import progress_bar
from timeloom.series.panel import Panel
from timeloom.series.split import mean_and_deviation

MOST_EXAMPLES = 8
_CHUNK_POINTS = 2**17  # Forecast steps held at once.
_ENOUGH_ITEMS = 10  # With this many, whole items are the independent units of the bootstrap.


class Window(NamedTuple):
    item: int
    origin: int
    future: np.ndarray  # (scored variates, horizon)
    deviation: np.ndarray  # (scored variates,)
    scale: np.ndarray  # (scored variates,)


@dataclass(frozen=True)
class Task:
    """Whole series, with the windows to score in them."""

    panel: Panel
    plans: list[Plan]
    scored: list[int]  # The variates that count. The model sees them all.
    horizon: int
    protocol: str
    context_length: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # Of `Forecaster.forecast`.

    @property
    def training(self) -> list[np.ndarray]:
        return [item[:, : plan.training] for item, plan in zip(self.panel.targets, self.plans, strict=True)]

    def windows(self) -> Iterator[Window]:
        for item, (values, plan) in enumerate(zip(self.panel.targets, self.plans, strict=True)):
            scored = values[self.scored].astype(float, copy=False)
            deviation = mean_and_deviation(scored[:, : plan.training], scored)[1][:, 0]
            scales = seasonal_scale(scored, plan.origins, self.panel.season or 1)
            for origin, scale in zip(plan.origins, scales, strict=True):
                yield Window(item, origin, scored[:, origin : origin + self.horizon], deviation, scale)

    @property
    def related_windows(self) -> int:
        counts = [len(plan.origins) for plan in self.plans if plan.origins]
        if len(counts) >= _ENOUGH_ITEMS:
            return max(counts)
        return math.ceil(self.horizon / self.plans[0].origins.step)


def score_forecaster(forecaster: Forecaster, task: Task) -> Score:
    counts = [len(plan.origins) for plan in task.plans]
    size = max(_CHUNK_POINTS // (task.panel.variates * task.horizon), 1)
    windows = task.windows()
    sums, replaced = [], 0
    examples: list[Example] = []
    with progress_bar(sum(counts), forecaster.name, "window") as bar:
        while chunk := list(islice(windows, size)):
            forecast = _forecast(forecaster, chunk, task)
            replaced += _replace_failures(forecast, chunk, task)
            _, _, future, deviation, scale = zip(*chunk, strict=True)
            sums.append(error_sums(np.stack(future), forecast, np.stack(deviation), np.stack(scale)))
            examples += islice(_examples(forecast, chunk, task), MOST_EXAMPLES - len(examples))
            bar.update(len(chunk))
    errors = ErrorSums(*map(np.concatenate, zip(*sums, strict=True)))
    if not errors.points.any():
        raise TimeloomError("No window has both a past and a future with values in it. Try another --split.")
    if replaced:
        message = f"{forecaster.name} gave no forecast {replaced:,} times; the last value was scored instead."
        warnings.warn(message, TimeloomWarning, stacklevel=3)
    return Score(
        model=forecaster.name,
        horizon=task.horizon,
        windows=max(counts),
        mse=_ratio(errors.squared, errors.points),
        mae=_ratio(errors.absolute, errors.points),
        mase=_ratio(errors.scaled, errors.scaled_count),
        crps=2 * _ratio(errors.pinball, errors.magnitude),
        coverage=_ratio(errors.covered, errors.points) if forecaster.has_quantiles else math.nan,
        protocol=task.protocol,
        context=shortest(task.context_length, forecaster.context_length),
        season=task.panel.season or 1,
        detail=Detail(errors, task.related_windows, examples),
    )


def _forecast(forecaster: Forecaster, chunk: list[Window], task: Task) -> Prediction:
    levels = DECILES if forecaster.has_quantiles else ()
    items, origins = np.array([window[:2] for window in chunk]).T
    pasts = task.panel.windows(items, origins, task.context_length)
    with warnings.catch_warnings(action="ignore", category=NoForecastWarning):  # Counted, and said once.
        forecast = forecaster.forecast(pasts, task.horizon, levels, **task.options)
    point = forecast.point[:, task.scored]
    deciles = forecast.quantiles[:, task.scored] if levels else point[..., None].repeat(len(DECILES), -1)
    return Prediction(point, deciles)


def _replace_failures(forecast: Prediction, chunk: list[Window], task: Task) -> int:
    """Put the last value where the model gave NaN: dropping the window would reward it for giving up."""
    replaced = 0
    for row, column in np.argwhere(np.isnan(forecast.point[..., 0])):
        window = chunk[row]
        last = last_observed(task.panel.targets[window.item][task.scored[column], : window.origin])
        forecast.point[row, column] = forecast.quantiles[row, column] = last
        replaced += bool(np.isfinite(last) and np.isfinite(window.future[column]).any())
    return replaced


def _examples(forecast: Prediction, chunk: list[Window], task: Task) -> Iterator[Example]:
    for window, points, deciles in zip(chunk, *forecast, strict=True):
        if window.origin == task.plans[window.item].origins[-1]:
            for variate, point, spread in zip(task.scored, points, deciles, strict=True):
                yield Example(window.item, variate, window.origin, point.copy(), spread.copy())


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> float:
    return float(numerators.sum() / denominators.sum()) if denominators.any() else math.nan
