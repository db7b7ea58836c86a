"""Read a file or a data frame as series."""

import io
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from timeloom.series.axes.candidates import with_periods_spelled_out
from timeloom.series.cells import formats
from timeloom.series.cells.delimited import read_delimited
from timeloom.series.cells.margins import without_totals
from timeloom.series.containers import SeriesSet
from timeloom.series.grid.calendars import calendar_season
from timeloom.series.grid.season import guess_season
from timeloom.series.layout import lists
from timeloom.series.layout.across import Across
from timeloom.series.layout.detection import choose_reading
from timeloom.series.layout.future import with_future
from timeloom.series.layout.tables import series_from_columns, series_from_rows
from timeloom.series.layout.tsf import parse_tsf, tsf_series
from timeloom.series.opening import format_of, load_bytes, to_utf8
from timeloom.series.options import Reading, ReadOptions, counted
from timeloom.series.table import Table, to_table
from timeloom.series.values.numbers import is_missing
from timeloom.series.values.placeholders import without_placeholders

Source: TypeAlias = str | Path | pd.DataFrame | pd.Series
_READERS: dict[str, Callable[[bytes, Reading], pd.DataFrame]] = {
    "parquet": formats.read_parquet,
    "arrow": formats.read_arrow,
    "json": formats.read_json,
    "workbook": formats.read_workbook,
    "zip": formats.read_workbook,  # Any other archive has been opened by now.
}


def read_series(
    source: Source, *, future: Source | None = None, prediction_length: int | None = None, **options: Any
) -> SeriesSet:
    """Read a file or a data frame as series on a regular time grid.

    The format, layout, time column, ids and spelling of numbers and dates are worked out from the content.
    Each guess is logged and kept in `.notes`.

    Args:
        source: A path, "-" for standard input, or a pandas, polars or Arrow frame.
        future: The covariates known in advance, under the same column names, with a row for each step after
            each series' end. Without it, last rows whose targets are blank give them.
        prediction_length: The steps to be forecast. Fewer such rows, beside covariates that are measurements,
            are an outage of the targets and stay in the past.
        **options: The command's reading flags as keywords, such as `target`, `id_column`,
            `timestamp_column`, `date_format`, `frequency` and `duplicates`. docs/files.md lists them all.

    Returns:
        A `SeriesSet`. Each item's `values` are (variates, time) and its `covariates` (covariates, time), as
        float64 with NaN for missing.

    Raises:
        TimeloomError: If the source could be read in two ways, or in none. It names the option to pass.

    Example:
        ```python
        series = read_series("sales.csv", target="units", future="plan.csv")
        series.items[0].values.shape  # (1, 730)
        ```
    """
    return read_with(source, future, replace(start_reading(source, options), horizon=prediction_length))


def start_reading(source: Source, options: dict[str, Any]) -> Reading:
    return Reading(_name(source, "the data frame"), ReadOptions.from_keywords(options))


def read_with(source: Source, future: Source | None, reading: Reading) -> SeriesSet:
    if future is None:
        series = _read(source, None, reading)
    else:
        # The two files may have been saved by different programs.
        shared = replace(reading.options, skip_rows=None, sheet=None, header=None, delimiter=None)
        ahead = Reading(_name(future, "the future data frame"), shared, reading.notes, held=reading.held)
        table = load_table(future, ahead)
        if isinstance(table, SeriesSet):
            raise ahead.error("it holds whole series, not covariates. Give a table with the past's columns.")
        known = {name for name, column in table.items() if not all(map(is_missing, column.sample))}
        series = _read(source, known, reading)
        ahead.date_order, ahead.ends_unfinished = reading.date_order, reading.ends_unfinished
        ahead.options = replace(shared, timezone=reading.options.timezone)
        series = with_future(series, table, ahead)
    pa.default_memory_pool().release_unused()  # The text of a large file, which the model needs room for.
    return replace(series, notes=tuple(reading.notes))


def as_series(data: Source | SeriesSet, horizon: int | None) -> SeriesSet:
    """`horizon` tells an outage from a plan."""
    return data if isinstance(data, SeriesSet) else read_series(data, prediction_length=horizon)


def _name(source: Source, otherwise: str) -> str:
    if not isinstance(source, str | os.PathLike):
        return otherwise
    return "standard input" if source == "-" else Path(source).name or str(source)


def load_table(source: Source, reading: Reading) -> Table | SeriesSet:
    if not isinstance(source, str | os.PathLike):
        frame = formats.read_frame(source, reading)
    else:
        data = load_bytes(source, reading)
        if (kind := format_of(data)) in ("text", "json", "tsf"):
            kind = format_of(data := to_utf8(data, reading))
        reading.found["format"] = kind.replace("zip", "workbook")
        if kind == "tsf":
            return tsf_series(parse_tsf(io.BytesIO(data), reading.name), reading)
        frame = _READERS.get(kind, read_delimited)(data, reading)
    if nested := lists.list_columns(frame):
        if lists.is_packed(frame, nested):
            return lists.series_from_lists(frame, nested, reading)
        frame = lists.unfolded(frame, nested, reading)
    return with_periods_spelled_out(to_table(frame, reading), reading)


def _read(source: Source, known: set[str] | None, reading: Reading) -> SeriesSet:
    loaded = load_table(source, reading)
    series = _cleaned(loaded, reading) if isinstance(loaded, SeriesSet) else _arrange(loaded, known, reading)
    lengths = np.array([item.length for item in series.items])
    grid = series.items[lengths.argmax()].grid
    season = reading.options.season or calendar_season(grid)
    if season is None:
        season = guess_season(*(item.values for item in series.items))
        reading.note(f"with no dates, the season is judged from the values to be {season}. --season sets it.")
    shortest, longest = lengths.min(), lengths.max()
    steps = counted(longest, "step") if shortest == longest else f"{shortest:,} to {longest:,} steps"
    reading.note(
        f"{len(series.items):,} series of {counted(len(series.variates), 'variate')}, "
        f"{steps} of {grid}, season {season}."
    )
    return replace(series, season=season, name=reading.name)


def _cleaned(series: SeriesSet, reading: Reading) -> SeriesSet:
    """Series that came whole, without the placeholders in their targets."""
    if reading.options.placeholders == "keep":
        return series
    lengths = [item.length for item in series.items]
    columns = dict(zip(series.variates, np.hstack([item.values for item in series.items]), strict=True))
    columns = without_placeholders(columns, np.repeat(np.arange(len(lengths)), lengths), reading)
    blocks = np.split(np.array(list(columns.values())), np.cumsum(lengths)[:-1], axis=1)
    items = [replace(item, values=block) for item, block in zip(series.items, blocks, strict=True)]
    return replace(series, items=items)


def _arrange(table: Table, known: set[str] | None, reading: Reading) -> SeriesSet:
    table = without_totals(table, reading)
    chosen = choose_reading(table, reading)
    if isinstance(chosen, Across):
        return series_from_rows(table, chosen, reading)
    return series_from_columns(table, chosen.times, chosen.ids, known, reading)
