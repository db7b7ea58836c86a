"""Series on a regular time grid, and what is needed to write a forecast in the user's own terms."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.periods import calendar_periods
from timeloom.series.grid.calendars import DAY, HOUR, Clock, Grid, Monthly, Weekly
from timeloom.series.limits import check_horizon
from timeloom.series.panel import Panel


@dataclass(frozen=True, eq=False, slots=True)
class Series:
    """One item: a whole wide file, or one id of a long file. Arrays are float64, with NaN for missing.

    Args:
        values: The targets, (variates, time).
        key: The item's entry in each id column.
        grid: Its time steps. By default they are numbered from 0.
        start: Where the first step lies on the grid.
        covariates: The exogenous variables, (covariates, time).
        future_covariates: (covariates, planned steps), NaN where they are not known in advance.

    Example:
        ```python
        item = Series(np.array([[3.0, 5.0, 4.0]]), key=("north",))
        item.future_timestamps(2)  # 3, 4
        ```
    """

    values: np.ndarray
    key: tuple[Any, ...] = ()
    grid: Grid = field(default_factory=Grid)
    start: int = 0
    covariates: np.ndarray | None = None
    future_covariates: np.ndarray | None = None

    @property
    def id(self) -> str:
        return "/".join(map(str, self.key))

    @property
    def length(self) -> int:
        return self.values.shape[-1]

    @property
    def timestamps(self) -> pd.Index:
        """The date of each step, or its number where the file has no dates."""
        return self.grid.stamps(self.start + np.arange(self.length))

    def future_timestamps(self, horizon: int) -> pd.Index:
        """The dates of the `horizon` steps after the last, or their numbers where the file has no dates."""
        check_horizon(horizon)
        return self.grid.stamps(self.start + self.length + self.steps_ahead(horizon))

    def steps_ahead(self, horizon: int) -> np.ndarray:
        """How far past the end each forecast step lies, from 0. Those that every year lacks are skipped."""
        return self.grid.open_steps(self.start + self.length, horizon)

    def until(self, stop: int) -> Self:
        """The item as it stood after `stop` steps (counted from the end if negative), with no future."""
        covariates = None if self.covariates is None else self.covariates[:, :stop]
        return replace(self, values=self.values[:, :stop], covariates=covariates, future_covariates=None)

    def covariates_ahead(self, horizon: int) -> np.ndarray:
        """(covariates, time + horizon), with NaN where no future was given."""
        assert self.covariates is not None
        if not horizon:
            return self.covariates
        values = np.hstack([self.covariates, np.full((len(self.covariates), horizon), np.nan)])
        if (given := self.future_covariates) is not None:
            values[:, self.length : self.length + given.shape[1]] = given[:, :horizon]
        return values


@dataclass(frozen=True, eq=False)
class SeriesSet:
    """Items that share their columns and their time step, as `read_series` returns them.

    Attributes:
        items: A `Series` for each id, or one for a wide file.
        variates: The columns to forecast.
        season: The steps in one seasonal cycle.
        name: What messages call the source: its file name.
        notes: Every guess that reading made.
        id_columns: The columns that give each item's `key`.
        timestamp_column: The name of a forecast's time column.
        covariates: Every other column. True and false are 1 and 0.
        categories: The labels that each text covariate indexes.
        known_covariates: The covariates whose future was given.
        new_items: Those that only the future has, each of length 0.

    Example:
        ```python
        series = SeriesSet([Series(np.ones((2, 100)))], variates=("load", "price"), season=24)
        ```
    """

    items: list[Series]
    variates: tuple[str, ...]
    season: int = 1
    name: str = "series"
    notes: tuple[str, ...] = ()
    id_columns: tuple[str, ...] = ()
    timestamp_column: str = "timestamp"
    covariates: tuple[str, ...] = ()
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    known_covariates: tuple[str, ...] = ()
    new_items: list[Series] = field(default_factory=list)

    def label(self, item: int, variate: int) -> str:
        """What the user calls one variate of one item."""
        identity, column = self.items[item].id, self.variates[variate]
        return f"{identity}: {column}" if identity and len(self.variates) > 1 else identity or column

    def panel(self, horizon: int = 0) -> Panel:
        """What a model is handed, to forecast so many steps."""
        check_horizon(horizon or 1, len(self.items) * len(self.covariates))
        by_identity = {id(item.grid): item.grid for item in self.items}  # Hashing a grid is slow.
        grids = {grid: number for number, grid in enumerate(dict.fromkeys(by_identity.values()))}
        numbers = {identity: grids[grid] for identity, grid in by_identity.items()}
        grid = np.array([numbers[id(item.grid)] for item in self.items])
        # Rows that were merely counted from 0 may be of any time, so they must not pass for simultaneous.
        is_counted = list(grids) == [Grid()] and not any(item.start for item in self.items)
        return Panel.of(
            [item.values for item in self.items],
            grid=grid,
            grids=[None] if is_counted else list(grids),
            name=self.name,
            origin=np.array([item.start + item.length for item in self.items]),
            covariates=[item.covariates_ahead(horizon) for item in self.items] if self.covariates else None,
            names=self.covariates,
            known=self.known_covariates,
            categories=self.categories,
            season=self.season,
            periods=np.array([grid_periods(each) for each in grids], np.float32)[grid],
            label=lambda item, variate: f'"{self.label(item, variate)}"',
        )

    def steps_ahead(self, horizon: int) -> np.ndarray | None:
        """Those of each item, (items, horizon), if any skips a step."""
        if not horizon or not self.items[0].grid.closed:
            return None
        check_horizon(horizon, len(self.items))
        steps = np.array([item.steps_ahead(horizon) for item in self.items])
        return steps if steps.max() >= horizon else None

    def span(self, horizon: int) -> int:
        """How far a model has to forecast, with the steps that are skipped."""
        return horizon if (steps := self.steps_ahead(horizon)) is None else int(steps.max()) + 1

    def without_covariates(self) -> Self:
        if not self.covariates:
            return self
        items, new = (
            [Series(s.values, s.key, s.grid, s.start) for s in own] for own in (self.items, self.new_items)
        )
        return replace(self, items=items, new_items=new, covariates=(), categories={}, known_covariates=())

    def require_future(self, horizon: int, allow_blanks: bool = True) -> None:
        """Refuse a plan that has no row for one of the next steps, or a blank cell if none is allowed."""
        rows = [self.covariates.index(name) for name in self.known_covariates]
        for item in self.items if rows else ():
            plan = (
                np.empty((len(rows), 0)) if item.future_covariates is None else item.future_covariates[rows]
            )
            steps = item.steps_ahead(horizon)
            blank = np.isnan(plan[:, steps[steps < plan.shape[1]]])
            step, names = blank.shape[1], self.known_covariates
            if blank.any() and not allow_blanks:
                step = int(blank.any(axis=0).argmax())
                names = tuple(compress(names, blank[:, step]))
            if step < horizon:
                where = f" of series {quoted(item.id)}" if item.id else ""
                raise TimeloomError(
                    f"{self.name}: the model needs the next {horizon:,} values of {listed(names)}{where}, "
                    f"and has none for {item.future_timestamps(step + 1)[step]} (step {step + 1:,}). "
                    "Give them with --future FILE, or as future_df, or shorten the horizon."
                )

    def future_frame(self, horizon: int) -> pd.DataFrame:
        """The id, time and `target_name` columns of a forecast (items, variates, horizon), flattened."""
        shape = (len(self.items), len(self.variates), horizon)
        check_horizon(horizon, shape[0] * shape[1])
        item, variate, step = np.indices(shape, sparse=True)
        keys = pd.DataFrame([series.key for series in self.items], columns=list(self.id_columns))
        frame = keys.take(np.broadcast_to(item, shape).ravel()).reset_index(drop=True)

        # Items mostly end together, so each distinct future is worked out once.
        ends: dict[tuple[int, int], int] = {}
        which = np.array([ends.setdefault((id(s.grid), s.start + s.length), len(ends)) for s in self.items])
        futures = [self.items[at].future_timestamps(horizon) for at in np.unique(which, return_index=True)[1]]
        if len({future.dtype for future in futures}) > 1:  # Some lie outside the years of nanoseconds.
            futures = [f.as_unit("us") if isinstance(f, pd.DatetimeIndex) else f for f in futures]
        rows = np.broadcast_to(which[item] * horizon + step, shape).ravel()
        frame[self.timestamp_column] = futures[0].append(futures[1:]).take(rows)
        frame["target_name"] = np.array(self.variates, dtype=object)[np.broadcast_to(variate, shape).ravel()]
        return frame


def grid_periods(grid: Grid) -> tuple[float, ...]:
    """The steps in an hour, a day, a week and a year. Zeros without dates."""
    periods: np.ndarray
    match grid.calendar:
        case Clock():
            periods = calendar_periods(np.timedelta64(grid.step, "us"))
        case Monthly(days=days):
            periods = calendar_periods("MS") * len(days) / grid.step
        case Weekly(slots=slots):  # Business days, or opening hours.
            daily = len(slots) / len({slot // DAY for slot in slots})
            hourly = HOUR / np.diff(slots).min() if daily > 1 else 1 / 24
            periods = np.array([hourly, daily, len(slots), len(slots) * 365.25 / 7]) / grid.step
        case _:
            periods = np.zeros(4)
    return tuple(periods.tolist())
