"""Each row's position on the grid, or that it strays from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from timeloom.errors import quoted
from timeloom.series.axes.times import Times
from timeloom.series.grid.calendars import DAY, Clock, Grid, Numbers, Weekly
from timeloom.series.grid.frequency import infer_grid, most_common, named_grid
from timeloom.series.grid.rollup import period_slack
from timeloom.series.options import Reading, counted

_GAPS_EXAMINED = 500_000


class Located(NamedTuple):
    grids: list[Grid]
    which: np.ndarray  # Each item's grid.
    positions: np.ndarray  # Each row's position on it.
    kept: np.ndarray | None  # Which rows are on it, if some stray.


def locate(time: np.ndarray, firsts: np.ndarray, times: Times, reading: Reading) -> Located:
    """Rows are sorted by item and time: `time` indexes `times.distinct`, and each item begins at `firsts`."""
    options = reading.options
    if options.frequency:
        grid = named_grid(options.frequency, times.distinct, reading)
    else:
        follows = time[1:] != time[:-1]
        follows[firsts[1:] - 1] = False
        pairs = np.flatnonzero(follows)
        if len(pairs) > _GAPS_EXAMINED:
            pairs = np.random.default_rng(0).choice(pairs, _GAPS_EXAMINED)
        grid = infer_grid(times.distinct, time[pairs], time[pairs + 1], reading)
        _refuse_stray_date(grid, times, time[firsts], time[np.append(firsts[1:], len(time)) - 1], reading)

    moments = nominal = grid.moments(times.distinct)
    closed = np.zeros(len(moments), bool)
    if isinstance(grid.calendar, Weekly):
        if len(clocks := {slot % DAY for slot in grid.calendar.slots}) == 1:
            nominal = moments - moments % DAY + clocks.pop()  # An early close is still that day's.
        closed = grid.calendar.moments(grid.calendar.ticks(nominal)) != nominal
    ticks = grid.calendar.ticks(nominal)
    positions, phases, moved = _positions(grid, ticks, time, firsts, reading)
    if moments.dtype.kind == "i" and (off := grid.calendar.moments(ticks) != moments).any():
        moved |= off[time]
    strays = _strays(grid, closed[time], moved, positions, firsts, reading) if moved.any() else None
    if strays is not None:
        moved &= ~strays
        reading.warn(
            f"left out {counted(int(strays.sum()), 'stray row')} between the steps of {grid}, "
            f"first {times.distinct[time[np.argmax(strays)]]}. To choose the step, pass --frequency."
        )
    if moved.any() and not options.frequency:
        log = " If each row is an event, --frequency D --duplicates sum adds them up." * bool(
            moved.mean() > 0.5
        )
        reading.warn(
            f"stamps are uneven: {counted(int(moved.sum()), 'row')} moved to the nearest step of {grid}, "
            f"first {times.distinct[time[np.argmax(moved)]]}. To choose the step, pass --frequency.{log}"
        )
    distinct, which = np.unique(phases, return_inverse=True)
    grids = [replace(grid, phase=phase) for phase in distinct.tolist()]
    return Located(grids, which, positions, None if strays is None else ~strays)


def _positions(
    grid: Grid, ticks: np.ndarray, time: np.ndarray, firsts: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position, each item's phase (weeks may end on different days), and which rows moved."""
    whole, remainders = np.divmod(ticks, grid.step)
    if not np.ptp(remainders):
        return whole[time], np.full(len(firsts), remainders[0]), np.zeros(len(time), bool)
    own = remainders[time]
    steady = np.minimum.reduceat(own, firsts) == np.maximum.reduceat(own, firsts)
    usual: int | np.ndarray
    if reading.options.frequency:
        # A row belongs to the period that holds it, which bears the name of its start or of its end.
        usual, slack = grid.phase % grid.step, period_slack(grid)
        steady &= not reading.options.duplicates  # In a log, an item with one row has no phase of its own.
    else:
        usual, slack = most_common(own), grid.step // 2
        if np.mean(own == usual) < 0.5:
            # A logger that is early or late by a moment keeps round times. One that drifts goes on
            # from its last row.
            punctual = np.mean(np.minimum(own, grid.step - own) < grid.step / 20) > 0.5
            usual = 0 if punctual else own[np.append(firsts[1:], len(own)) - 1]
    phases = np.where(steady, own[firsts], usual)
    of_rows = np.repeat(phases, np.diff(np.append(firsts, len(time))))
    return (ticks[time] - of_rows + slack) // grid.step, phases, own != of_rows


def _strays(
    grid: Grid,
    closed: np.ndarray,
    moved: np.ndarray,
    positions: np.ndarray,
    firsts: np.ndarray,
    reading: Reading,
) -> np.ndarray | None:
    """The few rows at hours when the grid is closed, or between days that have rows of their own."""
    options = reading.options
    if options.duplicates == "sum" or (options.duplicates and options.frequency):
        return None  # The user has said what to do with rows that share a period.
    strays = closed.copy()
    by_days = grid.step >= DAY if isinstance(grid.calendar, Clock) else not isinstance(grid.calendar, Numbers)
    if by_days and not options.duplicates and not options.frequency:
        opens = np.append(True, positions[1:] != positions[:-1])
        opens[firsts] = True
        step = np.cumsum(opens) - 1
        strays |= moved & (np.bincount(step, ~moved) > 0)[step]
    inferred_closed = closed.any() and not options.frequency
    return (
        strays
        if strays.any()
        and (inferred_closed or moved.mean() <= 0.1 or (strays.mean() <= 0.05 and closed.any()))
        else None
    )


def _refuse_stray_date(
    grid: Grid, times: Times, starts: np.ndarray, ends: np.ndarray, reading: Reading
) -> None:
    """One mistyped year would put the forecast after it. A gap between two series is no fault of either."""
    count = len(times.distinct)
    if count < 3:
        return
    gaps = np.diff(grid.calendar.ticks(grid.moments(times.distinct)).astype(float)) / grid.step
    at = int(np.argmax(gaps))
    gap, rest = gaps[at], gaps.sum() - gaps[at]
    before, after = at + 1, count - at - 1
    if min(before, after) > 2 and not ((starts <= at) & (ends > at)).any():
        return
    if gap > 50 and gap > rest * (1 if min(before, after) <= 2 and count > 10 else 100):
        stray, nearest = times.distinct[[at, at + 1] if before < after else [at + 1, at]]
        raise reading.error(
            f"the time {stray} in column {quoted(times.columns[0])} lies {gap:,.0f} steps of {grid} from the "
            f"rest ({nearest}). Correct or delete that row, or pass --frequency if it is right."
        )
