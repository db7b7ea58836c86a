"""Members that show one model the same series in other ways, so that it makes other errors."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from timeloom.errors import TimeloomWarning
from timeloom.forecasters.method import Method, Request
from timeloom.forecasters.quantiles import DECILES
from timeloom.forecasters.running import run_method
from timeloom.series.panel import Panel

LEAST_STEPS = 12  # That a view leaves the model.


@dataclass(frozen=True, eq=False)
class Rows:
    """Series of one step and season. A member gives (rows, horizon, deciles), NaN where it abstains."""

    model: Method
    past: np.ndarray  # (rows, time). Each has a value.
    plain: np.ndarray  # The model's forecast of `past` as it is.
    periods: np.ndarray  # (4,)
    season: int
    horizon: int

    @cached_property
    def lengths(self) -> np.ndarray:
        """The steps from each row's first value on."""
        return self.past.shape[-1] - np.isnan(self.past).argmin(-1)

    @cached_property
    def filled(self) -> np.ndarray:
        """A gap repeats the value before it. NaN remains before the first."""
        steps = np.where(np.isnan(self.past), 0, np.arange(self.past.shape[-1]))
        return np.take_along_axis(self.past, np.maximum.accumulate(steps, -1), -1)

    def ask(self, past: np.ndarray, lengths: np.ndarray, coarser: int = 1) -> np.ndarray:
        """The model's deciles from the last `lengths` steps of `past`, and NaN where that is 0."""
        request = Request(-(-self.horizon // coarser), DECILES, max(self.season // coarser, 1))
        deciles, asked = np.full((len(past), request.horizon, len(DECILES)), np.nan), lengths > 0
        if asked.any():
            periods = np.broadcast_to(self.periods / np.float32(coarser), (len(past), 4))
            panel = replace(Panel.of(past[:, None], periods=periods), start=past.shape[-1] - lengths)
            with warnings.catch_warnings(action="ignore", category=TimeloomWarning):  # The fusor says it.
                deciles[asked] = run_method(self.model, panel[asked], request, None).quantiles[:, 0]
        return deciles


def negated(rows: Rows) -> np.ndarray:
    return -rows.ask(-rows.past, rows.lengths)[..., ::-1]


def recent(rows: Rows) -> np.ndarray:
    """From the last quarter of the past, or its last three seasons."""
    return _shortened(rows, np.maximum(rows.lengths // 4, 3 * rows.season))


def latest(rows: Rows) -> np.ndarray:
    """From so little that a long season is lost, and what the series has just done is all."""
    return _shortened(rows, np.maximum(rows.lengths // 16, min(3 * rows.season // 2, 96)))


def logarithm(rows: Rows) -> np.ndarray:
    """For a past that is never negative. The offset keeps zeros in reach, in any unit."""
    offset = 0.05 * np.nanmean(rows.past, -1, keepdims=True)
    suits = (np.nanmin(rows.past, -1) >= 0) & (offset[:, 0] > 0)
    logs = rows.ask(np.log(np.where(suits[:, None], rows.past + offset, 1)), rows.lengths * suits)
    return np.exp(logs) - offset[..., None]


def coarse(rows: Rows) -> np.ndarray:
    """At a step of about four, which divides the season if any does."""
    return _coarsened(rows, next((steps for steps in (4, 3, 5, 6, 7) if rows.season % steps == 0), 3))


def coarser(rows: Rows) -> np.ndarray:
    """At a step of one season, which hides it. If that is short, of four."""
    return _coarsened(rows, rows.season if rows.season > 7 else 4 * max(rows.season, 2))


def _shortened(rows: Rows, lengths: np.ndarray) -> np.ndarray:
    lengths = np.maximum(lengths, LEAST_STEPS)
    return rows.ask(rows.past, np.where(lengths < 0.8 * rows.lengths, lengths, 0))


def _coarsened(rows: Rows, steps: int) -> np.ndarray:
    """The plain forecast, moved to where a forecast of the means of so many `steps` puts them."""
    blocks, count = rows.lengths // steps, len(rows.past)
    blocks = np.where((blocks >= LEAST_STEPS) & (2 * rows.horizon >= steps), blocks, 0)
    if not blocks.any():
        return np.full_like(rows.plain, np.nan)
    means = rows.filled[:, -blocks.max() * steps :].reshape(count, -1, steps).mean(-1)
    wanted = rows.ask(means, blocks, steps).mean(-1)

    # The last block is made whole with the steps of a block, or a season, before.
    path, back = np.hstack([rows.filled, rows.plain.mean(-1)]), max(steps, rows.season)
    lag = np.where(rows.lengths >= back, back, steps)[:, None]
    rest = np.take_along_axis(path, path.shape[-1] - lag + np.arange(-rows.horizon % steps), -1)
    shifts = wanted - np.hstack([path[:, -rows.horizon :], rest]).reshape(count, -1, steps).mean(-1)

    # Lines join the middles of the blocks, from no shift at the last value.
    middles = np.append(-1, np.arange(shifts.shape[-1]) * steps + (steps - 1) / 2)
    place = np.interp(np.arange(rows.horizon), middles, np.arange(len(middles)))
    before, shifts = place.astype(int), np.pad(shifts, ((0, 0), (1, 1)))
    shift = shifts[:, before] + (place - before) * (shifts[:, before + 1] - shifts[:, before])
    return rows.plain + shift[..., None]
