"""The small interface between `Forecaster` and each kind of model that it runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from timeloom.effects import Explained
from timeloom.errors import TimeloomError, note_logger
from timeloom.forecasters.columns import Columns
from timeloom.series.panel import Panel

logger = note_logger(__name__)

MOST_TOGETHER = 32  # Targets, for one that `reads_groups`. A call holds them all, at up to 20 MB each.


class Prediction(NamedTuple):
    """A forecast as arrays, in the units of the past."""

    point: np.ndarray  # (batch, variates, horizon)
    quantiles: np.ndarray  # (batch, variates, horizon, levels)

    @classmethod
    def point_only(cls, point: np.ndarray) -> "Prediction":
        return cls(point, np.empty((*point.shape, 0)))


@dataclass(frozen=True)
class Request:
    """What to forecast. `levels` rise, and are empty where the point forecast is enough."""

    horizon: int
    levels: tuple[float, ...] = ()
    season: int | None = None
    mean: bool = False  # If so, a method that `has_mean` gives that as its point forecast.

    def season_of(self, values: np.ndarray) -> int:
        """The season that was given, or else one guessed from `values` (variates, time)."""
        if self.season:
            return self.season
        from timeloom.series.grid.season import guess_season

        season = guess_season(values)
        logger.info("A series' season was guessed from its values to be %d. Pass season= to set it.", season)
        return season


class Method(ABC):
    """A way to forecast one batch of equal length. `Forecaster` does the checking, cutting and batching."""

    name: str
    context_length: int | None = None  # The most steps of past that it reads.
    has_quantiles = True
    has_mean = False  # If not, its mean is worked out from its quantiles.
    fits_mean = False  # If not, the recent past sets the level of its mean for intermittent demand.
    mixes_variates = False  # If not, it is given one variate at a time, and none that is wholly missing.
    reads_covariates = False  # If not, it is handed none.
    reads_groups = False  # If so, it does both of those where it `sees_group`, and else neither.
    takes_effects = True  # If not, it stays plain: neither covariates nor holidays reach its forecast.
    takes_calendar = True  # If not, it gets the calendar and the series that lead only when asked.
    sees_final_gap = False  # If not, a past that ends in missing steps is forecast from its last value.
    patch_length = 1  # It pads the past to a multiple of this anyway, so nearby lengths can share a batch.
    columns: Columns | None = None  # Set if it is tied to the columns of the file that it was adapted to.
    known: tuple[str, ...] = ()  # The columns that were known ahead when it was adapted.
    trained_on: dict[str, Any] | None = None  # The mark of a file that it was trained on to the end.

    @cached_property
    def fits_covariates(self) -> bool:
        """Whether the effects of covariates and the calendar are fitted around it. Set it to have both."""
        return not self.reads_covariates

    def sees_group(self, panel: Panel) -> bool:
        """Only when asked: beside the effects, it gains under 1% for twice the time."""
        return self.reads_groups and panel.effects == "all"

    def mixes(self, panel: Panel) -> bool:
        """Whether it is given the targets of each of these items together."""
        return self.mixes_variates or (self.sees_group(panel) and 1 < panel.variates <= MOST_TOGETHER)

    def reads(self, panel: Panel) -> bool:
        """Whether it is given covariates with these items."""
        return panel.covariates is not None and (self.reads_covariates or self.sees_group(panel))

    @abstractmethod
    def forecast(self, batch: Panel, request: Request) -> Prediction:
        """Forecast `batch`, whose values are float64, with NaN for missing and no infinities."""

    def forecast_panel(
        self, panel: Panel, request: Request, context_length: int | None, explain: bool = False
    ) -> Explained | None:
        """Override this to forecast a whole panel, effects and all. None leaves both to `Forecaster`."""
        return None

    def embed(self, batch: Panel) -> np.ndarray:
        """A vector for each series, (batch, variates, width)."""
        raise TimeloomError(f"{self.name} has no embeddings. Use a Time Tracker, such as the bundled model.")
