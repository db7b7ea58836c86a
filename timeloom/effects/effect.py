"""A fitted effect: how it is taken out of a past, and put back into a forecast."""

from dataclasses import dataclass

import numpy as np

MOST_LOG_FACTOR = 4.0


@dataclass(frozen=True, eq=False)
class Effect:
    """A blend of an effect that adds and one that multiplies, over some steps of some rows.

    remainder = (1 - share) * (target - added) + share * ((target + offset) / factor - offset)

    That is a straight line in the target, so one forecast of the remainder serves both, quantiles included.
    """

    links: np.ndarray  # (rows, 2, steps): what is added, and the log of the factor.
    share: np.ndarray  # (rows, 1)
    offset: np.ndarray  # (rows, 1)

    def remove(self, target: np.ndarray) -> np.ndarray:
        scale, shift = self.line()
        return (target - shift) / scale

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """The scale and the shift that turn a remainder into the target."""
        lost = -np.expm1(-self._log_factor())
        scale = 1 / (1 - self.share * lost)
        return scale, ((1 - self.share) * self.links[:, 0] + self.share * self.offset * lost) * scale

    def split(self, parts: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Turn `parts` (rows, 2, drivers, steps) of the links into parts of target - remainder."""
        logs = self.links[:, 1]
        lost = np.divide(-np.expm1(-self._log_factor()), logs, out=np.ones_like(logs), where=logs != 0)
        weight = self.share * (target + self.offset) * lost
        return (1 - self.share[:, None]) * parts[:, 0] + weight[:, None] * parts[:, 1]

    def deviation(self, doubts: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Turn the links' standard errors (rows, 2, steps) into the target's."""
        return (1 - self.share) * doubts[:, 0] + self.share * np.abs(target + self.offset) * doubts[:, 1]

    def _log_factor(self) -> np.ndarray:
        return np.clip(self.links[:, 1], -MOST_LOG_FACTOR, MOST_LOG_FACTOR)
