"""Files that mix frequencies: years among months, or a monthly series beside a daily one."""

import numpy as np
import pandas as pd

from timeloom.series.axes.times import Times
from timeloom.series.grid.calendars import DAY, Monthly
from timeloom.series.grid.frequency import named_grid
from timeloom.series.options import Reading, counted

_PERIODS = {1: ("month", "MS"), 3: ("quarter", "QS"), 6: ("half-year", "6MS"), 12: ("year", "YS")}
_FEWEST_GAPS = 8
_NO_GAP = np.iinfo(np.int64).max // 2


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


def frequency_groups(
    item: np.ndarray, time: np.ndarray, firsts: np.ndarray, stamps: pd.Index
) -> np.ndarray | None:
    """A number for each item's frequency, the commonest 0, or None if there is only one.

    Rows are sorted by item and time. An item has a frequency of its own only if its gaps are too regular for
    a finer series with rows missing.
    """
    if len(firsts) < 2 or not isinstance(stamps, pd.DatetimeIndex):
        return None
    if len(time) == len(firsts) * len(stamps):  # Every item has every stamp.
        return None
    gaps = np.append(np.diff(stamps.asi8[time]), 0)
    gaps[firsts[1:] - 1] = 0
    counts = np.add.reduceat(gaps > 0, firsts)
    gaps[gaps == 0] = _NO_GAP
    least = np.minimum.reduceat(gaps, firsts).astype(float)
    if not counts.any() or least[counts > 0].max() < 1.5 * least.min():
        return None
    sizes = np.diff(np.append(firsts, len(time)))
    even = np.add.reduceat(gaps <= np.repeat(1.15 * least, sizes), firsts)
    regular = (even >= 0.7 * counts) & (counts > 0) & (least <= 366 * DAY)
    if not (settled := regular & (even >= 5)).any():
        return None
    finest = least[settled].min()
    by_luck = -even * np.log(np.maximum(least / finest, 1))
    regular &= (settled & (least < 1.5 * finest)) | (
        (least >= 1.5 * finest) & (by_luck < -np.log(20 * len(firsts)))
    )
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
