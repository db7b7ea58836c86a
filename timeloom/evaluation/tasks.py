"""What is to be scored: some series, a horizon, and the protocol that cuts them into pasts and futures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from timeloom.forecasters.options import ForecastOptions
from timeloom.forecasters.quantiles import DECILES
from timeloom.series import Series, SeriesSet
from timeloom.series.split import Split

MOST_ROLLING_WINDOWS = 20
FEWEST_VALUES = 8


class Cuts(NamedTuple):
    """Where one item is cut."""

    training: int  # The leading steps that may be fitted on, and whose deviation is the unit of MSE and MAE.
    origins: np.ndarray  # The first forecast step of each window.


class Protocol:
    name: str
    longest_past: ClassVar[int | None] = None  # For the model and for the scale of MASE.
    needs_scale: ClassVar[bool] = False  # If so, a window with no seasonal scale counts in no figure at all.

    def cut(self, series: SeriesSet, item: Series, horizon: int) -> Cuts:
        raise NotImplementedError


@dataclass(frozen=True)
class Rolling(Protocol):
    """GIFT-Eval's and fev's: the last windows, end to end. By default a tenth of the series, in at most 20.

    `earlier=1` takes as many windows just before those, 2 the ones before them, and so on.
    """

    windows: int | None = None
    earlier: int = 0
    name = "rolling"

    def cut(self, series: SeriesSet, item: Series, horizon: int) -> Cuts:
        count = self.windows or min(MOST_ROLLING_WINDOWS, -(-item.length // (10 * horizon)))
        most = min((self.earlier + 1) * count, (item.length - 1) // horizon)
        origins = item.length - horizon * np.arange(most, self.earlier * count, -1)
        return Cuts(int(origins.min(initial=item.length)), origins)


class SuiteRolling(Rolling):
    """A suite folder's: rolling windows that have some past, a true value and all their known covariates."""

    longest_past = 2048
    needs_scale = True

    def cut(self, series: SeriesSet, item: Series, horizon: int) -> Cuts:
        known = [series.covariates.index(name) for name in series.known_covariates]
        planned = item.values[:0] if item.covariates is None else item.covariates[known]
        training, origins = super().cut(series, item, horizon)
        usable = (
            each for each in origins if can_be_scored(item.values, planned, each, horizon, self.longest_past)
        )
        return Cuts(training, np.fromiter(usable, int))


def can_be_scored(target: np.ndarray, known: np.ndarray, origin: int, horizon: int, context: int) -> bool:
    """Whether a window of (variates, time) has some past, a true value and all its known covariates."""
    past, ahead = slice(max(origin - context, 0), origin), slice(origin, origin + horizon)
    return bool(
        np.isfinite(target[:, past]).sum(axis=-1).min() >= FEWEST_VALUES
        and np.isfinite(target[:, ahead]).any()
        and np.isfinite(known[:, ahead]).all()
    )


@dataclass(frozen=True)
class LongHorizon(Protocol):
    """The papers': every window whose future lies in the test part."""

    split: Split
    stride: int = 1
    name = "long-horizon"

    def cut(self, series: SeriesSet, item: Series, horizon: int) -> Cuts:
        source = f'"{item.id}" in {series.name}' if len(series.items) > 1 else series.name
        train, _, test = self.split.parts(item.length, source)
        return Cuts(len(train), np.arange(max(test.start, 1), test.stop - horizon + 1, self.stride))


@dataclass(frozen=True)
class Cutoffs(Protocol):
    """The windows of forecasts that already exist."""

    origins: Mapping[tuple, Sequence[int]]  # On the grid and rising, by each item's key.
    name: str

    def cut(self, series: SeriesSet, item: Series, horizon: int) -> Cuts:
        origins = np.array(self.origins.get(item.key, ()), int) - item.start
        return Cuts(int(origins.min(initial=item.length)), origins)


@dataclass(frozen=True, eq=False)
class Task:
    """All that decides a score, but for the model."""

    series: SeriesSet
    horizon: int
    protocol: Protocol = field(default_factory=Rolling)
    options: ForecastOptions = field(default_factory=ForecastOptions)
    context_length: int | None = None
    scored: tuple[str, ...] = ()  # The variates that count, if not all. The model sees them all.
    season: int | None = None  # Of MASE and of the baselines, if not that of the series.
    quantile_levels: tuple[float, ...] = ()  # Those whose coverage is wanted.
    level: str | None = None  # Of a hierarchy, where its totals are scored too.

    @cached_property
    def cuts(self) -> list[Cuts]:
        return [self.protocol.cut(self.series, item, self.horizon) for item in self.series.items]

    @property
    def levels(self) -> tuple[float, ...]:
        return DECILES + self.quantile_levels

    @property
    def variates(self) -> tuple[str, ...]:
        return self.scored or self.series.variates

    @cached_property
    def rows(self) -> list[int]:
        """Where the scored variates are in the series."""
        rows = {name: row for row, name in enumerate(self.series.variates)}
        return [rows[name] for name in self.variates]

    @property
    def training(self) -> list[np.ndarray]:
        pairs = zip(self.series.items, self.cuts, strict=True)
        return [item.values[:, : cuts.training] for item, cuts in pairs]
