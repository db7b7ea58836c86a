"""Regular time grids. A calendar numbers the possible moments with ticks, and a grid takes every nth."""

from calendar import day_abbr
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import lru_cache

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError

SECOND = 10**6  # Moments are microseconds since 1970, which reach far past the years that nanoseconds do.
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY
MONDAY = 4 * DAY
_PANDAS_UNIT = pd.date_range("2000", periods=1).unit
_YEAR_10000 = 253_402_300_800 * SECOND


@dataclass(frozen=True)
class Numbers:
    """No dates: a tick is `unit` on the file's own axis."""

    unit: float = 1
    zero: float = 0

    def ticks(self, moments: np.ndarray) -> np.ndarray:
        return np.round((moments - self.zero) / self.unit).astype(np.int64)

    def moments(self, ticks: np.ndarray) -> np.ndarray:
        return np.round(self.zero + ticks * self.unit, 9)


@dataclass(frozen=True)
class Clock:
    """Every microsecond is a tick."""

    def ticks(self, moments: np.ndarray) -> np.ndarray:
        return moments

    def moments(self, ticks: np.ndarray) -> np.ndarray:
        return ticks


@dataclass(frozen=True)
class Weekly:
    """The same moments of each week, counted from Monday: business days, or opening hours."""

    slots: tuple[int, ...]

    def ticks(self, moments: np.ndarray) -> np.ndarray:
        week, within = np.divmod(moments - MONDAY, WEEK)
        return week * len(self.slots) + np.searchsorted(self.slots, within, side="right") - 1

    def moments(self, ticks: np.ndarray) -> np.ndarray:
        week, slot = np.divmod(ticks, len(self.slots))
        return MONDAY + week * WEEK + np.array(self.slots)[slot]


@dataclass(frozen=True)
class Monthly:
    """The same few days of each month, where 31 is the last."""

    days: tuple[int, ...] = (1,)
    time_of_day: int = 0
    weekdays_only: bool = False  # A weekend moves the day towards the middle of the month.

    def ticks(self, moments: np.ndarray) -> np.ndarray:
        month, day, _ = month_and_day(moments)
        return month * len(self.days) + np.searchsorted(np.add(self.days[1:], self.days[:-1]) / 2, day)

    def moments(self, ticks: np.ndarray) -> np.ndarray:
        month, slot = np.divmod(ticks, len(self.days))
        first, following = (m.astype("datetime64[M]").astype("datetime64[D]") for m in (month, month + 1))
        dates = np.minimum(first + np.array(self.days)[slot] - 1, following - 1)
        if self.weekdays_only:
            dates = np.busday_offset(dates, 0, roll="forward" if self.days[0] < 15 else "backward")
        return dates.astype(np.int64) * DAY + self.time_of_day


Calendar = Numbers | Clock | Weekly | Monthly


def localized(stamps: pd.DatetimeIndex, zone: tzinfo | str | None) -> pd.DatetimeIndex:
    """Local times in `zone`. An hour that clocks repeat is summer time, and one that they skip moves on."""
    return stamps.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def converted(stamps: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """The same instants in `zone`. Stamps with no zone are in UTC."""
    return (stamps if stamps.tz else stamps.tz_localize("UTC")).tz_convert(zone)


def month_and_day(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The months since 1970, the day of the month, and whether it is the last."""
    dates = (moments // DAY).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day = (dates - months).astype(np.int64) + 1
    return months.astype(np.int64), day, (dates + 1).astype("datetime64[M]") != months


def day_of_year(days: np.ndarray) -> np.ndarray:
    """From 0 to 364, for days since 1970. A leap day counts as the day before it."""
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    return (dates.dayofyear - 1 - (dates.is_leap_year & (dates.dayofyear > 59))).to_numpy()


@dataclass(frozen=True)
class Grid:
    """Position n is tick `phase + n * step` of the calendar. The default numbers the steps from 0."""

    calendar: Calendar = field(default_factory=Numbers)
    step: int = 1
    phase: int = 0
    zone: tzinfo | None = field(default=None, hash=False)  # dateutil's zones have no hash.
    wall_zone: str | None = None  # Whose clocks the calendar follows, where stamps are given in UTC instead.
    # Days of the year with no rows. Their steps stay, so that cycles keep their length, but are not forecast.
    closed: frozenset[int] = frozenset()

    @property
    def follows_local_time(self) -> bool:
        """Days keep to local midnight when clocks change, while hours keep their length."""
        return not isinstance(self.calendar, Clock) or self.step % DAY == 0

    def moments(self, stamps: pd.Index) -> np.ndarray:
        if not isinstance(stamps, pd.DatetimeIndex):
            return stamps.to_numpy()
        if self.wall_zone:
            stamps = converted(stamps, self.wall_zone)
        elif stamps.tz is not None and self.zone is not None:
            stamps = stamps.tz_convert(self.zone)
        return (stamps.tz_localize(None) if self.follows_local_time else stamps).as_unit("us").asi8

    def positions(self, stamps: pd.Index) -> np.ndarray:
        """The nearest position to each of `stamps`."""
        return (self.calendar.ticks(self.moments(stamps)) - self.phase + self.step // 2) // self.step

    def stamps(self, positions: np.ndarray) -> pd.Index:
        if isinstance(self.calendar, Numbers):
            return pd.Index(self.calendar.moments(self.phase + positions * self.step))
        # Checked on Python's integers, since NumPy's would overflow in silence.
        last = self.phase + int(positions.max(initial=-(2**40))) * self.step
        if last >= self.calendar.ticks(np.array([_YEAR_10000]))[0]:
            raise TimeloomError("The forecast would run past the year 9999. Shorten the horizon.")
        stamps = pd.DatetimeIndex(self.calendar.moments(self.phase + positions * self.step).astype("M8[us]"))
        if len(stamps) and 1678 <= stamps.min().year <= stamps.max().year < 2262:
            stamps = stamps.as_unit(_PANDAS_UNIT)  # What the user's own frames have, so that the two merge.
        if self.zone is None and not self.wall_zone:
            return stamps
        if self.follows_local_time:
            return localized(stamps, self.wall_zone or self.zone).tz_convert(self.zone)
        return stamps.tz_localize("UTC").tz_convert(self.zone)

    def days(self, positions: np.ndarray) -> np.ndarray:
        """Their local dates, in days since 1970."""
        return self.stamps(positions).tz_localize(None).as_unit("us").asi8 // DAY

    def is_closed(self, positions: np.ndarray) -> np.ndarray:
        return np.isin(day_of_year(self.days(positions)), list(self.closed))

    def open_steps(self, start: int, count: int) -> np.ndarray:
        """How far after position `start` each of the first `count` steps that are not closed lies."""
        return _open_steps(self, start, count) if self.closed else np.arange(count)

    def __str__(self) -> str:
        match self.calendar:
            case Numbers(unit=unit):
                return f"{unit * self.step:g}"
            case Monthly(days=days):
                months = {1: "1 month", 3: "1 quarter", 12: "1 year"}.get(self.step, f"{self.step} months")
                return {1: months, 2: "half a month"}.get(len(days), f"1/{len(days)} of a month")
            case Weekly(slots=slots):
                weekdays = sorted({slot // DAY for slot in slots})
                names = " ".join(day_abbr[day] for day in weekdays)
                daily = len(slots) // len(weekdays)
                return f"1 day ({names})" if daily == 1 else f"1/{daily} of a working day ({names})"
        units = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": 60 * SECOND}
        name, size = next((unit for unit in units.items() if self.step % unit[1] == 0), ("second", SECOND))
        return f"{self.step / size:g} {name}{'' if self.step == size else 's'}"


@lru_cache(maxsize=64)  # Items mostly end together.
def _open_steps(grid: Grid, start: int, count: int) -> np.ndarray:
    span = count
    while len(steps := np.flatnonzero(~grid.is_closed(start + np.arange(span)))) < count:
        span += max(count - len(steps), span // 4)
    return steps[:count]


def calendar_season(grid: Grid) -> int | None:
    """The shortest natural cycle: an hour of seconds, a day of hours, a week of days, a year of the rest."""
    match grid.calendar:
        case Numbers():
            return None
        case Monthly(days=days):
            cycles = [12 * len(days)]
        case Weekly(slots=slots):
            cycles = [len(slots) // len({slot // DAY for slot in slots}), len(slots)]
        case _:
            cycles = [SECOND] if grid.step < SECOND else [HOUR] if grid.step < 60 * SECOND else []
            cycles += [DAY, WEEK] if grid.step < WEEK else [52 * WEEK]
    return next((cycle // grid.step for cycle in cycles if cycle > grid.step and cycle % grid.step == 0), 1)
