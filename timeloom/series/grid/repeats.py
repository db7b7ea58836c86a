"""Why rows share a time stamp, and so which flag gives the right data."""

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, quoted
from timeloom.series.axes.candidates import refining
from timeloom.series.axes.ids import Items
from timeloom.series.axes.parts import find_parts
from timeloom.series.axes.times import Times
from timeloom.series.grid.frequency import most_common
from timeloom.series.options import Reading, counted, repeated_flag
from timeloom.series.table import Column, Table, combinations
from timeloom.series.values.zones import ZONES, came_twice, zone_named_in

MERGE = "If they are amounts that add up, pass {}--duplicates sum. If they are readings, --duplicates mean."


def zone_of_repeats(stamps: pd.Index, times: Times) -> tuple[str, ...]:
    """The zones whose clocks showed all these times twice, first any that the time's column names."""
    if not isinstance(stamps, pd.DatetimeIndex) or stamps.tz is not None or times.distinct.is_normalized:
        return ()
    if len(stamps) > 10_000 or (stamps.weekday < 4).any() or stamps.hour.isin(range(4, 23)).any():
        return ()
    zones = filter(None, (zone_named_in(times.columns), *ZONES))
    return tuple(zone for zone in zones if came_twice(stamps, zone))


def repeats_error(items: Items, times: Times, table: Table, reading: Reading) -> TimeloomError:
    """`table` holds the other columns of these rows, if they are a table's."""
    keys = items.codes.astype(np.int64) * len(times.distinct) + times.codes
    repeated = pd.Series(keys).duplicated().to_numpy()
    at = int(np.argmax(repeated))
    where = f" in series {quoted('/'.join(map(str, items.keys[items.codes[at]])))}" if items.columns else ""
    return reading.error(
        f"time stamps are repeated in {counted(int(repeated.sum()), 'row')}, "
        f"first {times.distinct[times.codes[at]]}{where}. {_advice(keys, repeated, items, times, table)}"
    )


def _advice(keys: np.ndarray, repeated: np.ndarray, items: Items, times: Times, table: Table) -> str:
    rows, dated = len(keys), isinstance(times.distinct, pd.DatetimeIndex)
    if zones := zone_of_repeats(times.distinct[np.unique(times.codes[repeated])], times):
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
