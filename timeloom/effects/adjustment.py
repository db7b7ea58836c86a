"""All that is done to a panel's past before the forecaster sees it, and undone in its forecast."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from timeloom.effects.clock import off_the_clock
from timeloom.effects.effect import Effect
from timeloom.effects.history import History
from timeloom.effects.tails import Squash


class Restored(NamedTuple):
    point: np.ndarray  # (rows, horizon)
    quantiles: np.ndarray  # (rows, horizon, levels)
    contributions: list[tuple[int, np.ndarray]]  # A source, which may come again, and (rows, horizon).


@dataclass(frozen=True, eq=False)
class Adjustment:
    """It holds the horizon alone, so that the pasts of many panels need not be kept."""

    items: np.ndarray  # (rows,)
    variates: np.ndarray  # (rows,)
    sources: list[int]  # Of the drivers.
    effect: Effect | None
    parts: np.ndarray | None  # (rows, 2, drivers, horizon), if they are to be explained.
    doubts: np.ndarray | None  # (rows, 2, horizon)
    closed_by: np.ndarray  # (rows, horizon): the source that makes a step zero, or -1.
    shifts: np.ndarray | None  # (rows, horizon), of the clock.
    squash: Squash | None

    def restore(
        self, point: np.ndarray, quantiles: np.ndarray, scores: np.ndarray, history: History
    ) -> Restored:
        """From the remainder's forecast. `scores` are the levels' places on the normal distribution."""
        contributions = []
        if self.shifts is not None:
            day, plain = round(history.steps_a_day), point
            point, quantiles = (off_the_clock(each, self.shifts, day) for each in (point, quantiles))
            contributions.append((history.source("calendar"), point - plain))
        if self.effect is not None and self.doubts is not None:
            scale, shift = self.effect.line()
            point, quantiles = point * scale + shift, quantiles * scale[..., None] + shift[..., None]
            quantiles = _widened(quantiles, point, self.effect.deviation(self.doubts, point), scores)
            if self.parts is not None:
                parts = self.effect.split(self.parts, point).swapaxes(0, 1)
                contributions += zip(self.sources, parts, strict=True)
        if self.squash is not None:
            stretch = self.squash.stretch(point, sum(part for _, part in contributions))
            contributions = [(source, stretch * part) for source, part in contributions]
            point, quantiles = self.squash.undo(point), self.squash.undo(quantiles)
        closed = self.closed_by >= 0
        for source in np.unique(self.closed_by[closed]).tolist():
            contributions.append((source, -point * (self.closed_by == source)))
        return Restored(np.where(closed, 0, point), np.where(closed[..., None], 0, quantiles), contributions)


def _widened(
    quantiles: np.ndarray, point: np.ndarray, deviation: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Add a normal error that is independent of the forecaster's own."""
    apart = np.maximum((quantiles - point[..., None]) * np.sign(scores), 0)
    return np.sort(quantiles + np.sign(scores) * (np.hypot(apart, deviation[..., None] * scores) - apart))
