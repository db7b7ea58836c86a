"""Keep a daily pattern at its local hour across a change of the clock.

Forecasters count steps. So the past is moved to where it would lie had the clock always stood as it does
now, and the forecast is moved on to where the clock will stand.
"""

import numpy as np

from timeloom.effects.batches import FitBatch
from timeloom.effects.filters import by_slot, filled, mean


def clock_shifts(batch: FitBatch) -> np.ndarray | None:
    """(rows, length + horizon): the steps by which the clock is ahead of where it stands at the last value.

    They are 0 for a series that kept to the sun at an earlier change, and None if they all are.
    """
    length, day, peers = batch.length, round(batch.steps_a_day), batch.peers
    if batch.zone is None or batch.steps_a_day < 24:
        return None
    elapsed = (batch.stamps - batch.stamps[:, length - 1, None]).astype(float) / batch.step
    shifts = np.rint(elapsed - np.arange(1 - length, batch.horizon + 1)).astype(int)
    shifts *= np.abs(shifts).max(-1, keepdims=True) <= day / 12  # Any more is a grid that skips hours.
    if not shifts.any() or length < 2 * day:
        return None
    shifts = shifts[peers.group]
    local, solar = (_regularity(each, day) for each in (on_the_clock(batch.target, shifts), batch.target))
    shifts *= (local >= solar - 1e-3)[:, None] & (local > 0.05)[:, None]
    return shifts if shifts.any() else None


def on_the_clock(past: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    length = past.shape[-1]
    return np.take_along_axis(past, np.clip(np.arange(length) - shifts[:, :length], 0, length - 1), -1)


def off_the_clock(forecast: np.ndarray, shifts: np.ndarray, day: int) -> np.ndarray:
    """Move a forecast (rows, horizon, ...). Past its end the day before stands in, or else its last step."""
    horizon = forecast.shape[1]
    steps = np.arange(horizon) + shifts
    steps = np.where((steps >= horizon) & (steps >= day), steps - day, steps)
    return forecast[np.arange(len(forecast))[:, None], np.clip(steps, 0, horizon - 1)]


def _regularity(past: np.ndarray, day: int) -> np.ndarray:
    """(rows,): the share of the hourly changes' variance that the time of day explains, beyond chance."""
    values, hour = filled(past), max(day // 24, 1)
    changes, seen = values[:, hour:] - values[:, :-hour], ~np.isnan(past[:, hour:])
    changes = changes * seen / np.maximum(mean(np.abs(changes), seen), 1e-300)
    explained = (by_slot(changes, day) ** 2 / np.maximum(by_slot(1.0 * seen, day), 1)).sum(-1)
    return explained / np.maximum((changes**2).sum(-1), 1e-12) - day / np.maximum(seen.sum(-1), day)
