"""A fitted effect: how it is taken out of a past, and put back into a forecast."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from timeloom.effects.batches import Peers
from timeloom.effects.filters import filled, mean, quantiles_of

MOST_LOG_FACTOR = 4.0
ZERO_OFFSET = 2.0
OFTEN_ZERO = 0.1


@dataclass(frozen=True, eq=False)
class Effect:
    """A blend of an effect that adds and one that multiplies, over some steps of some rows.

    remainder = (1 - share) * (target - added) + share * ((target + offset) / factor - offset)

    That is a straight line in the target, so one forecast of the remainder serves both, quantiles included.
    """

    links: np.ndarray  # (rows, 2, steps): what is added, and the log of the factor.
    share: np.ndarray  # (rows, 1)
    offset: np.ndarray  # (rows, 1)
    sparse_mean: np.ndarray  # (rows, 1): the mean of a target that is often zero, and 0 for any other.

    def remove(self, target: np.ndarray) -> np.ndarray:
        scale, shift = self.line()
        return (target - shift) / scale

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """The scale and the shift that turn a remainder into the target."""
        lost = -np.expm1(-self._log_factor())
        scale = 1 / (1 - self.share * lost)
        shift = ((1 - self.share) * self.links[:, 0] + self.share * self.offset * lost) * scale
        # A model knows what to make of exact zeros. So a small shift becomes a factor, which keeps them.
        folded = np.clip(shift, -scale * self.sparse_mean / 2, scale * self.sparse_mean)
        return scale + folded / np.maximum(self.sparse_mean, 1e-300), shift - folded

    def split(self, parts: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Turn `parts` (rows, 2, drivers, steps) of the links into parts of the target."""
        logs = parts[:, 1].sum(1)
        lost = -np.expm1(-np.clip(logs, -MOST_LOG_FACTOR, MOST_LOG_FACTOR))
        lost = np.divide(lost, logs, out=np.ones_like(logs), where=logs != 0)
        shifted = np.clip(
            target / np.where(self.sparse_mean > 0, self.sparse_mean, np.inf), self.sparse_mean == 0, 1
        )
        weights = np.stack(
            [(1 - self.share) * shifted, self.share * (target + self.offset * shifted) * lost], 1
        )
        return (weights[:, :, None] * parts).sum(1)

    def deviation(self, doubts: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Turn the links' standard errors (rows, 2, steps) into the target's."""
        return (1 - self.share) * doubts[:, 0] + self.share * np.abs(target + self.offset) * doubts[:, 1]

    def _log_factor(self) -> np.ndarray:
        return np.clip(self.links[:, 1], -MOST_LOG_FACTOR, MOST_LOG_FACTOR)


class Fit(NamedTuple):
    past: Effect
    ahead: Effect
    parts: np.ndarray | None  # (rows, 2, drivers, horizon): each driver's part of the links ahead.
    doubts: np.ndarray  # (rows, 2, horizon): the links' standard errors.
    moved: np.ndarray  # (rows, drivers): which have any effect.


class Links(NamedTuple):
    """The target as it is and in logarithms, where effects that multiply add."""

    scores: np.ndarray  # (rows, 2, steps), centred and scaled.
    units: np.ndarray  # (rows, 2): what a score of 1 stands for.
    stretch: np.ndarray  # (rows, 2): the same as a share of the target's level, at its geometric mean.
    offset: np.ndarray  # (rows, 1): added before the logarithm.
    sparse_mean: np.ndarray  # (rows, 1), as in `Effect`.
    positive: np.ndarray  # (rows, 1). If not, the second link repeats the first, and is not used.

    @classmethod
    def of(cls, target: np.ndarray, seen: np.ndarray, peers: Peers) -> Self:
        values = filled(target)
        size = np.maximum(mean(np.abs(values), seen), 1e-300)
        values = values / size
        lowest = values.min(-1, keepdims=True)
        # Near zero a logarithm would blow up noise, the more so for counts that are often zero.
        zeros = mean(1.0 * (values == 0), seen)
        offset = 0.1 * (lowest < 0.1) + ZERO_OFFSET * zeros
        logs = np.where(lowest >= 0, np.log(np.maximum(values, 0) + offset), values)
        # Events lift the mean, and an item that has had none is to get its peers' effect in full.
        level = np.where(lowest >= 0, np.maximum(quantiles_of(values, seen, [0.5]), 0.5), 1)
        scores = np.stack([values / level, logs], 1)
        scores -= mean(scores, seen[:, None])
        variance = mean(scores**2, seen[:, None])
        # Items that are never negative share one unit, so that a common weight is a common percentage.
        alike = peers.total(1.0 * (lowest < 0))[..., None] == 0
        spread = np.maximum(np.sqrt(np.where(alike, peers.mean(variance), variance)), 1e-12)
        units = spread[..., 0] * np.concatenate([size * level, np.ones_like(size)], 1)
        slope = np.where(lowest >= 0, np.exp(mean(logs * (lowest >= 0), seen)) / level, 1)
        stretch = spread[..., 0] * np.concatenate([np.ones_like(slope), slope], 1)
        scores, sparse = (scores / spread).astype(np.float32), (zeros > OFTEN_ZERO) & (lowest >= 0)
        return cls(scores, units, stretch, offset * size, size * sparse, lowest >= 0)
