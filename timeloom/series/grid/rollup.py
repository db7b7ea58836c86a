"""Sums over periods, of which the first and the last may be unfinished."""

import numpy as np
import pandas as pd

from timeloom.series.grid.calendars import WEEK, Grid, Monthly, Numbers
from timeloom.series.grid.frequency import infer_grid
from timeloom.series.options import Reading


def finished_periods(grid: Grid, stamps: pd.Index, reading: Reading) -> tuple[int, int] | None:
    """The first and last positions on `grid` whose periods the distinct `stamps` cover, if not all do."""
    moments = grid.moments(stamps)
    slack = period_slack(grid)
    period = (grid.calendar.ticks(moments) - grid.phase + slack) // grid.step
    first, last = int(period[0]), int(period[-1])
    if len(np.unique(period)) == len(period):
        return None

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
            cut.append(missed > 0.02 * others.sum() and missed >= (2 if long else 4) * max(last - first, 1))
    if not any(cut):
        return None
    names = grid.stamps(np.array([first, last]))
    periods = " and ".join(str(name).removesuffix(" 00:00:00") for name in names[np.array(cut)])
    if reading.options.partial_periods == "keep" or first + cut[0] > last - cut[1]:
        reading.warn(f"the rows cover only part of the step of {grid} at {periods}, so its sum is too low.")
        return None
    reading.skip(
        f"left out the unfinished step of {grid} at {periods}, which the rows cover only in part. "
        "--partial-periods keep keeps it."
    )
    return first + int(cut[0]), last - int(cut[1])


def period_slack(grid: Grid) -> int:
    """How many ticks of a period come before the one that names it, which is its first or its last."""
    return (grid.step - 1) * (isinstance(grid.calendar, Monthly) and grid.calendar.days == (31,))
