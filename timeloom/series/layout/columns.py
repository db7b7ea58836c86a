"""Files with a time step a row: wide ones, and long ones with id columns."""

from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted
from timeloom.series.axes.ids import Items, group_rows, is_named_as_id
from timeloom.series.axes.times import Times, holds_dates, is_row_counter
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.grid.mixed import coarser_lines
from timeloom.series.grid.placement import Placement, place_rows
from timeloom.series.layout.checks import measured
from timeloom.series.options import Reading, counted, repeated_flag
from timeloom.series.table import UNNAMED, Column, Table, find_column
from timeloom.series.values.numbers import holds_numbers, mixes_words_and_codes, read_numbers, read_truths


class _Contents(NamedTuple):
    values: dict[str, np.ndarray]  # Every column that is kept, as float64.
    numeric: set[str]
    categories: dict[str, tuple[str, ...]]


def series_from_columns(
    table: Table, times: Times | None, ids: list[Column], known: Collection[str], reading: Reading
) -> SeriesSet:
    """`known` names the columns whose future is given, and which are therefore not forecast."""
    options = reading.options
    targets = [find_column(table, name, "--target", reading).name for name in options.target]
    rows = len(next(iter(table.values())).cells)
    items = group_rows(ids, rows, reading)
    if items.columns and not options.id_column:
        reading.note(f"series are told apart by {listed(items.columns)}. --id-column chooses other columns.")
    if times is None:
        reading.note("no time column, so rows are taken as even steps, oldest first.")
        times = steps_in_order(items)
    elif not options.timestamp_column:
        reading.note(f"time is in {listed(times.columns)}.")
    reading.found |= {
        "layout": "long, with a series for each id" if ids else "wide, with a series in each column",
        "time": listed(times.columns) or "none, so rows are even steps",
    }
    axes = items.columns + times.columns
    if twice := [name for name in axes if name in targets or axes.count(name) > 1]:
        raise reading.error(f"column {quoted(twice[0])} can be only one of the target, an id and the time.")

    rest = [column for name, column in table.items() if name not in axes]
    counters = [column for column in rest if column.name not in targets and _is_saved_index(column, table)]
    if counters and len(rest) > len(counters):
        reading.skip(f"left out {listed([column.name for column in counters])} (row numbers).")
        rest = [column for column in rest if column not in counters]
    contents = _read_contents(rest, targets, reading)
    numeric = {name: line for name, line in contents.values.items() if name in contents.numeric}
    variates = targets or measured(
        {n: line for n, line in numeric.items() if n not in known}, items, times, reading
    )
    if not variates:
        raise reading.error(
            f"no column of numbers is left to forecast among {listed(list(table))}. Name one with --target, "
            "or check --delimiter and --skip-rows."
        )
    chosen = set(variates)
    covariates = [name for name in contents.values if name not in chosen]
    if covariates and not targets:
        reading.note(f"kept as covariates, and not forecast: {listed(covariates)}.")
    if options.duplicates == "sum" and not ids:
        for name in [name for name in contents.categories if is_named_as_id(table[name])][:1]:
            flag = repeated_flag("--id-column", [name])
            reading.note(f"rows are summed whatever their {quoted(name)}. For a series each, pass {flag}")

    names, rule = variates + covariates, options.duplicates or "mean"
    lines = [contents.values[name] for name in names]
    others = {column.name: column for column in rest}
    placement = place_rows(items, times, lines[: len(variates)], len(lines), others, reading)
    rules = [rule if name in contents.numeric or rule == "first" else "last" for name in names]
    blocks = placement.spread(lines, rules, len(variates))
    if times.months is not None:
        blocks, variates = _without_empty(blocks, variates, reading)
    if len(variates) > 1 and (coarser := coarser_lines(blocks[0][: len(variates)])):
        reading.warn(
            f"{listed([variates[at] for at in coarser])} has values less often than the other columns, "
            "and is forecast at their step. To keep its own, put it in a file of its own."
        )
    series = placed_series(placement, items, blocks, len(variates))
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


def placed_series(
    placement: Placement, items: Items, blocks: list[np.ndarray], variates: int
) -> list[Series]:
    """Each block holds an item's variates, and then its covariates."""
    places = zip(blocks, placement.items, placement.grids, placement.starts, strict=True)
    return [
        Series(
            block[:variates],
            items.keys[item],
            grid,
            start,
            block[variates:] if len(block) > variates else None,
        )
        for block, item, grid, start in places
    ]


def _without_empty(
    blocks: list[np.ndarray], variates: list[str], reading: Reading
) -> tuple[list[np.ndarray], list[str]]:
    """A column that is given only by year has nothing left once the months are chosen."""
    empty = np.flatnonzero(np.all([np.isnan(block[: len(variates)]).all(axis=1) for block in blocks], axis=0))
    if len(empty):
        reading.warn(
            f"left out {listed([variates[at] for at in empty])}, which has values only for other periods."
        )
    return [np.delete(block, empty, axis=0) for block in blocks], np.delete(variates, empty).tolist()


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
        is_covariate = bool(targets) and name not in targets
        if holds_numbers(column, reading) and not (is_covariate and mixes_words_and_codes(column)):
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
            reading.skip(f"left out {listed(names)} ({reason}).")
    found = numbers | others
    return _Contents({c.name: found[c.name] for c in columns if c.name in found}, set(numbers), categories)


def category_codes(column: Column, categories: tuple[str, ...]) -> np.ndarray:
    """Each cell's index among `categories`, as float64 with NaN for an empty cell."""
    codes, labels = column.coded
    return np.append(pd.Index(categories).get_indexer(labels.map(str)), np.nan)[codes]
