"""A table of forecasts, as `timeloom forecast` or `evaluate` writes it, placed on a file's series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted, warn
from timeloom.evaluation.scores import own_column
from timeloom.forecasters.frames import CUMULATIVE
from timeloom.forecasters.items import grouped, with_totals
from timeloom.forecasters.method import Prediction
from timeloom.forecasters.quantiles import interpolate
from timeloom.series import SeriesSet
from timeloom.series.axes.times import read_times
from timeloom.series.grid.calendars import Grid, localized
from timeloom.series.options import Reading
from timeloom.series.reading import load_table, start_reading
from timeloom.series.table import Column, Table, keep_rows
from timeloom.series.values.numbers import read_numbers
from timeloom.totals.hierarchy import ALL

Totals = tuple[tuple[str, ...], ...] | None
SAVED = "saved"
_PLACE = ["item", "origin", "variate", "step"]
_LEVEL = re.compile(r"0[.,]\d+|\de-\d+")


@dataclass(frozen=True, eq=False)
class SavedForecast:
    """`table` has `predictions` and a column for each quantile level, by item, origin, variate and step.

    An origin is where a forecast's first step lies on its item's grid.
    """

    name: str
    series: SeriesSet  # What was forecast: the items, and after them any totals.
    table: pd.DataFrame
    totals: Totals = None
    protocol: str = SAVED
    context_length: int | None = None

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(self.table.columns[1:])

    @property
    def has_quantiles(self) -> bool:
        return len(self.levels) > 1

    def of(self, series: SeriesSet) -> Self:
        """The part that is of these items, numbered as they are."""
        numbers = {item.key: number for number, item in enumerate(series.items)}
        table = self.table.reset_index()
        table["item"] = np.array([numbers.get(item.key, -1) for item in self.series.items])[table["item"]]
        table = table[table["item"] >= 0].set_index(_PLACE)
        return replace(self, series=series, table=_without_empty_levels(table))

    def look_up(
        self, items: np.ndarray, origins: np.ndarray, horizon: int, levels: Sequence[float] = ()
    ) -> Prediction:
        """NaN where the table has no row. A level that it lacks is interpolated, or else is the point."""
        shape = (len(items), len(self.series.variates), horizon)
        window, variate, step = np.indices(shape).reshape(3, -1)
        wanted = pd.MultiIndex.from_arrays([items[window], origins[window], variate, step])
        values = self.table.reindex(wanted).to_numpy(copy=True).reshape(*shape, -1)
        if self.has_quantiles and levels:
            return Prediction(values[..., 0], interpolate(values[..., 1:], self.levels, levels))
        return Prediction(values[..., 0], values[..., [int(level in self.levels) for level in levels]])


def is_saved_forecast(model: Any) -> bool:
    if not isinstance(model, str | Path):
        return isinstance(model, pd.DataFrame)
    suffixes = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx")
    return Path(model).suffix.lower() in suffixes and not Path(model).is_dir()


def read_forecasts(source: Any, series: SeriesSet, totals: Totals = None) -> list[SavedForecast]:
    """One for each model and horizon in a file or data frame. The `totals` that it lacks are summed."""
    reading = replace(start_reading(source, {"header": True}), held=[])
    table = load_table(source, reading)
    wanted = [*series.id_columns, series.timestamp_column, "predictions"]
    wanted += ["target_name"] * (len(series.variates) > 1)
    if isinstance(table, SeriesSet) or set(wanted) - set(table):
        missing = [name for name in wanted if isinstance(table, SeriesSet) or name not in table]
        raise reading.error(f"it lacks {listed(missing)}. Give the columns that `timeloom forecast` writes.")
    mark = table.get(own_column(CUMULATIVE, series))
    if getattr(source, "attrs", {}).get(CUMULATIVE) or (mark and "yes" in mark.coded[1]):
        raise reading.error(
            "it holds running totals, and only a forecast of each step can be scored. "
            "Give one that was made without --cumulative."
        )
    if (files := table.get(own_column("file", series))) is not None:
        table = keep_rows(table, _text(files) == Path(series.name).name)
    totals = _with_totals_in(table, series, totals)
    whole = series if totals is None else with_totals(series, totals)
    rows = _placed(table, whole, len(series.items), reading)
    found = []
    for (name, _), own in rows.groupby(["model", "horizon"], sort=False):
        own = own.drop(columns=["model", "horizon"]).set_index(_PLACE)
        if own.index.has_duplicates:
            raise reading.error(
                'it has two forecasts for one time and target. Keep one, or tell them apart by a "cutoff".'
            )
        own = own if totals is None else _with_sums(own, series, totals)
        found.append(SavedForecast(name or reading.name, whole, _without_empty_levels(own), totals))
    return found


def _without_empty_levels(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, table.notna().any() | (table.columns == "predictions")]


def _text(column: Column) -> np.ndarray:
    codes, labels = column.coded
    return np.array([*map(str, labels), ""], object)[codes]


def _with_totals_in(table: Table, series: SeriesSet, totals: Totals) -> Totals:
    """`totals`, and the groupings of the rows that have a "*"."""
    names = [name for name in (*series.id_columns, *series.covariates) if name in table]
    stars = pd.DataFrame({name: _text(table[name]) == ALL for name in names})
    stars = stars.loc[stars.any(axis=1), stars.any()].drop_duplicates()
    found = [tuple(stars.columns[~row]) for row in stars.to_numpy()]
    return tuple(dict.fromkeys([*found, *(totals or ())])) if found else totals


def _placed(table: Table, series: SeriesSet, items: int, reading: Reading) -> pd.DataFrame:
    """The rows that are of these series, of which the first `items` are no totals."""
    levels = {name: float(name.replace(",", ".")) for name in table if _LEVEL.fullmatch(name)}
    numbers = read_numbers([table[name] for name in ("predictions", *levels)], reading)
    rows = pd.DataFrame(numbers).rename(columns=levels)[["predictions", *sorted(levels.values())]]
    for name in ("model", "horizon"):
        rows[name] = _text(table[own]) if (own := own_column(name, series)) in table else ""
    ids = [name for name in series.id_columns if name in table]
    known = {}
    for number, item in enumerate(series.items):
        labels = dict(zip(series.id_columns, map(str, item.key), strict=False))
        if number < items or all(label == ALL for name, label in labels.items() if name not in ids):
            known[tuple(labels[name] for name in ids)] = number
    rows["item"] = _matched([table[name] for name in ids], known, series, reading) if ids else 0
    targets: dict[tuple[str, ...], int] = {(name,): row for row, name in enumerate(series.variates)}
    rows["variate"] = (
        _matched([table["target_name"]], targets, series, reading) if "target_name" in table else 0
    )
    kept = ((rows["item"] >= 0) & (rows["variate"] >= 0)).to_numpy()
    table, rows = keep_rows(table, kept), rows[kept].reset_index(drop=True)

    times = _positions(table[series.timestamp_column], rows["item"], series, reading)
    if (cutoffs := table.get(own_column("cutoff", series))) is not None:
        rows["origin"] = _positions(cutoffs, rows["item"], series, reading) + 1
    else:
        rows["origin"] = times.groupby(rows["item"]).transform("min")
    rows["step"] = times - rows["origin"]
    if (rows["step"] < 0).any():
        raise reading.error('a forecast is not later than its "cutoff", which must be the last time seen.')
    if cutoffs is None and rows["step"].any() and not (rows["step"] == 1).any():
        raise reading.error(f"its steps are longer than those of {series.name}. Read that with --frequency.")
    return rows


def _matched(
    columns: list[Column], known: dict[tuple[str, ...], int], series: SeriesSet, reading: Reading
) -> np.ndarray:
    """Each row's entry in `known`, or -1. Leading zeros, and a formula's apostrophe, need not match."""

    def loosely(key: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(label.replace("'", "").lstrip("0") for label in key)

    codes, keys = pd.MultiIndex.from_arrays(list(map(_text, columns))).factorize()
    loose = {loosely(key): number for key, number in known.items()}
    loose = loose if len(loose) == len(known) else {}
    numbers = np.array([known.get(key, loose.get(loosely(key), -1)) for key in keys], int)
    lacking = ["/".join(key) for key in keys[numbers < 0]]
    if len(lacking) == len(keys):
        raise reading.error(
            f"no row matches {series.name}, which has no {listed(lacking)}. Spell them alike."
        )
    if lacking:
        warn(f"{reading.name}: left out {listed(lacking)}, of which {series.name} has no values.")
    return numbers[codes]


def _positions(column: Column, items: pd.Series, series: SeriesSet, reading: Reading) -> pd.Series:
    """Where each row's time lies on the grid of its item."""
    which, grids = pd.factorize(np.array([item.grid for item in series.items], object))
    if isinstance(own := grids[0].stamps(np.array([series.items[0].start])), pd.DatetimeIndex):
        codes, stamps = _dates(column, grids[0], reading)
        if not isinstance(stamps, pd.DatetimeIndex) or (stamps.tz is not None and own.tz is None):
            raise reading.error(
                f"its times, such as {stamps[0]}, are not of the kind that {series.name} has."
            )
        if stamps.tz is None and own.tz is not None:
            stamps = localized(stamps, own.tz)
    elif np.isnan(steps := read_numbers([column], reading)[column.name]).any():
        raise reading.error(f"{column.cite(np.isnan(steps))}. Fill in its step, or delete the row.")
    else:
        codes, stamps = pd.factorize(pd.Index(steps))
    if (astray := ~np.array([_lie_on(grid, stamps) for grid in grids])[which[items], codes]).any():
        raise reading.error(
            f"{quoted(stamps[codes[astray.argmax()]])} falls between the steps of {series.name}. Read that "
            "with the flags that the forecast was made with, such as --frequency."
        )
    return pd.Series(np.array([grid.positions(stamps) for grid in grids])[which[items], codes])


def _dates(column: Column, grid: Grid, reading: Reading) -> tuple[np.ndarray, pd.Index]:
    """A few steps may be day-first or month-first by themselves, and only one of those on the grid."""
    try:
        return read_times(column, reading)[:2]
    except TimeloomError as error:
        both = [read_times(column, replace(reading, date_order=order))[:2] for order in ("dmy", "mdy")]
        if len(fitting := [times for times in both if _lie_on(grid, times[1]).all()]) == 1:
            return fitting[0]
        raise TimeloomError(f"{str(error).rsplit('. ', 1)[0]}. Save its dates as 2024-01-31 13:00.") from None


def _lie_on(grid: Grid, stamps: pd.Index) -> np.ndarray:
    nearest = grid.stamps(grid.positions(stamps))
    return nearest == stamps if isinstance(stamps, pd.DatetimeIndex) else np.isclose(nearest, stamps, 1e-11)


def _with_sums(table: pd.DataFrame, series: SeriesSet, totals: Sequence[Sequence[str]]) -> pd.DataFrame:
    """A total that has no row gets the sum of its members' points."""
    total, item = grouped(series, totals)[1].members.nonzero()
    members = pd.DataFrame({"total": total + len(series.items), "item": item})
    members = members[~members["total"].isin(table.index.unique("item"))]
    rows = table["predictions"].reset_index().merge(members).assign(item=lambda rows: rows["total"])
    return pd.concat([table, rows.groupby(_PLACE)[["predictions"]].sum(min_count=1)]) if len(rows) else table
