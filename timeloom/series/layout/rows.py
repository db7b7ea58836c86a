"""Files whose time runs along the header: a series a row, or a year or a day of one."""

from itertools import takewhile

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted
from timeloom.series.axes.ids import Items, group_rows, needed_ids
from timeloom.series.axes.labels import settle_ids
from timeloom.series.axes.times import Times
from timeloom.series.containers import SeriesSet
from timeloom.series.grid.placement import place_rows
from timeloom.series.layout.across import Across
from timeloom.series.layout.columns import placed_series
from timeloom.series.options import Reading
from timeloom.series.table import Column, Table, find_column
from timeloom.series.values.numbers import read_numbers


def series_from_rows(table: Table, across: Across, reading: Reading) -> SeriesSet:
    """Each series runs from its first filled cell to its last."""
    rows = len(across.steps[0].cells)
    ids = _find_ids(table, across, reading)
    used = {column.name for column in (*ids, *across.steps)} | set(across.times.columns)
    if unused := [name for name in table if name not in used]:
        reading.skip(f"left out {listed(unused)}, being neither an id nor a time step.")
    if ids or across.row_times:
        items = group_rows(ids, rows, reading)
    else:
        items = Items(np.arange(rows), [(row + 1,) for row in range(rows)], ("item_id",))

    variates, values = _read_cells(across, reading)
    row, step = np.nonzero(~np.isnan(values).all(axis=0))
    if not len(row):
        raise reading.error("it holds no numbers.")
    cell = row * values.shape[2] + step if across.row_times else step
    if (unreal := across.times.codes[cell] < 0).any():
        column = across.steps[step[np.argmax(unreal)]]
        faulty = np.arange(rows) == row[np.argmax(unreal)]
        raise reading.error(f"{column.cite(faulty)}, on a date that does not exist. Empty that cell.")
    times = across.times.take(cell)
    lines = list(values[:, row, step])
    placement = place_rows(items._replace(codes=items.codes[row]), times, lines, len(lines), {}, reading)
    reading.note(f"{across.description}. If each column is a series, pass --layout wide.")
    reading.found |= {"layout": across.description, "time": " and ".join(_time_sources(across))}
    blocks = placement.spread(lines, [reading.options.duplicates or "mean"] * len(lines), len(lines))
    names = variates if len(variates) > 1 else reading.options.target[:1] or ("target",)
    return SeriesSet(
        placed_series(placement, items, blocks, len(lines)), tuple(names), id_columns=items.columns
    )


def _time_sources(across: Across) -> list[str]:
    header = f"the header, from {quoted(across.labels[0])} to {quoted(across.labels[-1])}"
    return [listed(across.row_times.columns), header] if across.row_times else [header]


def _find_ids(table: Table, across: Across, reading: Reading) -> list[Column]:
    rows = len(across.steps[0].cells)
    times = across.row_times or Times(np.zeros(rows, np.int32), pd.RangeIndex(1))
    ids = [find_column(table, name, "--id-column", reading) for name in reading.options.id_column]
    if not ids:
        before = takewhile(lambda column: column is not across.steps[0], table.values())
        ids = [column for column in before if column.name not in times.columns and column.sample]
        ids = needed_ids(ids, times, reading) if across.row_times else ids
    return settle_ids(ids, times, reading)


def _read_cells(across: Across, reading: Reading) -> tuple[list[str], np.ndarray]:
    """The variates that have any value, and those values as (variates, rows, labels)."""
    variate, variates = pd.factorize(np.array(across.variates, object))
    label, labels = pd.factorize(np.array(across.labels, object))
    values = np.full((len(variates), len(across.steps[0].cells), len(labels)), np.nan)
    for at, column in enumerate(read_numbers(across.steps, reading).values()):
        values[variate[at], :, label[at]] = column
    if len(variates) > 1 and (filled := ~np.isnan(values).all(axis=(1, 2))).any():
        return variates[filled].tolist(), values[filled]
    return variates.tolist(), values
