"""What effects are fitted on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from timeloom.effects.events import Events

MAX_COVARIATES = 200
SOURCES = ("holidays", "calendar", "other_targets")  # What moves a forecast, besides the covariates.
DAY = 86_400

Arrays = Sequence[np.ndarray] | np.ndarray


@dataclass(frozen=True, eq=False)
class History:
    """All that is known of some items, in the user's units and with NaN for missing."""

    targets: Arrays  # Each (variates, time).
    covariates: Arrays | None = None  # Each (covariates, time + horizon). A NaN future: only up to now.
    categorical: Sequence[int] = ()  # The covariates that hold codes of categories.
    season: int | None = None
    step: float | None = None  # Seconds, roughly.
    stamps: Callable[[int], np.ndarray] | None = None  # An item's local datetime64, (time + horizon,).
    ends: np.ndarray | None = None  # Equal for the items that end at one instant. Only they share evidence.
    zoned: bool = False  # Whether the clock may change.
    events: Events | None = None

    @property
    def covariate_count(self) -> int:
        return 0 if self.covariates is None else len(self.covariates[0])

    def source(self, name: str) -> int:
        """Where one of `SOURCES` stands, after the covariates."""
        return self.covariate_count + SOURCES.index(name)

    @property
    def steps_a_day(self) -> float:
        """0 without dates."""
        return DAY / self.step if self.step else 0.0
