"""Hold each point against the forecast from the points before it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, collect_warnings, listed, note_logger
from timeloom.evaluation.usual_errors import usual_errors
from timeloom.forecasters import Forecaster
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.options import ForecastOptions
from timeloom.progress import progress_bar
from timeloom.series import SeriesSet
from timeloom.series.panel import Panel

logger = note_logger(__name__)

THRESHOLD = 2.9
MOST_FORECASTS = 8192  # Past this, each forecast serves several points.
LONGEST_STRIDE = 48
LEAST_PAST = 8
_CONTEXT = 1024
_CHUNK = 512
_DECILE = 1.2816
_MOST_PASSES = 4
_ITEMS_EXAMINED = 32


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Each list has an array (variates, time) for each item, with NaN where a point was not judged."""

    series: SeriesSet
    rows: list[int]  # The variates that were asked for.
    expected: list[np.ndarray]
    deviations: list[np.ndarray]
    threshold: float

    def scores(self, item: int) -> np.ndarray:
        return (self.series.items[item].values - self.expected[item]) / self.deviations[item]

    def flagged(self, item: int) -> np.ndarray:
        return np.abs(self.scores(item)) > self.threshold

    def to_frame(self) -> pd.DataFrame:
        series, rows = self.series, []
        for number, item in enumerate(series.items):
            places = [place for place in np.argwhere(self.flagged(number)).tolist() if place[0] in self.rows]
            stamps, key = item.timestamps if places else (), item.key[: len(series.id_columns)]
            figures = np.stack([item.values, self.expected[number], self.scores(number)], axis=-1)
            rows += [(*key, stamps[step], series.variates[row], *figures[row, step]) for row, step in places]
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
    checked = ForecastOptions.of(**options)
    if checked.effects == "usual" and not (forecaster.columns and forecaster.columns.covariates):
        series = _without_copies(series)
    series = replace(series, known_covariates=series.covariates)
    _, series, targets, _ = prepare_series(series, forecaster.method, 0, checked)
    if all(item.length <= LEAST_PAST for item in series.items):
        raise TimeloomError(f"{series.name} is too short: a point needs {LEAST_PAST} before it to be judged.")
    if stride is None:
        points = sum(item.values.size for item in series.items)
        if (stride := min(-(-points // MOST_FORECASTS), LONGEST_STRIDE)) > 1:
            logger.info("Each forecast serves the next %d points. --stride 1 is keener, and slower.", stride)

    rows = [series.variates.index(name) for name in targets]
    blank = [np.full(item.values.shape, np.nan) for item in series.items]
    found = Anomalies(series, rows, blank, [each.copy() for each in blank], threshold)
    search = _Search(found, forecaster, checked, stride, [np.zeros(each.shape, bool) for each in blank])
    # Bad points throw the forecasts after them, so what one pass finds is hidden from the next.
    items = list(range(len(series.items)))
    for passes in range(_MOST_PASSES):
        search.forecast_points(items)
        if not (items := search.hide_runs(items, 2 * threshold * bool(passes))):
            break
    return found


@dataclass(frozen=True)
class _Search:
    """Fills in `found`, from pasts that lack the `hidden` points."""

    found: Anomalies
    forecaster: Forecaster
    options: ForecastOptions
    stride: int
    hidden: list[np.ndarray]

    def forecast_points(self, items: Sequence[int]) -> None:
        series, stride = self.found.series, self.stride
        places = [(item, origin) for item in items for origin in self._origins(item)]
        shares_fits = bool(series.covariates or self.options.events)
        widths = {item: np.full(series.items[item].values.shape, np.nan) for item in items}
        for (item, origin), point, width in self._forecast(places, stride, shares_fits):
            self.found.expected[item][:, origin : origin + stride] = point
            widths[item][:, origin : origin + stride] = width
        for item, width in widths.items():
            lines = zip(series.items[item].values, self.found.expected[item], width, strict=True)
            self.found.deviations[item][:] = [usual_errors(*line) for line in lines]

    def hide_runs(self, items: Sequence[int], least_score: float) -> list[int]:
        """Judge what follows each odd point from the past before it, so that a run is found whole.

        Returns the items in which a point of `least_score` or more was newly hidden, or shown again.
        """
        found, season = self.found, self.found.series.season
        clear = found.threshold + 0.5
        odd = {item: np.abs(found.scores(item)) > 0.8 * found.threshold for item in items}
        hidden = {item: np.zeros_like(odd[item]) for item in items}
        places = [
            (item, origin)
            for item in items
            for origin in self._origins(item)
            if odd[item][:, origin : origin + self.stride].any()
        ]
        longest, longest_open = min(max(8 * season, 64), 512), max(2 * season, 14)
        for (item, origin), point, width in self._forecast(places, longest + self.stride):
            for row, lag in np.argwhere(odd[item][:, origin : origin + self.stride]):
                if not odd[item][row, origin + lag]:
                    continue
                ahead, usual = slice(origin + lag, origin + point.shape[1]), found.deviations[item][row]
                values, expected = found.series.items[item].values[row, ahead], point[row, lag:]
                widths = np.fmax(width[row, lag:], usual[ahead.start])
                deviations = usual[ahead.start] * np.maximum(widths / widths[0], 1)
                sizes = np.abs(values - expected) / deviations
                if (evidence := _evidence(sizes, found.threshold)).max() < 2 * clear and sizes[0] <= clear:
                    continue
                is_stuck = len(np.unique(values[np.isfinite(values)])) == 1
                length = _run_length(
                    sizes, evidence, found.threshold, len(sizes) if is_stuck else longest_open
                )
                run = slice(ahead.start, ahead.start + length)
                covered = length + min(length, season)  # The next few were forecast across the gap.
                found.expected[item][row, ahead][:covered] = expected[:covered]
                deviations[length:] = np.fmax(deviations, usual[ahead])[length:]
                usual[ahead][:covered] = deviations[:covered]
                hidden[item][row, run] = True
                odd[item][row, run] = False
                if length and not self.hidden[item][row, run.start]:  # Others may be its echoes.
                    odd[item][row, ahead] &= sizes > clear
                elif not length:  # A new level, of which nothing is hidden.
                    odd[item][row, ahead][:longest_open] = False
        changed = [
            item
            for item in items
            if (np.abs(found.scores(item))[hidden[item] != self.hidden[item]] >= least_score).any()
        ]
        for item in changed:
            self.hidden[item] = hidden[item]
        return changed

    def _origins(self, item: int) -> range:
        length, season = self.found.series.items[item].length, self.found.series.season
        return range(max(LEAST_PAST, min(2 * season, length // 4)), length, self.stride)

    def _panel(self, horizon: int) -> Panel:
        series = self.found.series
        pairs = zip(series.items, self.hidden, strict=True)
        items = [replace(item, values=np.where(hidden, np.nan, item.values)) for item, hidden in pairs]
        return self.options.apply(replace(series, items=items).panel(horizon))

    def _forecast(
        self, places: list[tuple[int, int]], horizon: int, shares_fits: bool = False
    ) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray]]:
        """From each item and origin up to the item's end: the median, and the deviation of its interval."""
        series, panel = self.found.series, replace(self._panel(horizon), shares_fits=shares_fits)
        levels = (0.1, 0.9) if self.forecaster.has_quantiles else ()
        size = max(_CHUNK * LONGEST_STRIDE // max(horizon, LONGEST_STRIDE), 1)
        with progress_bar(len(places), "anomalies", "forecast") as bar:
            for start in range(0, len(places), size):
                items, origins = np.array(chunk := places[start : start + size]).T
                pasts = panel.windows(items, origins, max(_CONTEXT, 4 * series.season))
                # A young past has too little of most covariates, which says nothing of the file.
                with collect_warnings():
                    point, quantiles, *_ = self.forecaster.forecast_panel(pasts, horizon, levels)
                widths = np.ptp(quantiles, -1) / (2 * _DECILE) if levels else np.zeros_like(point)
                for (item, origin), own, width in zip(chunk, point, widths, strict=True):
                    steps = series.items[item].length - origin
                    yield (item, origin), own[:, :steps], width[:, :steps]
                bar.update(len(chunk))


def _evidence(sizes: np.ndarray, threshold: float) -> np.ndarray:
    """That all of these scores, up to each, are one run: a CUSUM, which a few good points survive."""
    evidence = np.nan_to_num(sizes.clip(max=3 * threshold) - threshold * 2 / 3).cumsum()
    return evidence * np.minimum.accumulate(evidence > 0)


def _run_length(sizes: np.ndarray, evidence: np.ndarray, threshold: float, longest_open: int) -> int:
    """A run ends where the evidence peaks. 0 if the series never comes back, and so has a new level."""
    length = int(evidence.argmax()) + 1
    after = sizes[length:][np.isfinite(sizes[length:])][:5]
    if not len(after):
        return length if length <= longest_open else 0
    # Small scores may only mean that the interval has grown, unless they have fallen from far larger ones.
    back = max(threshold / 2, np.median(sizes[:length][np.isfinite(sizes[:length])][-3:]) / 4)
    return length if length == 1 or np.median(after) < back else 0


def _without_copies(series: SeriesSet) -> SeriesSet:
    """A covariate that is made from a target, as revenue is from units, would explain its anomalies away."""
    items = series.items[:: max(len(series.items) // _ITEMS_EXAMINED, 1)]
    copies = []
    for row, name in enumerate(series.covariates):
        votes = [
            _is_copy(item.covariates[row], item.values[:_ITEMS_EXAMINED], series.season)
            for item in items
            if item.covariates is not None
        ]
        if name not in series.categories and np.mean(votes) >= 0.5:
            copies.append(name)
    if not copies:
        return series
    logger.info(
        "%s: left out %s, a near copy of a target, which would hide its anomalies. --covariates keeps it.",
        series.name,
        listed(copies),
    )
    kept = tuple(name for name in series.covariates if name not in copies)
    return Columns(series.variates, kept, categories=series.categories).arrange(series)


def _is_copy(covariate: np.ndarray, targets: np.ndarray, season: int) -> bool:
    """Its changes over a season rank as a target's do, or its ratio to a target is steadier than that is."""
    lines = pd.DataFrame(np.vstack([covariate, targets]).T)
    lag = season if len(lines) > 3 * season else 1
    if (lines.diff(lag).corr("spearman", min_periods=LEAST_PAST)[0][1:].abs() > 0.995).any():
        return True
    if (covariate > 0).mean() < 0.8:  # Sparse sales seldom lie a season apart.
        lines, lag = lines[covariate > 0], 1
    changes = np.log(lines.where(lines > 0)).diff(lag)
    own, of_ratio = changes.iloc[:, 1:], changes.iloc[:, 1:].sub(changes[0], axis=0)
    steadier = of_ratio.abs().sum() < 0.75 * own.where(of_ratio.notna()).abs().sum()
    return bool((steadier & (of_ratio.count() >= LEAST_PAST)).any())
