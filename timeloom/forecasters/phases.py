"""What a network is told of the calendar: how long its cycles are, and where in them a forecast starts."""

from typing import Any

import numpy as np
import torch

from timeloom.series.panel import Panel


def calendar_inputs(panel: Panel, model: Any) -> dict[str, torch.Tensor]:
    """Those of `periods` and `phases` that `model` reads, as its keywords."""
    inputs = {}
    if getattr(model, "reads_periods", False):
        inputs["periods"] = torch.tensor(panel.periods)
    if getattr(model, "reads_phases", False):
        inputs["phases"] = torch.from_numpy(calendar_phases(panel))
    return inputs


def calendar_phases(panel: Panel) -> np.ndarray:
    """How much of its hour, day, week and year has passed at each item's first step ahead, (items, 4).

    They are by the local clock, weeks start on Monday, and an item with no dates has NaN.
    """
    phases = np.full((len(panel), 4), np.nan, np.float32)
    is_dated = panel.periods.all(1)
    for number in np.unique(panel.grid[is_dated]).tolist():
        if (grid := panel.grids[number]) is not None:
            items = is_dated & (panel.grid == number)
            stamps = grid.stamps(panel.origin[items]).tz_localize(None)
            hour = (stamps.minute + stamps.second / 60) / 60
            day = (stamps.hour + hour) / 24
            year = (stamps.dayofyear - 1 + day) / (365 + stamps.is_leap_year)
            phases[items] = np.column_stack([hour, day, (stamps.dayofweek + day) / 7, year])
    return phases
