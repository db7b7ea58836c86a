"""Hold each point against the forecast from the points before it."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, collect_warnings
from timeloom.forecasters import Forecaster
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.options import ForecastOptions
from timeloom.progress import progress_bar
from timeloom.series import SeriesSet

logger = logging.getLogger(__name__)

THRESHOLD = 2.9
MOST_FORECASTS = 8192  # Past this, each forecast serves several points.
LONGEST_STRIDE = 48
LEAST_PAST = 8
_CONTEXT = 1024
_CHUNK = 512
_DECILE = 1.2816
_TRIMMED_DEVIATION = 0.9546  # Of a normal variable, within 2.5 deviations.


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Each list has an array (variates, time) for each item, with NaN where a point was not judged."""

    series: SeriesSet
    rows: list[int]  # The variates that were asked for.
    expected: list[np.ndarray]
    deviations: list[np.ndarray]
    scores: list[np.ndarray]
    threshold: float

    def flagged(self, item: int) -> np.ndarray:
        return np.abs(self.scores[item]) > self.threshold

    def to_frame(self) -> pd.DataFrame:
        series, rows = self.series, []
        for number, item in enumerate(series.items):
            places = [place for place in np.argwhere(self.flagged(number)).tolist() if place[0] in self.rows]
            stamps = item.timestamps if places else ()
            for row, step in places:
                figures = (
                    each[row, step] for each in (item.values, self.expected[number], self.scores[number])
                )
                rows.append(
                    (*item.key[: len(series.id_columns)], stamps[step], series.variates[row], *figures)
                )
        names = [*series.id_columns, series.timestamp_column, "target_name", "value", "expected", "score"]
        if clashes := [name for name in names[:-4] if name in names[-4:]]:
            raise TimeloomError(f'{series.name}: the result has its own column "{clashes[0]}". Rename yours.')
        return pd.DataFrame(rows, columns=names)


def find_anomalies(
    series: SeriesSet,
    forecaster: Forecaster,
    threshold: float = THRESHOLD,
    stride: int | None = None,
    **options: Any,
) -> Anomalies:
    """A covariate's value at a point is known, so every one counts. `options` are those of a forecast."""
    if not 0 < threshold < math.inf:
        raise TimeloomError(f"--threshold must be a number of deviations above 0, not {threshold:g}.")
    if stride is not None and stride < 1:
        raise TimeloomError(f"--stride must be 1 or more, not {stride}.")
    checked, series = ForecastOptions.of(**options), replace(series, known_covariates=series.covariates)
    _, series, targets, _ = prepare_series(series, forecaster.method, 0, checked)
    if all(item.length <= LEAST_PAST for item in series.items):
        raise TimeloomError(f"{series.name} is too short: a point needs {LEAST_PAST} before it to be judged.")
    if stride is None:
        points = sum(item.values.size for item in series.items)
        if (stride := min(-(-points // MOST_FORECASTS), LONGEST_STRIDE)) > 1:
            logger.info("Each forecast serves the next %d points. --stride 1 is keener, and slower.", stride)

    def judged(pasts: SeriesSet) -> Anomalies:
        expected, widths = _forecast_each(pasts, forecaster, stride, options)
        errors = [item.values - each for item, each in zip(series.items, expected, strict=True)]
        deviations = [np.stack(list(map(_deviations, *pair))) for pair in zip(errors, widths, strict=True)]
        scores = [error / deviation for error, deviation in zip(errors, deviations, strict=True)]
        rows = [series.variates.index(name) for name in targets]
        return Anomalies(series, rows, expected, deviations, scores, threshold)

    # A spike throws the forecasts after it, so what the first pass flags is hidden from the second.
    first = judged(series)
    hidden = [np.abs(each) > threshold + 0.5 for each in first.scores]
    if not any(each.any() for each in hidden):
        return first
    items = [
        replace(i, values=np.where(h, np.nan, i.values)) for i, h in zip(series.items, hidden, strict=True)
    ]
    with collect_warnings():  # The first pass has said it.
        return judged(replace(series, items=items))


def _forecast_each(
    series: SeriesSet, forecaster: Forecaster, stride: int, options: dict[str, Any]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each point's median, and the deviation that its 80% interval implies."""
    panel, places = series.panel(stride), []
    for number, item in enumerate(series.items):
        first = max(LEAST_PAST, min(2 * series.season, item.length // 4))
        places += [(number, origin) for origin in range(first, item.length, stride)]
    blank = [np.full((len(item.values), item.length + stride), np.nan) for item in series.items]
    medians, widths = blank, [each.copy() for each in blank]
    levels = (0.1, 0.9) if forecaster.has_quantiles else ()
    with progress_bar(len(places), "anomalies", "forecast") as bar:
        for start in range(0, len(places), _CHUNK):
            items, origins = np.array(chunk := places[start : start + _CHUNK]).T
            pasts = panel.windows(items, origins, max(_CONTEXT, 4 * series.season))
            # A young past has too little of most covariates, which says nothing of the file.
            with collect_warnings():
                point, quantiles = forecaster.forecast(pasts, stride, levels, **options)
            width = np.ptp(quantiles, -1) / (2 * _DECILE) if levels else np.ones_like(point)
            for (number, origin), own, wide in zip(chunk, point, width, strict=True):
                medians[number][:, origin : origin + stride], widths[number][:, origin : origin + stride] = (
                    own,
                    wide,
                )
            bar.update(len(chunk))
    return [each[:, :-stride] for each in medians], [each[:, :-stride] for each in widths]


def _deviations(errors: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The usual error at each point of one series: the intervals' width, as far as the errors bear it out."""
    seen = np.isfinite(errors)
    if not seen.any():
        return np.full_like(errors, np.nan)
    sizes = np.abs(errors[seen])
    floor = max(0.1 * float(np.mean(sizes.clip(max=np.quantile(sizes, 0.98)))), 1e-6 * sizes.max(), 1e-300)
    widths = np.maximum(widths, floor)
    widths /= np.median(widths[seen])

    def fitted(power: float) -> tuple[float, np.ndarray]:
        shape = widths**power
        scores = sizes / shape[seen]
        # Where errors are mostly zero, as in sparse counts, the rest must not all look odd.
        least = max(*(np.quantile(scores, [0.9, 0.95]) / [2, 2.4]).tolist(), floor)
        scale = max(float(np.median(scores)) / 0.6745, least)
        for _ in range(3):
            scale = max(
                float(np.sqrt(np.mean(scores[scores <= 2.5 * scale] ** 2))) / _TRIMMED_DEVIATION, least
            )
        misfit = np.log(scale * shape[seen]) + (scores / scale).clip(max=3) ** 2 / 2
        return float(misfit.sum()), scale * shape

    return min(map(fitted, (0.0, 0.5, 1.0)), key=lambda pair: pair[0])[1]
