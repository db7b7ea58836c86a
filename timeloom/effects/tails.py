"""Pull in both tails of a target that spikes up and down, such as a power price, before effects are fitted.

Its drivers move it little near its usual level and much far from it, which no line or logarithm can follow.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from timeloom.effects.filters import filled, mean, quantiles_of

USUAL_STEPS = 512  # That set the usual level. A shorter past cannot tell a heavy tail from a trend.
JUDGED_STEPS = 1024
LEAST_GAIN = 0.1  # In log likelihood a step.
LEAST_DEPTH = 1.5  # Of the lowest value, in widths. A series with no lower tail is better in logarithms.
MOST_REPEATS = 0.1  # Of steps. A likelihood of values that repeat says nothing.


@dataclass(frozen=True, eq=False)
class Squash:
    """asinh about the usual level, which leaves the values near it as they are. Each field is (rows, 1)."""

    centre: np.ndarray
    width: np.ndarray
    reach: np.ndarray  # The furthest that a squashed value is followed, in widths.
    applies: np.ndarray

    def apply(self, target: np.ndarray) -> np.ndarray:
        squashed = self.centre + self.width * np.arcsinh((target - self.centre) / self.width)
        return np.where(self.applies, squashed, target)

    def undo(self, values: np.ndarray) -> np.ndarray:
        """For (rows, ...)."""
        flat = values.reshape(len(values), -1)
        widths = np.clip((flat - self.centre) / self.width, -self.reach, self.reach)
        return np.where(self.applies, self.centre + self.width * np.sinh(widths), flat).reshape(values.shape)

    def stretch(self, values: np.ndarray, move: np.ndarray | float) -> np.ndarray:
        """The factor by which undoing enlarges a `move` that ended at `values`."""
        is_moved = self.applies & (np.abs(move) > 1e-9 * self.width)
        undone = self.undo(values) - self.undo(values - move)
        return np.divide(undone, move, out=np.ones_like(undone), where=is_moved)

    def where_moved(self, moved: np.ndarray) -> Self:
        """`moved` is (rows, drivers). A row with no effect keeps its plain forecast."""
        return replace(self, applies=self.applies & moved.any(-1, keepdims=True))


def find_squash(target: np.ndarray, season: int) -> Squash | None:
    """It applies to the rows whose changes it makes likelier than they are as values or as logarithms."""
    seen, values = ~np.isnan(target[:, -JUDGED_STEPS:]), filled(target)[:, -JUDGED_STEPS:]
    suits = seen.sum(-1, keepdims=True) >= USUAL_STEPS
    if not suits.any():
        return None
    late, seen_late = values[:, -USUAL_STEPS:], seen[:, -USUAL_STEPS:]
    centre = quantiles_of(late, seen_late, [0.5])
    width = mean(np.abs(late - centre), seen_late)
    suits &= (width > 0) & (mean(1.0 * (np.diff(values) == 0), seen[:, 1:]) < MOST_REPEATS)
    width = np.where(suits, width, np.abs(values).max(-1, keepdims=True) + 1)
    scores = (values - centre) / width
    suits &= scores.min(-1, keepdims=True) < -LEAST_DEPTH

    is_positive = values.min(-1, keepdims=True) > 0
    logs, squashed = np.log(np.where(is_positive, values / width, 1)), np.arcsinh(scores)
    as_logs = np.where(is_positive, _cost(logs, seen, season) + mean(logs, seen), np.inf)
    as_squashed = _cost(squashed, seen, season) + mean(np.log(np.hypot(1, scores)), seen)
    suits &= as_squashed + LEAST_GAIN < np.minimum(_cost(scores, seen, season), as_logs)
    reach = np.abs(squashed).max(-1, keepdims=True) + 1
    return Squash(centre, width, reach, suits) if suits.any() else None


def _cost(values: np.ndarray, seen: np.ndarray, season: int) -> np.ndarray:
    """The negative log likelihood a step of the changes that the last season lacked, but for a constant."""
    changes, counted = np.diff(values), seen[:, 1:] & seen[:, :-1]
    if 1 < season < values.shape[-1] / 4:
        changes, counted = (
            changes[:, season:] - changes[:, :-season],
            counted[:, season:] & counted[:, :-season],
        )
    return np.log(mean(changes**2, counted) + 1e-24) / 2
