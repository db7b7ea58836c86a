"""The plan: covariates known in advance, from a table of the future or from a table's last rows."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.series.axes.candidates import find_times
from timeloom.series.axes.ids import RowGroups, group_rows, steps_in_order
from timeloom.series.axes.times import Times, in_zone, read_times
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.grid.calendars import Grid, Monthly, Numbers, Weekly
from timeloom.series.grid.positions import periods_holding, unfinished_ends
from timeloom.series.layout.placement import covariate_rule, fill_steps
from timeloom.series.limits import MAX_HORIZON
from timeloom.series.options import Reading, counted, repeated_flag
from timeloom.series.table import Table, category_codes, find_column, first_rows
from timeloom.series.values.numbers import plain_numbers, read_numbers, read_truths
from timeloom.series.values.placeholders import without_placeholders

_NO_STEP = np.iinfo(np.int64).min // 2  # The position of a row that gives no step.
_PLANNED = re.compile(
    r"promo|discount|markdown|rebate|coupon|deal|offer|campaign|advert|marketing|spend|budget|price|holiday"
    r"|event|planned|scheduled|rabatt|aktion|preis|prix|precio",
    re.I,
)
_MOST_DOUBTFUL = 3  # Beside more columns that go on, one that stops is a sensor that failed.


def planned_columns(
    items: RowGroups, times: Times, values: dict[str, np.ndarray], reading: Reading
) -> list[str]:
    """Where no target is named, the columns that go on after all others as a plan does: promotions, prices.

    A column that is not clearly one may be a target whose neighbour failed, so the user is asked.
    """
    at_end = times.codes == (end := len(times.distinct) - 1)
    going = [name for name, line in values.items() if not np.isnan(line[at_end]).all()]
    if len(going) in (0, len(values)) or times.months is not None:
        return []
    clear = [name for name, line in values.items() if _PLANNED.search(name) or _is_flag(line)]
    if not (stopped := [name for name in values if name not in {*going, *clear}]):
        return []
    steps = end - max(times.codes[~np.isnan(values[name])].max(initial=0) for name in stopped)
    if not 1 < steps <= end / 2 and steps != reading.horizon:
        return []
    if not (doubtful := [name for name in going if name not in clear]):
        return [] if planned_rows(items, times, values, stopped, reading.horizon) is None else clear
    if 1 < steps >= (reading.horizon or 0) and len(doubtful) <= _MOST_DOUBTFUL:
        are_series = _are_measurements([values[name] for name in doubtful], items, times)
        are_alike = are_series == _are_measurements([values[name] for name in stopped], items, times)
        if len(doubtful) < len(going) or not (are_series or are_alike) or steps == reading.horizon:
            raise reading.error(
                f"the last {steps:,} steps have {listed(going)} but no {listed(stopped)}. If they are the "
                f"future, pass {repeated_flag('--target', stopped)}. If not, name each column to forecast "
                "with --target."
            )
    return []


def _is_flag(line: np.ndarray) -> bool:
    return bool(((line == 0) | (line == 1) | np.isnan(line)).all())


def planned_rows(
    items: RowGroups, times: Times, values: dict[str, np.ndarray], targets: list[str], horizon: int | None
) -> np.ndarray | None:
    """Which rows are the future, if those after the last target give a covariate that is not static."""
    measured = np.logical_or.reduce([~np.isnan(values[name]) for name in targets])
    now, end = times.codes[measured].max(initial=-1), len(times.distinct) - 1
    if now in (-1, end) or times.months is not None:
        return None
    later, own_first = times.codes > now, first_rows(items.codes, len(items.keys))[items.codes]
    given = [line for line in values.values() if not np.isnan(line[later]).all()]
    given = [line for line in given if not np.array_equal(line, line[own_first], equal_nan=True)]
    if not given or (horizon and end - now < horizon and _are_measurements(given, items, times)):
        return None  # Rows too few for a plan, in which other sensors went on, are an outage.
    last = np.full(len(items.keys), -1)
    np.maximum.at(last, items.codes[measured], times.codes[measured])
    # Series that are planned to the table's end share one future, although some report late.
    last[items.codes[(times.codes == end) & (last[items.codes] >= 0)]] = now
    return times.codes > last[items.codes]


def _are_measurements(lines: list[np.ndarray], items: RowGroups, times: Times) -> bool:
    """Whether most take many values and change at most steps. Prices, deals and calendars hold or repeat."""
    order, count = np.lexsort((times.codes, items.codes)), 0
    for line in lines:
        filled = line[order][~np.isnan(line[order])]
        count += len(np.unique(filled)) > 12 and np.mean(np.diff(filled) != 0) > 0.5
    return 2 * count > len(lines)


def with_future(past: SeriesSet, table: Table, reading: Reading) -> SeriesSet:
    """`past` with the plan in a table of its own."""
    ids = [find_column(table, name, "the series' ids", reading) for name in past.id_columns]
    items = group_rows(ids, len(next(iter(table.values())).cells), reading)
    times = _find_times(past, table, reading)
    axes = items.columns + (times.columns if times else ())
    known = [name for name in past.covariates if name in table]
    if unused := [name for name in table if name not in (*axes, *known)]:
        reading.note(f"left out {listed(unused)}, being no covariate of {past.name}.")
    values, categories = _read_known(past, table, known, reading)
    values = without_placeholders(values, items.codes, reading)
    series = with_plan(replace(past, categories=categories), items, times, values, reading)
    if not known and not series.new_items:
        raise reading.error(
            f"it has none of the covariates of {past.name} ({listed(past.covariates) or 'there are none'}). "
            "Give the same columns in both, and name the column to forecast with --target."
        )
    return series


def with_plan(
    past: SeriesSet, items: RowGroups, times: Times | None, values: dict[str, np.ndarray], reading: Reading
) -> SeriesSet:
    """Give each item its rows of `values`, up to the first step that has no row. A blank cell stays NaN."""
    times = times and in_zone(times, items.codes, reading)
    owners, steps = _owners_and_steps(past, items, times, reading)
    rows = np.column_stack([items.codes, steps])[steps >= 0]
    given = np.unique(np.vstack([rows, *_closed_steps(owners, int(steps.max()))]), axis=0)
    in_turn = steps_in_order(items._replace(codes=given[:, 0])).codes == given[:, 1]
    lengths = np.bincount(given[in_turn, 0], minlength=len(owners))
    if not (kept := (steps >= 0) & (steps < lengths[items.codes])).any():
        span = f" Its rows run from {times.distinct[0]} to {times.distinct[-1]}." if times else ""
        raise _lacking(f"the first step after the end of {past.name} has no row.{span}", owners[0], reading)
    bounds = np.append(0, lengths.cumsum())
    slots = bounds[items.codes[kept]] + steps[kept]
    if (merges := pd.Index(slots).has_duplicates) and not reading.options.duplicates:
        assert times is not None
        stamp = times.distinct[times.codes[kept][pd.Index(slots).duplicated()][0]]
        raise reading.error(f"{stamp} falls on the same step as another row. Keep one of them.")
    if not kept.all():
        left_out = counted(int((~kept).sum()), "row")
        reading.note(f"left out {left_out} of the future, before the past's end or after a step with no row.")

    axis = np.full((len(past.covariates), bounds[-1]), np.nan)
    for line, name in zip(axis, past.covariates, strict=True):
        if name in values:
            rule = covariate_rule(name in past.categories, reading) if merges else None
            fill_steps(line, slots, values[name][kept], rule)
    blocks = zip(owners, np.split(axis, bounds[1:-1], axis=1), lengths, strict=True)
    planned = {item: replace(item, future_covariates=block) for item, block, length in blocks if length}
    return replace(
        past,
        items=[planned.get(item, item) for item in past.items],
        new_items=[item for item in planned.values() if not item.length],
        known_covariates=tuple(name for name in past.covariates if name in values),
    )


def _closed_steps(owners: list[Series], reach: int) -> Iterator[np.ndarray]:
    """Pairs of an item and a step ahead that needs no row, since every year lacks it."""
    for number, item in enumerate(owners if owners[0].grid.closed and reach > 0 else ()):
        ahead = np.arange(min(reach, MAX_HORIZON))
        closed = np.setdiff1d(ahead, item.steps_ahead(len(ahead)))
        yield np.column_stack([np.full_like(closed, number), closed])


def _owners_and_steps(
    past: SeriesSet, items: RowGroups, times: Times | None, reading: Reading
) -> tuple[list[Series], np.ndarray]:
    """The series of each of `items`, empty if it is new, and how far after its end each row lies, from 0."""
    ends = {(item.grid, item.start + item.length): item for item in past.items}
    latest = max(ends.values(), key=lambda item: item.future_timestamps(1)[0])
    new = replace(latest.until(0), start=latest.start + latest.length)
    by_key = {tuple(map(str, item.key)): item for item in past.items}
    owners = [by_key.get(tuple(map(str, key))) or replace(new, key=key) for key in items.keys]
    if times is None:
        return owners, steps_in_order(items).codes

    grid_of, grids = pd.factorize(np.array([item.grid for item in owners], object))
    located = np.array([_positions(grid, times.distinct, reading) for grid in grids])
    positions, between = located[grid_of[items.codes], :, times.codes].T
    steps = positions - np.array([item.start + item.length for item in owners])[items.codes]
    if (shifted := np.flatnonzero(between & (steps >= 0))).size:
        stamp, owner = times.distinct[times.codes[shifted[0]]], owners[items.codes[shifted[0]]]
        raise _lacking(f"{stamp} falls between the steps of {past.name}.", owner, reading)
    # A new item begins with its first row.
    firsts = pd.Series(steps).where(steps >= 0).groupby(items.codes).min().fillna(0).to_numpy(np.int64)
    firsts = firsts * np.array([not item.length for item in owners])
    owners = [replace(o, start=o.start + int(n)) if n else o for o, n in zip(owners, firsts, strict=True)]
    return owners, steps - firsts[items.codes]


def _positions(grid: Grid, stamps: pd.Index, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The position that each stamp gives, and whether it lies between two."""
    is_dated, is_numbered = isinstance(stamps, pd.DatetimeIndex), isinstance(grid.calendar, Numbers)
    if is_dated == is_numbered or (is_dated and (stamps.tz is None) != (grid.zone is None)):
        raise reading.error(f"its times ({stamps[0]}) are not of the past's kind. Write both one way.")
    between = np.zeros(len(stamps), bool)
    if reading.options.frequency and reading.options.duplicates:  # Rolled up, as the past was.
        positions = periods_holding(grid, stamps)
        starts_late, ends_early = unfinished_ends(grid, stamps, reading)
        partial = positions[[0, -1]][[starts_late and not reading.ends_unfinished, ends_early]]
        return np.where(np.isin(positions, partial), _NO_STEP, positions), between
    positions, moments = grid.positions(stamps), grid.moments(stamps)
    ticks = grid.phase + positions * grid.step
    if isinstance(grid.calendar, Monthly) and len(grid.calendar.days) == 1:  # Any day names its month.
        return positions, grid.calendar.ticks(moments) != ticks
    nearest = grid.calendar.moments(ticks)
    if isinstance(grid.calendar, Weekly):  # A plan may list the days and hours when the shop is shut.
        return np.where(moments == nearest, positions, _NO_STEP), between
    return positions, np.abs(moments - nearest) > (grid.calendar.moments(ticks + grid.step) - nearest) / 10


def _lacking(fault: str, item: Series, reading: Reading) -> TimeloomError:
    following = item.future_timestamps(1)[0]
    return reading.error(f"{fault} Give a row for each of the steps that follow, from {following} on.")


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
) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]]]:
    """Each known column, coded as in the past."""
    categories, found = dict(past.categories), {}
    for name in known:
        if name in categories:
            found[name], categories[name] = category_codes(table[name], categories[name])
        elif (truths := read_truths(table[name])) is not None:
            found[name] = truths
    return found | read_numbers([table[name] for name in known if name not in found], reading), categories
