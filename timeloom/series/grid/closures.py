"""Find the part of every year for which a file has no rows, such as a school's summer."""

from dataclasses import replace

import numpy as np
import pandas as pd

from timeloom.series.grid.calendars import Grid, day_of_year
from timeloom.series.options import Reading

_SHORTEST = 14  # In days. Less is a holiday, which is forecast like any missing step.
_CHANCE = 0.05  # How likely outages may be to fall on the same dates in every year.
_YEAR = pd.date_range("2001-01-01", "2001-12-31")


def with_closures(grid: Grid, stamps: pd.Index, reading: Reading) -> Grid:
    """`grid`, closed on the dates that every year of the distinct `stamps` skips, if two or more do."""
    if not isinstance(stamps, pd.DatetimeIndex) or (stamps[-1] - stamps[0]).days < 365:
        return grid
    positions = np.unique(grid.positions(stamps))
    skips = np.flatnonzero(np.diff(positions) > 1)
    before, after = positions[skips], positions[skips + 1]
    edges = np.array([grid.days(each) for each in (before, before + 1, after - 1, after)])
    before, first, last, after = edges[:, edges[3] - edges[0] > _SHORTEST]
    if len(before) < 2:
        return grid

    days = np.arange(*grid.days(positions[[0, -1]]) + np.arange(2))
    date, gap, lengths = day_of_year(days), (np.searchsorted(before, days) - 1).clip(0), after - before - 1
    in_gap = (days > before[gap]) & (days < after[gap])
    is_quiet = (np.bincount(date, ~in_gap, 365) == 0) & (np.bincount(date, minlength=365) > 1)
    # Weeks leave it open on which day a closure begins, and mostly it is the first of a month.
    is_skipped = np.bincount(date, (days >= first[gap]) & (days <= last[gap]), 365) > 0
    is_skipped |= np.bincount(_YEAR.month, ~is_quiet)[_YEAR.month] == 0

    closed: list[int] = []
    for run in _runs(is_quiet):
        own = np.unique(gap[date == run[0]])
        outages = np.count_nonzero(np.delete(lengths, own) >= len(run) / 2)
        chance = ((outages + 0.5) * len(run) / len(days)) ** len(own) * 365 / len(run)
        dates = run[is_skipped[run]]
        if len(dates) and len(run) >= max(_SHORTEST, np.median(lengths[own]) / 2) and chance < _CHANCE:
            closed += dates.tolist()
            span = " to ".join(f"{day.day} {day.month_name()}" for day in _YEAR[dates[[0, -1]]])
            reading.note(
                f"no year has rows from {span}, so the forecast skips that time too. "
                "--gaps missing forecasts through it."
            )
    return replace(grid, closed=frozenset(closed))


def _runs(marked: np.ndarray) -> list[np.ndarray]:
    """The runs of marked days of the year. One may go over New Year."""
    order = np.roll(np.arange(len(marked)), -marked.argmin())
    parts = np.split(order, np.flatnonzero(np.diff(marked[order])) + 1)
    return [part for part in parts if marked[part[0]]]
