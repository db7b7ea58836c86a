"""Numbered weeks, which are counted in several ways."""

import numpy as np
import pandas as pd

from timeloom.series.options import Reading

# The weekday on which a week starts (Monday is 0), and the day of January that always lies in week 1.
_COUNTS = {
    "ISO weeks, from Monday": (0, 4),
    "epidemiological weeks, from Sunday": (6, 4),
    "weeks from the one that holds 1 January": (0, 1),
    "weeks from the first Monday of January": (0, 7),
}


def week_starts(year: np.ndarray, week: np.ndarray, reading: Reading) -> np.ndarray:
    """The first day of each week, by the count that gives no two weeks one date and leaves fewest out."""
    year, week = year.astype(np.int64), week.astype(np.int64)
    weeks = len(pd.unique(year * 100 + week))

    def starts(count: str) -> np.ndarray:
        weekday, day = _COUNTS[count]
        anchor = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + day - 1
        return (anchor - (anchor + 3 - weekday) % 7 + 7 * (week - 1)).astype("M8[D]")

    def faults(count: str) -> tuple[int, int]:
        days = np.unique(starts(count)).astype(np.int64)
        return weeks - len(days), int(np.ptp(days)) // 7 + 1 - len(days)

    counts = list(_COUNTS)
    # Only a week 0 or 53 shows the count. Tables of 52 weeks a year are as ISO as any.
    count = counts[-1] if week.min() == 0 else min(counts[:3], key=faults) if week.max() == 53 else counts[0]
    reading.note(f"week numbers are read as {count}.")
    return starts(count)
