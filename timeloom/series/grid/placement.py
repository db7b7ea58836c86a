"""Put rows on the grid: sort them, leave gaps where they are missing, and merge those that coincide."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from timeloom.errors import listed
from timeloom.series import limits
from timeloom.series.axes.ids import Items
from timeloom.series.axes.times import Times, in_zone, skipped_by_clocks
from timeloom.series.grid.calendars import Grid
from timeloom.series.grid.mixed import coarser_stretch, frequency_groups, rows_of_one_period
from timeloom.series.grid.positions import Located, locate
from timeloom.series.grid.repeats import MERGE, repeats_error, zone_of_repeats
from timeloom.series.grid.rollup import finished_periods
from timeloom.series.options import Reading, counted
from timeloom.series.table import Table
from timeloom.series.values.zones import zone_named_in


@dataclass(frozen=True)
class Placement:
    """Where each row goes on one long axis that holds every item, end to end."""

    order: np.ndarray | slice  # The rows that are kept, by item and then by time.
    slots: np.ndarray  # Each of those rows' place on the axis.
    items: list[int]  # The items that have any.
    bounds: np.ndarray  # The ith of them lies from bounds[i] to bounds[i + 1].
    grids: list[Grid]
    starts: list[int]
    has_collisions: bool
    gaps_are_zero: bool

    def spread(self, columns: list[np.ndarray], rules: list[str], targets: int) -> list[np.ndarray]:
        """A (columns, time) array for each item. Each column merges coinciding rows by its rule.

        Only the first `targets` columns can be zero in a gap: a day with no sale has no price.
        """
        axis = np.full((len(columns), self.bounds[-1]), np.nan)
        axis[: targets * self.gaps_are_zero] = 0
        for line, column, rule in zip(axis, columns, rules, strict=True):
            if self.has_collisions:
                groups = pd.Series(column[self.order]).groupby(self.slots)
                merged = groups.sum(min_count=1) if rule == "sum" else groups.agg(rule)
                line[merged.index] = merged
            else:
                line[self.slots] = column[self.order]
        return np.split(axis, self.bounds[1:-1], axis=1)


class _Rows(NamedTuple):
    """Rows by item and then by time."""

    order: np.ndarray | slice
    item: np.ndarray
    time: np.ndarray

    def take(self, kept: np.ndarray) -> Self:
        order = np.flatnonzero(kept) if isinstance(self.order, slice) else self.order[kept]
        return type(self)(order, self.item[kept], self.time[kept])

    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.append(True, self.item[1:] != self.item[:-1]))


def place_rows(
    items: Items, times: Times, targets: list[np.ndarray], width: int, others: Table, reading: Reading
) -> Placement:
    """Find the grid, and refuse one that `width` columns would make too large before filling it.

    `others` are the table's columns that are neither the time nor ids, which may explain a repeated stamp.
    """
    options = reading.options
    rows, times = _sorted_rows(items, times, targets, others, reading)
    firsts = rows.firsts()
    located = _locate_by_frequency(rows, firsts, items, times, reading)
    grid, positions = located.grids[0], located.positions
    span = None
    if options.duplicates == "sum" and options.frequency and len(located.grids) == 1:
        span = finished_periods(grid, times.distinct, reading)
    kept = located.kept if span is None else (positions >= span[0]) & (positions <= span[1])
    starts, present = positions[firsts], rows.item[firsts]
    ends = positions[np.append(firsts[1:], len(positions)) - 1]
    gaps_are_zero = options.gaps == "zero" if options.gaps else options.duplicates == "sum"
    if kept is not None:
        rows, positions = rows.take(kept), positions[kept]
        firsts = rows.firsts()
        left = np.isin(present, rows.item[firsts])
        starts = np.maximum(starts[left], span[0]) if span and gaps_are_zero else positions[firsts]
        ends = positions[np.append(firsts[1:], len(positions)) - 1]
        located, present = located._replace(which=located.which[left]), present[left]
    if len(present) < len(items.keys):
        empty = [
            "/".join(map(str, items.keys[code])) for code in np.setdiff1d(np.arange(len(items.keys)), present)
        ]
        reading.warn(f"left out the series with no values: {listed(empty)}.")
    if gaps_are_zero and len({replace(each, phase=0) for each in located.grids}) == 1:
        ends = np.full_like(ends, span[1] if span else ends.max())
    elif stretch := coarser_stretch(positions[: firsts[1] if len(firsts) > 1 else None]):
        first, last = located.grids[located.which[0]].stamps(np.array(stretch))
        reading.warn(
            f"rows come less often from {first} to {last} than elsewhere, and the steps of {grid} between "
            "them are read as missing. To use one of the two frequencies alone, delete the other's rows."
        )

    lengths = ends - starts + 1
    _check_size(lengths, len(positions), width, grid, times, reading)
    bounds = np.append(0, np.cumsum(lengths))
    positions += np.repeat(bounds[:-1] - starts, np.diff(np.append(firsts, len(positions))))
    merged = int(np.count_nonzero(positions[1:] == positions[:-1]))
    if merged:
        if options.frequency and not options.duplicates:
            raise reading.error(f"several rows fall in one step of {grid}. {MERGE.format('')}")
        rule = options.duplicates or "mean"
        reading.note(f"merged {counted(merged, 'row')} with others on the same step, taking the {rule}.")
    if absent := int(bounds[-1]) - len(positions) + merged:
        meaning = (
            "zero, up to the file's end. --gaps missing"
            if gaps_are_zero
            else "missing, not as zero. --gaps zero"
        )
        reading.note(
            f"no row for {counted(absent, 'step')} of {bounds[-1]:,}: read as {meaning} changes that."
        )
    grids = [located.grids[at] for at in located.which.tolist()]
    return Placement(
        rows.order, positions, present.tolist(), bounds, grids, starts.tolist(), merged > 0, gaps_are_zero
    )


def _sorted_rows(
    items: Items, times: Times, targets: list[np.ndarray], others: Table, reading: Reading
) -> tuple[_Rows, Times]:
    """The rows that are steps of a series, in their zone and in order. No two may share a stamp unasked."""
    own, given, kept = items, times, None
    skipped = skipped_by_clocks(times, reading)
    if times.months is not None or skipped is not None:
        filled = np.asarray(~np.isnan(targets).all(axis=0))
        kept = (
            filled | ~skipped
            if skipped is not None
            else rows_of_one_period(items.codes, times, filled, reading)
        )
        if skipped is not None and not kept.all():
            reading.skip(
                f"skipped {counted(int((~kept).sum()), 'empty row')} for times that clocks left out."
            )
        own, times = items._replace(codes=items.codes[kept]), times.take(kept)
    times, trial = in_zone(times, own.codes, reading), reading.trial()
    order = _sort(own.codes, times, trial)
    item, time = own.codes[order], times.codes[order]
    if (
        not reading.options.duplicates
        and (repeated := (item[1:] == item[:-1]) & (time[1:] == time[:-1])).any()
    ):
        zone = zone_named_in(times.columns)
        if zone is None or zone not in zone_of_repeats(times.distinct[np.unique(time[1:][repeated])], times):
            raise repeats_error(own, times, others if kept is None else {}, reading)
        reading.note(
            f"an hour comes twice, so times are read in {zone}, as the header says. --timezone names another."
        )
        reading.options = replace(reading.options, timezone=zone)
        return _sorted_rows(items, given, targets, others, reading)
    reading.adopt(trial)
    return _Rows(order if kept is None else np.flatnonzero(kept)[order], item, time), times


def _sort(item: np.ndarray, times: Times, reading: Reading) -> np.ndarray | slice:
    def in_order(keys: np.ndarray) -> bool:
        return bool((keys[1:] >= keys[:-1]).all())

    keys = item.astype(np.int64) * len(times.distinct) + times.codes
    if in_order(keys):
        return slice(None)
    # Small integers sort in linear time, which two stable passes make use of.
    small_item = item.astype(np.min_scalar_type(item.max()))
    order = np.argsort(small_item, kind="stable")
    if in_order(keys[order]):
        return order
    reading.note("rows are not oldest first, and were sorted by time.")
    order = np.argsort(times.codes.astype(np.min_scalar_type(len(times.distinct))), kind="stable")
    return order[np.argsort(small_item[order], kind="stable")]


def _locate_by_frequency(
    rows: _Rows, firsts: np.ndarray, items: Items, times: Times, reading: Reading
) -> Located:
    """Items of each frequency go on a grid of their own, unless the user has asked for one grid."""
    one_grid = reading.options.frequency or reading.options.duplicates == "sum"
    groups = None if one_grid else frequency_groups(rows.item, rows.time, firsts, times.distinct)
    if groups is None:
        return locate(rows.time, firsts, times, reading)
    sizes = np.diff(np.append(firsts, len(rows.time)))
    whole = Located(
        [], np.zeros(len(firsts), int), np.zeros(len(rows.time), np.int64), np.ones(len(rows.time), bool)
    )
    for group in np.unique(groups):
        members = np.repeat(groups == group, sizes)
        own = Times(rows.time, times.distinct, times.columns).take(members)
        part = locate(own.codes, rows.take(members).firsts(), own, reading)
        whole.which[groups == group] = part.which + len(whole.grids)
        whole.positions[members] = part.positions
        whole.kept[members] = True if part.kept is None else part.kept  # type: ignore[index]
        whole.grids.extend(part.grids)
        if group:
            names = ["/".join(map(str, items.keys[code])) for code in rows.item[firsts[groups == group]]]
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
