"""Put rows on the grid: sort them, leave gaps where they are missing, and merge or refuse duplicates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.series import limits
from timeloom.series.axes.candidates import refining
from timeloom.series.axes.ids import RowGroups
from timeloom.series.axes.parts import find_parts
from timeloom.series.axes.times import Times, in_zone, skipped_by_clocks
from timeloom.series.containers import Series
from timeloom.series.grid.calendars import Grid
from timeloom.series.grid.closures import with_closures
from timeloom.series.grid.frequency import most_common
from timeloom.series.grid.positions import (
    Located,
    Rows,
    coarser_stretch,
    finished_periods,
    frequency_groups,
    locate,
    rows_of_one_period,
)
from timeloom.series.options import Reading, counted, repeated_flag
from timeloom.series.table import Column, Table, combinations
from timeloom.series.values.dates import ZONES, zone_named_in

MERGE = "If they are amounts that add up, pass {}--duplicates sum. If they are readings, --duplicates mean."
Lines = list[np.ndarray]  # Each (rows,).
Covariates = list[tuple[np.ndarray, str]]  # Each with its rule for rows on one step.


def place_rows(
    items: RowGroups, times: Times, targets: Lines, covariates: Covariates, others: Table, reading: Reading
) -> list[Series]:
    """Find the grid, and lay the targets and covariates on it.

    `others` are the table's columns that are neither the time nor ids, which may explain a repeated stamp.
    """
    options, variates = reading.options, len(targets)
    lines = [(line, options.duplicates or "mean") for line in targets] + covariates
    rows, times = _sorted_rows(items, times, targets, others, reading)
    located = _locate_by_frequency(rows, items, times, reading)
    grid, positions = located.grids[0], located.positions
    span = None
    if options.duplicates == "sum" and options.frequency and len(located.grids) == 1:
        span = finished_periods(grid, times.distinct, reading)
    kept = located.kept if span is None else (positions >= span[0]) & (positions <= span[1])
    starts, ends, present = positions[rows.firsts], positions[rows.lasts], rows.item[rows.firsts]
    gaps_are_zero = options.gaps == "zero" if options.gaps else options.duplicates == "sum"
    if kept is not None:
        rows, positions = rows.take(kept), positions[kept]
        left, ends = np.isin(present, rows.item[rows.firsts]), positions[rows.lasts]
        starts = np.maximum(starts[left], span[0]) if span and gaps_are_zero else positions[rows.firsts]
        located, present = located._replace(which=located.which[left]), present[left]
    if len(present) < len(items.keys):
        empty = items.names(np.setdiff1d(np.arange(len(items.keys)), present))
        reading.warn(f"left out the series with no values: {listed(empty)}.")
    if gaps_are_zero and len({replace(each, phase=0) for each in located.grids}) == 1:
        ends = np.full_like(ends, span[1] if span else ends.max())
    elif stretch := coarser_stretch(positions[: rows.sizes[0]]):
        first, last = located.grids[located.which[0]].stamps(np.array(stretch))
        reading.warn(
            f"rows come less often from {first} to {last} than elsewhere, and the steps of {grid} between "
            "them are read as missing. To use one of the two frequencies alone, delete the other's rows."
        )

    lengths = ends - starts + 1
    _check_size(lengths, len(positions), len(lines), grid, times, reading)
    bounds = np.append(0, np.cumsum(lengths))
    merged = int(np.count_nonzero((positions[1:] == positions[:-1]) & (rows.item[1:] == rows.item[:-1])))
    if merged:
        if options.frequency and not options.duplicates:
            raise reading.error(f"several rows fall in one step of {grid}. {MERGE.format('')}")
        rule = options.duplicates or "mean"
        reading.note(f"merged {counted(merged, 'row')} with others on the same step, taking the {rule}.")
    absent, grids = int(bounds[-1]) - len(positions) + merged, located.grids
    if absent or merged:
        positions += np.repeat(bounds[:-1] - starts, rows.sizes)
    if absent:
        if not (options.gaps or gaps_are_zero or options.frequency) and len(grids) == 1:
            grids = [with_closures(grid, times.distinct, reading)]
        if not options.gaps and not gaps_are_zero and located.is_punctual:
            given = np.add.reduceat(np.append(True, positions[1:] != positions[:-1]), rows.firsts)
            expected = np.rint(lengths * (1 - len(grids[0].closed) / 365)).astype(int)
            _refuse_unwritten_zeros(targets, given, expected, items._replace(codes=present), reading)
        meaning = "zero, up to the file's end" if gaps_are_zero else "missing, not as zero"
        reading.note(
            f"no row for {counted(absent, 'step')} of {bounds[-1]:,}: read as {meaning}. "
            f"--gaps {'missing' if gaps_are_zero else 'zero'} changes that."
        )

    each = np.transpose([present, located.which, starts, bounds[:-1], bounds[1:]])
    steps = positions if absent or merged else slice(None)
    del positions, located  # Where each row is a step, their memory is free for the values.
    axis = np.full((len(lines), bounds[-1]), np.nan)  # Every item, end to end.
    axis[: variates * gaps_are_zero] = 0  # Covariates stay missing: a day with no sale has no price.
    for placed, (line, rule) in zip(axis, lines, strict=True):
        fill_steps(placed, steps, line[rows.order], rule if merged else None)
    values, beside = axis[:variates], axis[variates:]
    return [
        Series(
            values[:, low:high],
            items.keys[item],
            grids[at],
            start,
            beside[:, low:high] if covariates else None,
        )
        for item, at, start, low, high in map(np.ndarray.tolist, each)
    ]


def _refuse_unwritten_zeros(
    targets: Lines, given: np.ndarray, steps: np.ndarray, items: RowGroups, reading: Reading
) -> None:
    """An export of sales has no row for a step with none. Each item has rows for `given` of its `steps`."""
    sparse = np.flatnonzero((2 * given < steps) & (given > 2))
    if not len(sparse) or any((line == 0).any() for line in targets):
        return
    if any(not (np.nan_to_num(line) % 1).any() for line in targets):
        at = sparse[0]
        where = f" of series {listed(items.names(items.codes[[at]]))}" if items.columns else ""
        raise reading.error(
            f"{steps[at] - given[at]:,} of the {steps[at]:,} steps{where} have no row, and no row holds a "
            'zero. If those steps are zeros, pass --gaps zero (gaps="zero" in Python). If they are unknown, '
            "pass --gaps missing."
        )


def covariate_rule(is_category: bool, reading: Reading) -> str:
    """How a covariate merges rows on one step. Where sales are summed, their price is still averaged."""
    rule = reading.options.duplicates
    return rule if rule in ("first", "last") else "last" if is_category else "mean"


def fill_steps(line: np.ndarray, steps: np.ndarray | slice, values: np.ndarray, rule: str | None) -> None:
    """Write `values` into `line`, merging those on one step by `rule`, which is None if no two are."""
    if rule is None:
        line[steps] = values
    else:
        groups = pd.Series(values, dtype=float).groupby(steps)
        merged = groups.sum(min_count=1) if rule == "sum" else groups.agg(rule)
        line[merged.index] = merged


def _sorted_rows(
    items: RowGroups, times: Times, targets: Lines, others: Table, reading: Reading
) -> tuple[Rows, Times]:
    """The rows that are steps of a series, in their zone and in order. No two may share a stamp unasked."""
    own, given, kept = items, times, None
    skipped = skipped_by_clocks(times, reading)
    if times.months is not None or skipped is not None:
        filled = np.asarray(~np.isnan(targets).all(axis=0))
        kept = (
            rows_of_one_period(items.codes, times, filled, reading) if skipped is None else filled | ~skipped
        )
        if skipped is not None and (empty := int((~kept).sum())):
            reading.skip(f"skipped {counted(empty, 'empty row')} for times that clocks left out.")
        own, times = items._replace(codes=items.codes[kept]), times.take(kept)
    times, trial = in_zone(times, own.codes, reading), reading.trial()
    order = _sort(own.codes, times, trial)
    item, time = own.codes[order], times.codes[order]
    repeated = (item[1:] == item[:-1]) & (time[1:] == time[:-1])
    if repeated.any() and not reading.options.duplicates:
        zone = zone_named_in(times.columns)
        if zone is None or zone not in _zones_of_repeats(time[1:][repeated], times):
            raise _repeats_error(own, times, others if kept is None else {}, reading)
        reading.note(
            f"an hour comes twice, so times are read in {zone}, as the header says. --timezone names another."
        )
        reading.options = replace(reading.options, timezone=zone)
        return _sorted_rows(items, given, targets, others, reading)
    reading.adopt(trial)
    return Rows(order if kept is None else np.flatnonzero(kept)[order], item, time), times


def _sort(item: np.ndarray, times: Times, reading: Reading) -> np.ndarray | slice:
    def in_order(item: np.ndarray, time: np.ndarray) -> bool:
        return not ((item[1:] < item[:-1]).any() or ((item[1:] == item[:-1]) & (time[1:] < time[:-1])).any())

    if in_order(item, times.codes):
        return slice(None)
    # Small integers sort in linear time, which two stable passes make use of.
    small_item = item.astype(np.min_scalar_type(item.max()))
    order = np.argsort(small_item, kind="stable")
    if in_order(small_item[order], times.codes[order]):
        return order
    reading.note("rows are not oldest first, and were sorted by time.")
    order = np.argsort(times.codes.astype(np.min_scalar_type(len(times.distinct))), kind="stable")
    return order[np.argsort(small_item[order], kind="stable")]


def _locate_by_frequency(rows: Rows, items: RowGroups, times: Times, reading: Reading) -> Located:
    """Items of each frequency go on a grid of their own, unless the user has asked for one grid."""
    one_grid = reading.options.frequency or reading.options.duplicates == "sum"
    groups = None if one_grid else frequency_groups(rows, times.distinct)
    if groups is None:
        return locate(rows, times, reading)
    kept = np.ones(len(rows.time), bool)
    whole = Located([], np.zeros(len(groups), int), np.zeros(len(kept), np.int64), kept)
    for group in np.unique(groups):
        members = np.repeat(groups == group, rows.sizes)
        own = Times(rows.time, times.distinct, times.columns).take(members)
        part = locate(replace(rows.take(members), time=own.codes), own, reading)
        whole.which[groups == group] = part.which + len(whole.grids)
        whole.positions[members] = part.positions
        kept[members] = True if part.kept is None else part.kept
        whole.grids.extend(part.grids)
        if group:
            names = items.names(rows.item[rows.firsts[groups == group]])
            reading.warn(
                f"most rows are steps of {whole.grids[0]}, but those of {listed(names)} are steps of "
                f"{part.grids[0]}. Each series keeps its own step, and all share one season."
            )
    return whole


def _check_size(
    lengths: np.ndarray, rows: int, width: int, grid: Grid, times: Times, reading: Reading
) -> None:
    steps = lengths.sum(dtype=float)
    if steps * width > limits.MAX_VALUES:
        limit = f"{limits.MAX_VALUES:,} values"
    elif steps > max(limits.MAX_STEPS_PER_ROW * rows, 1_000_000):
        limit = f"{limits.MAX_STEPS_PER_ROW} steps for each row"
    else:
        return
    raise reading.error(
        f"a step of {grid} from {times.distinct[0]} to {times.distinct[-1]} makes {steps:,.0f} steps, "
        f"past the limit of {limit}. Correct any stray date, pass a longer --frequency, or divide the file."
    )


def _zones_of_repeats(codes: np.ndarray, times: Times) -> tuple[str, ...]:
    """The zones whose clocks showed all these times twice, first any that the time's column names."""
    stamps = times.distinct[np.unique(codes)]
    if not isinstance(stamps, pd.DatetimeIndex) or stamps.tz is not None or times.distinct.is_normalized:
        return ()
    if len(stamps) > 10_000 or (stamps.weekday < 4).any() or stamps.hour.isin(range(4, 23)).any():
        return ()
    zones = filter(None, (zone_named_in(times.columns), *ZONES))
    return tuple(zone for zone in zones if stamps.tz_localize(zone, "NaT", "shift_forward").isna().all())


def _repeats_error(items: RowGroups, times: Times, table: Table, reading: Reading) -> TimeloomError:
    """`table` holds the other columns of these rows, if they are a table's."""
    keys = items.codes.astype(np.int64) * len(times.distinct) + times.codes
    repeated = pd.Series(keys).duplicated().to_numpy()
    at = int(np.argmax(repeated))
    where = f" in series {listed(items.names(items.codes[[at]]))}" if items.columns else ""
    return reading.error(
        f"time stamps are repeated in {counted(int(repeated.sum()), 'row')}, "
        f"first {times.distinct[times.codes[at]]}{where}. {_advice(keys, repeated, items, times, table)}"
    )


def _advice(keys: np.ndarray, repeated: np.ndarray, items: RowGroups, times: Times, table: Table) -> str:
    rows, dated = len(keys), isinstance(times.distinct, pd.DatetimeIndex)
    if zones := _zones_of_repeats(times.codes[repeated], times):
        return f"Clocks went back that night. Name their zone, as in --timezone {zones[0]}"
    key, columns = Column("", pd.Series(keys)), list(table.values())[:50]

    def count(*more: Column) -> int:
        return combinations([key, *more], rows)[1]

    varied = any(len(column.coded[1]) > min(20, rows / 3) for column in columns)
    if varied and count(*columns) == count():
        return "They are copies, so keep one of each with --duplicates first."
    if (chain := refining(times, find_parts(columns))) and count(*(part.column for part in chain)) > count():
        names = [*times.columns, *(part.column.name for part in chain)]
        return f"The rest of the time is in other columns. Pass {repeated_flag('--timestamp-column', names)}"
    for column in columns if repeated.mean() > 0.1 and len(columns) > 1 else ():
        whole = not any("." in cell.removesuffix(".0") for cell in column.sample)
        if whole and len(column.coded[1]) <= rows / 5 and count(column) == rows:
            flags = repeated_flag("--id-column", [*items.columns, column.name])
            return f"Column {quoted(column.name)} tells them apart. If it names series, pass {flags}"
    if not items.columns and _are_stacked(times, repeated):
        cyclic = "" if dated else " If it only counts within a year or a day, pass --timestamp-column none."
        return f"Time starts again further down. Give each stacked table its own file or id.{cyclic}"
    gaps = np.diff(times.distinct.asi8) if dated else np.zeros(0)
    is_log = len(gaps) > 5 and not times.distinct.is_normalized and np.mean(gaps == most_common(gaps)) < 0.2
    numbered = "" if dated else " If this is not the time, pass --timestamp-column none."
    return MERGE.format("--frequency D " * bool(is_log)) + numbered


def _are_stacked(times: Times, repeated: np.ndarray) -> bool:
    """Whether time runs a few times over, through much the same stamps or at different steps."""
    axis = times.distinct.asi8 if isinstance(times.distinct, pd.DatetimeIndex) else times.distinct.to_numpy()
    steps = np.diff(axis[times.codes])
    restarts = np.flatnonzero(np.sign(steps) != np.sign(np.median(steps)))
    if not steps.all() or not 0 < len(restarts) <= len(repeated) / 10:
        return False
    usual = [np.median(abs(run[1:])) for run in np.split(np.append(0, steps), restarts + 1) if len(run) > 1]
    return bool(repeated.mean() > 0.15 or max(usual) > 2 * min(usual))
