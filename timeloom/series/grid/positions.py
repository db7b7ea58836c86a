"""Each row's position on the grid, with stray rows, unfinished periods and mixed frequencies."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted
from timeloom.series.axes.times import Times
from timeloom.series.grid.calendars import DAY, WEEK, Clock, Grid, Monthly, Numbers, Weekly
from timeloom.series.grid.frequency import infer_grid, most_common, named_grid
from timeloom.series.options import Reading, counted

_GAPS_EXAMINED = 500_000
_PERIODS = {1: ("month", "MS"), 3: ("quarter", "QS"), 6: ("half-year", "6MS"), 12: ("year", "YS")}
_FEWEST_GAPS = 8
_NO_GAP = np.iinfo(np.int64).max // 2


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's rows in `order` of item and then of time, which indexes the distinct stamps."""

    order: np.ndarray | slice
    item: np.ndarray
    time: np.ndarray

    def take(self, kept: np.ndarray) -> Self:
        order = np.flatnonzero(kept) if isinstance(self.order, slice) else self.order[kept]
        return type(self)(order, self.item[kept], self.time[kept])

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.append(True, self.item[1:] != self.item[:-1]))

    @property
    def lasts(self) -> np.ndarray:
        return np.append(self.firsts[1:], len(self.item)) - 1

    @property
    def sizes(self) -> np.ndarray:
        return self.lasts - self.firsts + 1


class Located(NamedTuple):
    grids: list[Grid]
    which: np.ndarray  # Each item's grid.
    positions: np.ndarray  # Each row's position on it.
    kept: np.ndarray | None  # Which rows are on it, if some stray.
    is_punctual: bool = True  # Whether rows are stamped on their steps, as a logger's need not be.


def locate(rows: Rows, times: Times, reading: Reading) -> Located:
    options, time = reading.options, rows.time
    if options.frequency:
        grid = named_grid(options.frequency, times.distinct, reading)
    else:
        follows = time[1:] != time[:-1]
        follows[rows.lasts[:-1]] = False
        pairs = np.flatnonzero(follows)
        if len(pairs) > _GAPS_EXAMINED:
            pairs = np.random.default_rng(0).choice(pairs, _GAPS_EXAMINED)
        del follows
        grid = infer_grid(times.distinct, time[pairs], time[pairs + 1], reading)
        _refuse_stray_date(grid, times, rows, reading)

    moments = nominal = grid.moments(times.distinct)
    closed = np.zeros(len(moments), bool)
    if isinstance(grid.calendar, Weekly):
        if len(clocks := {slot % DAY for slot in grid.calendar.slots}) == 1:
            nominal = moments - moments % DAY + clocks.pop()  # An early close is still that day's.
        closed = grid.calendar.moments(grid.calendar.ticks(nominal)) != nominal
    ticks = grid.calendar.ticks(nominal)
    positions, phases, moved = _positions(grid, ticks, rows, reading)
    if moments.dtype.kind == "i" and (off := grid.calendar.moments(ticks) != moments).any():
        moved |= off[time]
    strays = _strays(grid, closed[time], moved, positions, rows, reading) if moved.any() else None
    if strays is not None:
        moved &= ~strays
        reading.warn(
            f"left out {counted(int(strays.sum()), 'stray row')} between the steps of {grid}, "
            f"first {times.distinct[time[np.argmax(strays)]]}. To choose the step, pass --frequency."
        )
    if moved.any() and not options.frequency:
        if isinstance(times.distinct, pd.DatetimeIndex):
            _refuse_unknown_calendar(grid, times, time, moved, reading)
        log = " If each row is an event, --frequency D --duplicates sum adds them up."
        reading.warn(
            f"stamps are uneven: {counted(int(moved.sum()), 'row')} moved to the nearest step of {grid}, "
            f"first {times.distinct[time[np.argmax(moved)]]}. To choose the step, pass --frequency."
            + (log if moved.mean() > 0.5 else "")
        )
    distinct, which = np.unique(phases, return_inverse=True)
    grids = [replace(grid, phase=phase) for phase in distinct.tolist()]
    return Located(grids, which, positions, None if strays is None else ~strays, bool(moved.mean() < 0.1))


def _positions(
    grid: Grid, ticks: np.ndarray, rows: Rows, reading: Reading
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position, each item's phase (weeks may end on different days), and which rows moved."""
    time, firsts = rows.time, rows.firsts
    whole, remainders = np.divmod(ticks, grid.step)
    if not np.ptp(remainders):
        return whole[time], np.full(len(firsts), remainders[0]), np.zeros(len(time), bool)
    own = remainders[time]
    steady = np.minimum.reduceat(own, firsts) == np.maximum.reduceat(own, firsts)
    usual: int | np.ndarray
    if reading.options.frequency:
        # A row belongs to the period that holds it, which bears the name of its start or of its end.
        usual, slack = grid.phase % grid.step, _period_slack(grid)
        steady &= not reading.options.duplicates  # In a log, an item with one row has no phase of its own.
    else:
        usual, slack = most_common(own), grid.step // 2
        if np.mean(own == usual) < 0.5:
            # A logger that is early or late by a moment keeps round times. One that drifts goes on
            # from its last row.
            punctual = np.mean(np.minimum(own, grid.step - own) < grid.step / 20) > 0.5
            usual = 0 if punctual else own[rows.lasts]
    phases = np.where(steady, own[firsts], usual)
    of_rows = np.repeat(phases, rows.sizes)
    return (ticks[time] - of_rows + slack) // grid.step, phases, own != of_rows


def _strays(
    grid: Grid, closed: np.ndarray, moved: np.ndarray, positions: np.ndarray, rows: Rows, reading: Reading
) -> np.ndarray | None:
    """The few rows at hours when the grid is closed, or between days that have rows of their own."""
    options = reading.options
    if options.duplicates == "sum" or (options.duplicates and options.frequency):
        return None  # The user has said what to do with rows that share a period.
    strays = closed.copy()
    by_days = grid.step >= DAY if isinstance(grid.calendar, Clock) else not isinstance(grid.calendar, Numbers)
    if by_days and not options.duplicates and not options.frequency:
        opens = np.append(True, positions[1:] != positions[:-1])
        opens[rows.firsts] = True
        step = np.cumsum(opens) - 1
        strays |= moved & (np.bincount(step, ~moved) > 0)[step]
    are_few = moved.mean() <= 0.1 or (closed.any() and (not options.frequency or strays.mean() <= 0.05))
    return strays if strays.any() and are_few else None


def _refuse_unknown_calendar(
    grid: Grid, times: Times, time: np.ndarray, moved: np.ndarray, reading: Reading
) -> None:
    """Dates that keep to a calendar of their own, as a retailer's 4-4-5 does, would be continued wrongly.

    A reading that comes a day late now and then, or on any day near the start of its month, is no such thing.
    """
    if isinstance(grid.calendar, Monthly):
        on_one_weekday = np.bincount(times.distinct.weekday).max() > 0.9 * len(times.distinct) > 4
        is_foreign = moved.mean() > 0.25 and on_one_weekday
    elif isinstance(grid.calendar, Clock) and grid.step > DAY:
        days = grid.moments(times.distinct)[time] // DAY % (grid.step // DAY)
        off = moved & (days != most_common(days))
        is_foreign = off.mean() > 0.25 or off[-3:].all()
    else:
        return
    if is_foreign:
        raise reading.error(
            f"the dates in {listed(times.columns)} are about {grid} apart, on a calendar that cannot be "
            f"continued: {times.distinct[time[moved][-1]]} falls between its steps. To put them on even "
            "steps, pass --frequency, such as W or MS. To number the rows, pass --timestamp-column none."
        )


def _refuse_stray_date(grid: Grid, times: Times, rows: Rows, reading: Reading) -> None:
    """One mistyped year would put the forecast after it. A gap between two series is no fault of either."""
    count = len(times.distinct)
    if count < 3:
        return
    gaps = np.diff(grid.calendar.ticks(grid.moments(times.distinct)).astype(float)) / grid.step
    at = int(np.argmax(gaps))
    gap, rest = gaps[at], gaps.sum() - gaps[at]
    before, after = at + 1, count - at - 1
    if min(before, after) > 2 and not ((rows.time[rows.firsts] <= at) & (rows.time[rows.lasts] > at)).any():
        return
    if gap > 50 and gap > rest * (1 if min(before, after) <= 2 and count > 10 else 100):
        stray, nearest = times.distinct[[at, at + 1] if before < after else [at + 1, at]]
        raise reading.error(
            f"the time {stray} in column {quoted(times.columns[0])} lies {gap:,.0f} steps of {grid} from the "
            f"rest ({nearest}). Correct or delete that row, or pass --frequency if it is right."
        )


def periods_holding(grid: Grid, stamps: pd.Index) -> np.ndarray:
    """The position of the period of `grid` that each stamp lies in."""
    return (grid.calendar.ticks(grid.moments(stamps)) - grid.phase + _period_slack(grid)) // grid.step


def unfinished_ends(grid: Grid, stamps: pd.Index, reading: Reading) -> list[bool]:
    """Whether the distinct, sorted `stamps` cover only part of their first period, and of their last."""
    moments, period, slack = grid.moments(stamps), periods_holding(grid, stamps), _period_slack(grid)
    if len(np.unique(period)) == len(period):
        return [False, False]

    def opening(positions: np.ndarray) -> np.ndarray:
        ticks = positions * grid.step + grid.phase - slack
        return (Monthly() if isinstance(grid.calendar, Monthly) else grid.calendar).moments(ticks)

    order = np.arange(len(stamps))
    fine = infer_grid(stamps, order[:-1], order[1:], reading.trial())
    steps = fine.positions(stamps)
    if np.mean(np.diff(steps) == 1) > 0.9:
        before, after = grid.moments(fine.stamps(np.array([steps[0] - 1, steps[-1] + 1])))
        cut = [before >= opening(period[0]), after < opening(period[-1] + 1)]
    else:
        # A log has no next step. Its other periods show how many rows so long a silence would have held.
        elapsed, remaining = moments - opening(period), opening(period + 1) - moments
        long = isinstance(grid.calendar, Numbers) or elapsed[0] + remaining[0] >= WEEK
        cut = []
        for silence, edge in ((elapsed, 0), (remaining, -1)):
            others = period != period[edge]
            missed = np.count_nonzero(silence[others] < silence[edge])
            # An export seldom ends with a month, and often with a day.
            cut.append(missed > 0.02 * others.sum() and missed >= (2 if long else 4) * max(np.ptp(period), 1))
    return cut


def finished_periods(grid: Grid, stamps: pd.Index, reading: Reading) -> tuple[int, int] | None:
    """The first and last positions on `grid` whose periods the distinct `stamps` cover, if not all do."""
    if not any(cut := unfinished_ends(grid, stamps, reading)):
        return None
    first, last = periods_holding(grid, stamps[[0, -1]]).tolist()
    names = grid.stamps(np.array([first, last]))
    periods = " and ".join(str(name).removesuffix(" 00:00:00") for name in names[np.array(cut)])
    if reading.options.partial_periods == "keep" or first + cut[0] > last - cut[1]:
        reading.warn(f"the rows cover only part of the step of {grid} at {periods}, so its sum is too low.")
        return None
    reading.skip(
        f"left out the unfinished step of {grid} at {periods}, which the rows cover only in part. "
        "--partial-periods keep keeps it."
    )
    reading.ends_unfinished = cut[1]
    return first + int(cut[0]), last - int(cut[1])


def _period_slack(grid: Grid) -> int:
    """How many ticks of a period come before the one that names it, which is its first or its last."""
    return (grid.step - 1) * (isinstance(grid.calendar, Monthly) and grid.calendar.days == (31,))


def rows_of_one_period(item: np.ndarray, times: Times, filled: np.ndarray, reading: Reading) -> np.ndarray:
    """Which rows to keep: each item's shortest periods that have values, or those that --frequency names."""
    assert times.months is not None
    shortest = np.full(item.max() + 1, 12)
    np.minimum.at(shortest, item[filled], times.months[filled])
    if frequency := reading.options.frequency:
        grid = named_grid(frequency, times.distinct, reading)
        if isinstance(grid.calendar, Monthly):
            shortest[item[filled & (times.months == grid.step)]] = grid.step
    kept = times.months == shortest[item]
    for months, count in zip(*np.unique(times.months[~kept], return_counts=True), strict=True):
        period, flag = _PERIODS[months]
        reading.skip(
            f"skipped the values of {counted(int(count), period)}, since other periods are listed "
            f"too. --frequency {flag} reads those instead."
        )
    return kept


def frequency_groups(rows: Rows, stamps: pd.Index) -> np.ndarray | None:
    """A number for each item's frequency, the commonest 0, or None if there is only one.

    An item has a frequency of its own only if its gaps are too regular for a finer series with rows missing.
    """
    time, firsts, sizes = rows.time, rows.firsts, rows.sizes
    if len(firsts) < 2 or not isinstance(stamps, pd.DatetimeIndex):
        return None
    if len(time) == len(firsts) * len(stamps):  # Every item has every stamp.
        return None
    gaps = np.append(np.diff(stamps.asi8[time]), 0)
    gaps[rows.lasts] = 0
    counts = np.add.reduceat(gaps > 0, firsts)
    gaps[gaps == 0] = _NO_GAP
    least = np.minimum.reduceat(gaps, firsts).astype(float)
    if not counts.any() or least[counts > 0].max() < 1.5 * least.min():
        return None
    even = np.add.reduceat(gaps <= np.repeat(1.15 * least, sizes), firsts)
    regular = (even >= 0.7 * counts) & (counts > 0) & (least <= 366 * DAY)
    if not (settled := regular & (even >= 5)).any():
        return None
    finest = least[settled].min()
    by_luck = -even * np.log(np.maximum(least / finest, 1))
    regular &= np.where(least < 1.5 * finest, settled, by_luck < -np.log(20 * len(firsts)))
    steps = np.unique(least[regular])
    steps = steps[np.append(True, steps[1:] > 1.5 * steps[:-1])]
    if len(steps) < 2:
        return None
    groups = np.searchsorted(steps, least, side="right") - 1
    usual = int(np.argmax(np.bincount(groups[regular], sizes[regular])))
    groups = np.where(regular, groups, np.where(1.15 * least >= steps[usual], usual, 0))
    return np.where(groups == usual, 0, np.where(groups == 0, usual, groups))


def coarser_stretch(positions: np.ndarray) -> tuple[int, int] | None:
    """The first and last position of a stretch, at either end of a series, with a longer step of its own."""
    for ordered in (positions[::-1], positions):
        gaps = np.abs(np.diff(ordered))
        if len(gaps) > _FEWEST_GAPS and gaps[0] > 1:
            run = int(np.argmax((gaps < 0.85 * gaps[0]) | (gaps > 1.15 * gaps[0])))
            if run >= _FEWEST_GAPS and np.median(gaps[run:]) == 1:
                return min(ordered[[0, run]]), max(ordered[[0, run]])
    return None


def coarser_lines(block: np.ndarray) -> list[int]:
    """The lines of (variates, time) that have a value only every so many steps, while others have more."""
    counts = np.count_nonzero(~np.isnan(block), axis=1)
    found = []
    for line in np.flatnonzero((counts > 5) & (counts < 0.4 * counts.max())):
        gaps = np.diff(np.flatnonzero(~np.isnan(block[line])))
        if gaps.min() > 2 and np.mean(gaps <= 1.25 * gaps.min()) > 0.8:
            found.append(int(line))
    return found
