"""Files with a time step a row: wide ones, and long ones with id columns."""

from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted
from timeloom.series.axes.ids import Items, find_id_columns, group_rows
from timeloom.series.axes.times import Times, holds_dates, in_zone, is_row_counter
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.grid.placement import place_rows
from timeloom.series.options import Reading, counted
from timeloom.series.table import UNNAMED, Column, Table, find_column
from timeloom.series.values.numbers import holds_numbers, read_numbers, read_truths


class _Contents(NamedTuple):
    values: dict[str, np.ndarray]  # Every column that is kept, as float64.
    numeric: set[str]
    categories: dict[str, tuple[str, ...]]


def series_from_columns(
    table: Table, times: Times | None, known: Collection[str], reading: Reading
) -> SeriesSet:
    """`known` names the columns whose future is given, and which are therefore not forecast."""
    options = reading.options
    targets = [find_column(table, name, "--target", reading).name for name in options.target]
    rows = len(next(iter(table.values())).cells)
    items = group_rows(find_id_columns(table, times, reading), rows, reading)
    if items.columns and not options.id_column:
        reading.note(f"series are told apart by {listed(items.columns)}. --id-column chooses other columns.")
    if times is None:
        reading.note("no time column, so rows are taken as even steps, oldest first.")
        times = steps_in_order(items)
    elif options.timestamp_column is None:
        reading.note(f"time is in {listed(times.columns)}.")
    axes = items.columns + times.columns
    if twice := [name for name in axes if name in targets or axes.count(name) > 1]:
        raise reading.error(f"column {quoted(twice[0])} can be only one of the target, an id and the time.")

    rest = [column for name, column in table.items() if name not in axes]
    counters = [column for column in rest if column.name not in targets and _is_saved_index(column, table)]
    if counters and len(rest) > len(counters):
        reading.note(f"left out {listed([column.name for column in counters])} (row numbers).")
        rest = [column for column in rest if column not in counters]
    contents = _read_contents(rest, targets, reading)
    variates = targets or [name for name in contents.values if name in contents.numeric and name not in known]
    if not variates:
        raise reading.error(
            f"no column of numbers is left to forecast among {listed(list(table))}. Name one with --target, "
            "or check --delimiter and --skip-rows."
        )
    chosen = set(variates)
    covariates = [name for name in contents.values if name not in chosen]
    if covariates and not targets:
        reading.note(f"kept as covariates, and not forecast: {listed(covariates)}.")

    placement = place_rows(items, in_zone(times, items.codes, reading), len(contents.values), reading)
    names, rule = variates + covariates, options.duplicates or "mean"
    rules = [rule if name in contents.numeric or rule == "first" else "last" for name in names]
    blocks = placement.spread([contents.values[name] for name in names], rules)
    split = len(variates)
    series = [
        Series(block[:split], key, grid, start, block[split:] if covariates else None)
        for block, key, grid, start in zip(blocks, items.keys, placement.grids, placement.starts, strict=True)
    ]
    if unfinished := sum(np.isnan(item.values[:, -1]).all() for item in series):
        reading.warn(f"{unfinished:,} series end in rows with no values. Forecasts begin after those rows.")
    time_name = times.columns[0] if len(times.columns) == 1 else "timestamp"
    return SeriesSet(
        series,
        tuple(variates),
        id_columns=items.columns,
        timestamp_column=time_name,
        covariates=tuple(covariates),
        categories=contents.categories,
    )


def steps_in_order(items: Items) -> Times:
    """Number each series' rows from 0."""
    steps = pd.Series(items.codes).groupby(items.codes).cumcount().to_numpy()
    return Times(steps, pd.RangeIndex(steps.max() + 1))


def _is_saved_index(column: Column, table: Table) -> bool:
    """pandas and R save their row numbers first and with no name, even after a filter or a join."""
    first, second = islice(table, 2) if len(table) > 1 else ("", "")
    alone_unnamed = column.name == first and UNNAMED.fullmatch(first) and not UNNAMED.fullmatch(second)
    return is_row_counter(column) or bool(alone_unnamed and all(map(str.isdigit, column.sample)))


def _read_contents(columns: list[Column], targets: list[str], reading: Reading) -> _Contents:
    numeric, others, categories = [], {}, {}
    left_out: dict[str, list[str]] = {"more dates": [], "no values": []}
    for column in columns:
        name = column.name
        if holds_numbers(column, reading):
            numeric.append(column)
        elif (truths := read_truths(column)) is not None:
            others[name] = truths
        elif name in targets:
            numeric.append(column)  # Reading it names the first cell that is no number.
        elif holds_dates(column):
            left_out["more dates"].append(name)
        else:
            categories[name] = tuple(sorted(set(map(str, column.coded[1]))))
            others[name] = category_codes(column, categories[name])

    numbers = read_numbers(numeric, reading)
    empty_cells = {name: int(np.isnan(values).sum()) for name, values in numbers.items()}
    for name, count in empty_cells.items():
        if count == len(numbers[name]):
            if name in targets:
                raise reading.error(f"column {quoted(name)} holds no values. Choose another --target.")
            left_out["no values"].append(name)
            del numbers[name]
    if gappy := [name for name in numbers if empty_cells[name]]:
        missing = counted(sum(empty_cells[name] for name in gappy), "missing value")
        reading.note(f"{missing} in {listed(gappy)}.")
    for reason, names in left_out.items():
        if names:
            reading.note(f"left out {listed(names)} ({reason}).")
    found = numbers | others
    return _Contents({c.name: found[c.name] for c in columns if c.name in found}, set(numbers), categories)


def category_codes(column: Column, categories: tuple[str, ...]) -> np.ndarray:
    """Each cell's index among `categories`, as float64 with NaN for an empty cell."""
    codes, labels = column.coded
    return np.append(pd.Index(categories).get_indexer(labels.map(str)), np.nan)[codes]
