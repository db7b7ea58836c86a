"""Lay the covariates that are known in advance on the steps after each series' end."""

from dataclasses import replace

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted
from timeloom.series import limits
from timeloom.series.axes.candidates import find_times
from timeloom.series.axes.ids import group_rows
from timeloom.series.axes.times import Times, in_zone, read_times
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.layout.tables import category_codes, steps_in_order
from timeloom.series.options import Reading, counted
from timeloom.series.table import Table, find_column
from timeloom.series.values.numbers import plain_numbers, read_numbers, read_truths


def with_future(past: SeriesSet, table: Table, reading: Reading) -> SeriesSet:
    ids = [find_column(table, name, "the series' ids", reading) for name in past.id_columns]
    items = group_rows(ids, len(next(iter(table.values())).cells), reading)
    times = _find_times(past, table, reading)
    axes = items.columns + (times.columns if times else ())
    known = [name for name in past.covariates if name in table]
    if unused := [name for name in table if name not in (*axes, *known)]:
        reading.note(f"left out {listed(unused)}, being no covariate of {past.name}.")
    if not known:
        raise reading.error(
            f"it has none of the covariates of {past.name} ({listed(past.covariates) or 'there are none'}). "
            "Give the same columns in both, and name the column to forecast with --target."
        )
    values, categories = _read_known(past, table, known, reading)

    stamps = None if times is None else in_zone(times, items.codes, reading)
    order = np.argsort(items.codes, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(items.codes))[:-1])
    rows_of = {tuple(map(str, key)): rows for key, rows in zip(items.keys, groups, strict=True)}
    in_order = steps_in_order(items).codes
    series, early, size = [], 0, 0
    for item in past.items:
        rows = rows_of.pop(tuple(map(str, item.key)), None)
        if rows is None:
            raise reading.error(f"it has no rows for series {quoted(item.id)}. Add its future values.")
        steps = (
            in_order[rows] if stamps is None else _steps(item, stamps.distinct[stamps.codes[rows]], reading)
        )
        ahead = steps >= 0
        if stamps is not None and item is past.items[0]:
            _warn_if_shifted(item, stamps.distinct[stamps.codes[rows]], steps, known, reading)
        early += int((~ahead).sum())
        length = int(steps.max()) + 1
        size += length * len(past.covariates)
        if not 0 < length <= limits.MAX_HORIZON or size > limits.MAX_VALUES:
            raise reading.error(
                f"its last row is {length:,} steps after the end of {past.name} ({item.timestamps[-1]}). "
                f"Give {listed(known)} for the steps that follow, from {item.future_timestamps(1)[0]} on."
            )
        future = np.full((len(past.covariates), length), np.nan)
        future[:, steps[ahead]] = values[:, rows[ahead]]
        series.append(replace(item, future_covariates=future))
    if early:
        reading.note(f"left out {counted(early, 'row')} from before the end of {past.name}.")
    if rows_of:
        reading.note(f"left out series that {past.name} lacks: {listed(['/'.join(key) for key in rows_of])}.")
    return replace(past, items=series, known_covariates=tuple(known), categories=categories)


def _find_times(past: SeriesSet, table: Table, reading: Reading) -> Times | None:
    column = table.get(past.timestamp_column)
    if isinstance(past.items[0].timestamps, pd.DatetimeIndex):
        if times := read_times(column, reading) if column else find_times(table, reading):
            return times
        raise reading.error(f"there is no column {quoted(past.timestamp_column)}. Add the dates.")
    if column is None:
        return None
    # Alone, steps 1990 to 2010 would pass for years.
    steps = plain_numbers(column)
    if steps is None or np.isnan(steps).any():
        return read_times(column, reading)
    return Times.of(np.arange(len(steps)), pd.Index(steps), (column.name,))


def _read_known(
    past: SeriesSet, table: Table, known: list[str], reading: Reading
) -> tuple[np.ndarray, dict[str, tuple[str, ...]]]:
    """The rows as (covariates, rows), coded as in the past. New categories come after the old ones."""
    categories, found = dict(past.categories), {}
    for name in known:
        if name in categories:
            categories[name] += tuple(sorted(set(map(str, table[name].coded[1])) - set(categories[name])))
            found[name] = category_codes(table[name], categories[name])
        elif (truths := read_truths(table[name])) is not None:
            found[name] = truths
    found |= read_numbers([table[name] for name in known if name not in found], reading)
    unknown = np.full(len(found[known[0]]), np.nan)
    return np.stack([found.get(name, unknown) for name in past.covariates]), categories


def _steps(item: Series, stamps: pd.Index, reading: Reading) -> np.ndarray:
    """How far after the item's end each stamp lies: 0 for the next step."""
    own = item.grid.stamps(np.array([item.start]))
    if isinstance(own, pd.DatetimeIndex) != isinstance(stamps, pd.DatetimeIndex) or (
        isinstance(stamps, pd.DatetimeIndex) and (stamps.tz is None) != (item.grid.zone is None)
    ):
        raise reading.error(
            f"its times ({stamps[0]}) are not of the past's kind ({own[0]}). Write both one way."
        )
    steps = item.grid.positions(stamps) - item.start - item.length
    if (repeated := pd.Index(steps).duplicated() & (steps >= 0)).any():
        raise reading.error(f"{stamps[repeated][0]} falls on the same step as another row. Keep one of them.")
    return steps


def _warn_if_shifted(
    item: Series, stamps: pd.Index, steps: np.ndarray, known: list[str], reading: Reading
) -> None:
    """Weeks that start on another day, say, would in silence go to the nearest step."""
    if not 0 <= steps.max() < limits.MAX_HORIZON or steps.min() < -item.length:
        return
    taken = item.grid.stamps(item.start + item.length + steps)
    if isinstance(stamps, pd.DatetimeIndex) and (taken != stamps).all():
        first = int(steps.argmin())
        reading.warn(
            f"its times fall between the past's steps, so {listed(known)} at {stamps[first]} is taken for "
            f"{taken[first]}, and so on. If that is wrong, give the past's own times."
        )
