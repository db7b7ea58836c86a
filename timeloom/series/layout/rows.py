"""Files with a series a row, and time running along the header."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from timeloom.errors import listed
from timeloom.series.axes.ids import Items, group_rows
from timeloom.series.axes.times import Times, read_times
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.grid.placement import place_rows
from timeloom.series.options import Reading
from timeloom.series.table import UNNAMED, Column, Table, find_column, to_table
from timeloom.series.values.numbers import holds_numbers, read_numbers
from timeloom.series.values.spellings import looks_like_date, month_number

_STEP_NAME = re.compile(r"(?:[vdftwm]|day|week|month|period|step|column)?[ _]?(\d+)", re.I)


def has_dates_across(table: Table) -> bool:
    """Whether the header ends in dates. Sensors numbered 1001, 2417 are not years: those rise evenly."""
    names = _dated_names(table)
    if len(names) < max(3, len(table) // 2):
        return False
    if all(name.isdigit() for name in names):
        gaps = np.diff([int(name) for name in names])
        return 1700 <= int(names[0][:4]) <= 2100 and bool((gaps > 0).all() or (gaps < 0).all())
    return True


def has_steps_across(table: Table, reading: Reading) -> bool:
    """Whether each row has a name of its own, followed by numbered columns: V2, V3, or d_1, d_2."""
    labels = list(takewhile(lambda column: not holds_numbers(column, reading), table.values()))
    steps = [_STEP_NAME.fullmatch(name) for name in list(table)[len(labels) :]]
    if not labels or len(steps) < 4 or not all(steps):
        return False
    last = next(reversed(table.values()))
    if UNNAMED.fullmatch(last.name) and len(last.cells) > len(steps) and last.cells.notna().all():
        return False  # With no header, a table that is tall and not ragged has a time step a row.
    counts_up = (np.diff([int(step[1]) for step in steps if step]) == 1).all()
    return bool(counts_up) and not pd.DataFrame({c.name: c.coded[0] for c in labels}).duplicated().any()


def with_months_down(table: Table, reading: Reading) -> Table:
    """Turn a year a row and a month a column into a month a row. Any other table stays as it is."""
    year, *months = list(table.values())[:13]
    if [month_number(month.name) for month in months] != list(range(1, 13)):
        return table
    if not year.sample or not all(re.fullmatch(r"\d{4}(\.0)?", cell) for cell in year.sample):
        return table
    values = np.stack(list(read_numbers(months, reading).values()), axis=1).ravel()
    cells = {
        "year": year.cells.repeat(12),
        "month": np.tile(np.arange(1, 13), len(year.cells)),
        "target": values,
    }
    rest = f" Left out {listed(list(table)[13:])}." if len(table) > 13 else ""
    reading.note(f"each row is a year of one monthly series. If not, pass --layout wide.{rest}")
    return to_table(pd.DataFrame(cells)[~np.isnan(values)], reading)


def _dated_names(table: Table) -> list[str]:
    names = list(table)
    if names[-1].lower() in ("total", "sum"):
        names.pop()
    return list(takewhile(looks_like_date, reversed(names)))[::-1]


def series_from_rows(table: Table, reading: Reading) -> SeriesSet:
    """Each series runs from its first filled cell to its last."""
    options = reading.options
    ids = [find_column(table, name, "--id-column", reading) for name in options.id_column]
    dated = has_dates_across(table)
    if dated:
        steps = [table[name] for name in _dated_names(table)]
    else:
        steps = [column for column in table.values() if column not in ids and holds_numbers(column, reading)]
    if not steps:
        raise reading.error("no column holds numbers. Check --delimiter and --skip-rows.")
    before_steps = takewhile(lambda column: column is not steps[0], table.values())
    ids = ids or [column for column in before_steps if (column.coded[0] >= 0).all()]
    used = {*ids, *steps}
    if unused := [name for name, column in table.items() if column not in used]:
        reading.note(f"left out {listed(unused)}, being neither an id nor a time step.")

    values = np.stack(list(read_numbers(steps, reading).values()), axis=1)
    if ids:
        items = group_rows(ids, len(values), reading)
    else:
        items = Items(np.arange(len(values)), [(row + 1,) for row in range(len(values))], ("item_id",))
    row, step = np.nonzero(~np.isnan(values))
    if not len(row):
        raise reading.error("it holds no numbers.")
    present, codes = np.unique(items.codes[row], return_inverse=True)
    if len(present) < len(items.keys):
        empty = [items.keys[code][0] for code in np.setdiff1d(items.codes, present)]
        reading.warn(f"left out the series with no values: {listed(empty)}.")
    items = Items(codes, [items.keys[code] for code in present], items.columns)

    if dated:
        header = read_times(Column("the header's dates", pd.Series([c.name for c in steps])), reading)
        times = header._replace(codes=header.codes[step])
    else:
        times = Times(step, pd.RangeIndex(len(steps)), ("the header",))
    placement = place_rows(items, times, 1, reading)
    lines = placement.spread([values[row, step]], [options.duplicates or "mean"])
    reading.note("each row is a series. If each column is one, pass --layout wide.")
    series = list(map(Series, lines, items.keys, placement.grids, placement.starts))
    return SeriesSet(series, options.target[:1] or ("target",), id_columns=items.columns)
