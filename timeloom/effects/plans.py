"""Refuse planned values that cannot be meant, such as a price in cents after a past in dollars."""

import numpy as np

from timeloom.errors import TimeloomError, quoted
from timeloom.series.panel import Panel

MOST_RANGES = 10  # How far outside the range of a column's past, over all items, a planned value may lie.
OTHER_UNIT = 20  # The factor by which an item's whole plan may exceed all its past, or fall short of it.


def check_plan(panel: Panel, horizon: int) -> None:
    """For a call that is given a plan. A backtest's future is what happened, and is never refused."""
    rows = [
        row for row, name in enumerate(panel.names) if name in panel.known and name not in panel.categories
    ]
    if panel.covariates is None or not rows or not horizon:
        return
    ranges = np.full((len(panel), 5, len(rows)), np.nan)
    for own, values in zip(ranges, panel.each_beside(horizon), strict=True):
        values = np.where(np.isfinite(values[rows]), values[rows], np.nan)
        parts = values[:, :-horizon], values[:, -horizon:]
        own[:4] = [each.reduce(part, -1, initial=np.nan) for part in parts for each in (np.fmin, np.fmax)]
        own[4] = np.isfinite(parts[0]).sum(-1)
    low, high, least, most, counts = ranges.swapaxes(0, 1)
    lowest, highest = np.fmin.reduce(low), np.fmax.reduce(high)
    # A column that is mostly blank has shown less of its range.
    ranges_allowed = MOST_RANGES * panel.lengths.sum() / np.maximum(counts.sum(0), 1)
    margin = np.where(highest > lowest, ranges_allowed * (highest - lowest), np.inf)
    far = (most > highest + margin) | (least < lowest - margin)
    # A smaller unit leaves the range by little, and so may one item among items of unlike size.
    steady = (low > 0) & (low < high) & (high < OTHER_UNIT * low) & (2 * counts > panel.lengths[:, None])
    scaled = steady & ((least > OTHER_UNIT * high) | ((least > 0) & (most < low / OTHER_UNIT)))
    for item, column in np.argwhere(far | scaled)[:1].tolist():
        place = item, column
        past = (lowest[column], highest[column]) if far[place] else (low[place], high[place])
        value = most[place] if most[place] - past[1] > past[0] - least[place] else least[place]
        where = f" for {panel.label(int(panel.number[item]), 0)}" if len(panel) > 1 else ""
        raise TimeloomError(
            f"{panel.name}: {quoted(panel.names[rows[column]])} is planned at {value:g}{where}, and its past "
            f"runs from {past[0]:g} to {past[1]:g}. Give the plan in the past's unit, or leave the column "
            "out of the plan."
        )
