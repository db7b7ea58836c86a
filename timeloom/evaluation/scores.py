"""The result of a backtest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError
from timeloom.evaluation.metrics import ErrorSums
from timeloom.evaluation.tasks import Task
from timeloom.forecasters.quantiles import DECILES
from timeloom.series import SeriesSet
from timeloom.series.options import printable


class Example(NamedTuple):
    """The forecast of one variate in its last window."""

    item: int
    variate: int
    origin: int
    point: np.ndarray  # (horizon,)
    deciles: np.ndarray  # (horizon, deciles)


class Forecasts(NamedTuple):
    """Each field has an entry for each window."""

    items: np.ndarray
    origins: np.ndarray
    point: np.ndarray  # (windows, scored variates, horizon)
    quantiles: np.ndarray  # At the task's levels, or at none.


class Detail(NamedTuple):
    """What a report needs beyond the averages. Windows run through one item after another."""

    task: Task
    errors: ErrorSums  # Of each window.
    by_series: ErrorSums  # (items, scored variates)
    examples: list[Example]  # Of the largest series.
    forecasts: Forecasts  # Every one, or the points of windows that do not overlap.


@dataclass(frozen=True)
class Score:
    """One model at one horizon. A figure that the data leaves undefined is NaN.

    Attributes:
        windows: Those of one series: the most that any has.
        mse: In units of each variate's standard deviation over its training part, as `mae` is.
        coverage: The share of values in the 80% interval.
        wape: The sum of the absolute errors over that of the absolute values, in the user's units.
        bias: The sum of the errors over the same. Above 0, the forecast is too high.
        actual: The sum of the scored values, as `forecast` is that of their point forecasts.
        below: For each level that was asked for, the share of values at or under that quantile.
        level: With totals: "items", the columns of a grouping, or "total".
    """

    model: str
    horizon: int
    windows: int
    mse: float
    mae: float
    mase: float
    crps: float
    coverage: float
    protocol: str
    context: int | None
    season: int
    wape: float
    bias: float
    actual: float
    forecast: float
    below: dict[float, float] = field(hash=False)
    level: str | None
    detail: Detail = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, which has null and no NaN."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.repr}
        return for_json(
            values | {"below": for_json({str(level): share for level, share in self.below.items()})}
        )

    def by_item(self) -> pd.DataFrame:
        """The errors of each item and target, in the user's units.

        Returns:
            The id columns, `target_name`, the sums `actual`, `forecast` and `absolute_error`, then
            `mean_error` (forecast less actual, for a step), `wape`, `bias`, `mase`, `coverage`, and
            `below_0.95` and so on for the levels that were asked for.

        Example:
            >>> [score] = evaluate("sales.csv", "bundled", horizon=12)
            >>> score.by_item().nlargest(5, "absolute_error")
        """
        items, columns = np.nonzero(self.detail.by_series.points)
        sums, task = ErrorSums(*(each[items, columns] for each in self.detail.by_series)), self.detail.task
        magnitude = np.where(sums.magnitude > 0, sums.magnitude, np.nan)
        below = zip(task.quantile_levels, sums.below.T[len(DECILES) :], strict=True)
        figures = {
            "target_name": np.array(task.variates, object)[columns],
            "actual": sums.actual,
            "forecast": sums.forecast,
            "absolute_error": sums.error,
            "mean_error": (sums.forecast - sums.actual) / sums.points,
            "wape": sums.error / magnitude,
            "bias": (sums.forecast - sums.actual) / magnitude,
            "mase": sums.scaled / np.where(sums.scaled_count > 0, sums.scaled_count, np.nan),
            "coverage": np.nan if math.isnan(self.coverage) else sums.covered / sums.points,
            **{f"below_{level}": count / sums.points for level, count in below},
        }
        return _with_ids(task.series, items, figures)

    def forecasts(self) -> pd.DataFrame:
        """Every window's forecast beside the truth. It needs `evaluate(..., keep_forecasts=True)`.

        Returns:
            The id columns, `cutoff` (the last time seen), the time column, `target_name`, `actual`,
            `predictions`, and a column for each decile and each level that was asked for.

        Example:
            >>> [score] = evaluate("sales.csv", "bundled", horizon=12, keep_forecasts=True)
            >>> score.forecasts().groupby("cutoff")[["actual", "predictions"]].sum()
        """
        task, (items, origins, point, quantiles) = self.detail.task, self.detail.forecasts
        if not quantiles.shape[-1]:
            raise TimeloomError("The forecasts were not kept. Pass keep_forecasts=True to evaluate.")
        window, column, step = np.indices(point.shape).reshape(3, -1)
        times = stamps_at(task.series, items[window], origins[window] + step)
        figures = {
            "cutoff": stamps_at(task.series, items, origins - 1).take(window),
            None: times,
            "target_name": np.array(task.variates, object)[column],
            "actual": actuals(task, items, origins).ravel(),
            "predictions": point.ravel(),
        }
        for level in sorted({*task.levels}) if not math.isnan(self.coverage) else ():
            figures[str(level)] = quantiles[..., task.levels.index(level)].ravel()
        return _with_ids(task.series, items[window], figures)


def stacked(scores: Sequence[Score], table: Callable[[Score], pd.DataFrame]) -> pd.DataFrame:
    """Each score's table, with its model and, where there are several, its horizon."""
    series, parts = scores[0].detail.task.series, list(map(table, scores))
    several = len({score.horizon for score in scores}) > 1
    for score, part in zip(scores, parts, strict=True):
        for name in ["horizon"] * several + ["model"]:
            part.insert(0, own_column(name, series), getattr(score, name))
    return pd.concat(parts, ignore_index=True)


def actuals(task: Task, items: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """(windows, scored variates, horizon)"""
    pairs = zip(items.tolist(), origins.tolist(), strict=True)
    return np.stack([task.series.items[item].values[task.rows, at : at + task.horizon] for item, at in pairs])


def stamps_at(series: SeriesSet, items: np.ndarray, steps: np.ndarray) -> pd.Index:
    """The time of one step of each of `items`."""
    which, grids = pd.factorize(np.array([item.grid for item in series.items], object))
    positions = np.array([item.start for item in series.items])[items] + steps
    rows = [np.flatnonzero(which[items] == number) for number in range(len(grids))]
    first, *others = (grid.stamps(positions[own]) for grid, own in zip(grids, rows, strict=True))
    return first.append(others).take(np.argsort(np.concatenate(rows)))


def own_column(name: str, series: SeriesSet) -> str:
    """What a column of ours is called beside the user's, which may have an id named "model"."""
    return name + "_" * (name in (*series.id_columns, series.timestamp_column))


def _with_ids(series: SeriesSet, items: np.ndarray, columns: dict[Any, Any]) -> pd.DataFrame:
    """The column named None is the time."""
    names = list(series.id_columns) or ["item_id"] * (len(series.items) > 1)
    ids = pd.DataFrame([item.key[: len(names)] for item in series.items], columns=names)
    named = {
        own_column(name, series) if name else series.timestamp_column: each for name, each in columns.items()
    }
    return ids.take(items).reset_index(drop=True).assign(**named)


def for_json(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has null, and no NaN."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in values.items()
    }


def format_figure(value: float, style: str = ".3f") -> str:
    if math.isnan(value):
        return "-"
    return format(value, style if abs(value) < 1e6 else ".2e")


def format_amount(value: float) -> str:
    return format(value, ",.0f" if 1000 <= abs(value) < 1e15 else ".4g")


def format_table(scores: Sequence[Score]) -> str:
    styles = {
        "mse": ".3f",
        "mae": ".3f",
        "mase": ".3f",
        "crps": ".4f",
        "coverage": ".0%",
        "wape": ".1%",
        "bias": "+z.1%",
    }
    levels = sorted({level for score in scores for level in score.below})
    header = ["model", "horizon", "windows", "MSE", "MAE", "MASE", "CRPS", "80% coverage", "WAPE", "bias"]
    rows = [[*header, *(f"<= q{level}" for level in levels), "level"]]
    for score in scores:
        figures = [format_figure(getattr(score, name), style) for name, style in styles.items()]
        below = [format_figure(score.below.get(level, math.nan), ".1%") for level in levels]
        rows.append(
            [score.model, str(score.horizon), str(score.windows), *figures, *below, score.level or ""]
        )
    return align_columns(rows if any(score.level for score in scores) else [row[:-1] for row in rows])


def format_worst(score: Score) -> str:
    """The ten series with the most error, in the user's units."""
    items, columns = np.nonzero(score.detail.by_series.points)
    task, rows = score.detail.task, [["most error", "actual", "forecast", "absolute error", "WAPE", "bias"]]
    for row in score.by_item().nlargest(10, "absolute_error").itertuples():
        label = printable(task.series.label(items[row.Index], task.rows[columns[row.Index]]))
        amounts = map(format_amount, (row.actual, row.forecast, row.absolute_error))
        rows.append([label, *amounts, format_figure(row.wape, ".1%"), format_figure(row.bias, "+z.1%")])
    return align_columns(rows)


def align_columns(rows: Sequence[Sequence[str]]) -> str:
    """Names to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]).rstrip()
        for name, *figures in rows
    )
