"""Join the parts of a date and a time into stamps."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from timeloom.series.axes.parts import WHOLE_YEAR, Part
from timeloom.series.options import Reading
from timeloom.series.values.weeks import week_starts

_TIME_OF_DAY = ("clock", "hour", "slot")
# The parts that may follow each part, in order of preference.
_FINER = {
    "year": ("month", "day of year", "week", "quarter", "half"),
    "month": ("day",),
    "week": ("weekday",),
    "day": _TIME_OF_DAY,
    "day of year": _TIME_OF_DAY,
    "weekday": _TIME_OF_DAY,
    "weekly date": ("weekday", *_TIME_OF_DAY),
    "hour": ("minute", "slot"),
    "minute": ("second",),
}
_DEPTH = {"half": 1, "quarter": 2, "month": 3, "week": 4, "day": 6, "day of year": 5, "weekday": 5}
_MONTHS_IN = {"half": 6, "quarter": 3, "month": 1}


def finer_parts(role: str, parts: Collection[Part]) -> list[Part]:
    """The chain of `parts` that refines `role` furthest: for a year, perhaps a month, a day and an hour."""
    chains = [
        [part, *finer_parts(part.role, [other for other in parts if other.column is not part.column])]
        for following in _FINER.get(role, ())
        for part in [part for part in parts if part.role == following][:2]
    ]
    return max(chains, key=lambda chain: (_depth(chain), sum(part.sure for part in chain)), default=[])


def refines(role: str, coarser: str) -> bool:
    return role in _FINER.get(coarser, ())


def _depth(chain: list[Part]) -> tuple[int, int]:
    days = max((_DEPTH.get(part.role, 0) for part in chain), default=0)
    return sum(part.role not in _DEPTH for part in chain), days


def finest_role(stamps: pd.DatetimeIndex) -> str:
    """The finest part that these stamps give."""
    if not stamps.is_normalized:
        return "clock" if stamps.minute.any() or stamps.second.any() else "hour"
    if len(stamps) > 2 and not (np.diff(stamps.tz_localize(None).to_numpy()) % np.timedelta64(7, "D")).any():
        return "weekly date"
    if len(stamps) < 2 or (stamps.day != 1).any():
        return "day"
    return "month" if (stamps.month != 1).any() else "year"


def join(start: pd.DatetimeIndex, parts: dict[str, np.ndarray], reading: Reading) -> pd.DatetimeIndex:
    """Move each `start` on by its parts. NaT where they name no date, as 30 February does."""
    moments = start.tz_localize(None).to_numpy().astype("M8[us]")
    for role in parts.keys() & _MONTHS_IN.keys():
        months = np.where(parts[role] == WHOLE_YEAR, 0, parts[role] - 1).astype(int)
        moments = (moments.astype("M8[M]") + _MONTHS_IN[role] * months).astype("M8[us]")
    if "week" in parts:
        moments = week_starts(start.year.to_numpy(), parts["week"], reading).astype("M8[us]")
    if "weekday" in parts:
        weekday = parts["weekday"].astype(int) - (parts["weekday"].min() > 0)
        moments = moments + ((weekday - pd.DatetimeIndex(moments).weekday.to_numpy()) % 7).astype("m8[D]")
    for role, within in (("day", "M8[M]"), ("day of year", "M8[Y]")):
        if role in parts:
            moved = moments + (parts[role].astype(int) - 1).astype("m8[D]")
            moments = np.where(moved.astype(within) == moments.astype(within), moved, np.datetime64("NaT"))
    days, (seconds, counted) = pd.DatetimeIndex(moments), _seconds(parts)
    elapsed = np.round(seconds * 1e6).astype("m8[us]")
    zone = start.tz or (reading.options.timezone if counted else None)
    if zone and (start.tz or _follows_changes(days, seconds, zone)):
        return days.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") + elapsed
    if counted and (overflow := seconds >= 86_400).any():
        raise reading.error(
            f"{days[overflow][0]:%Y-%m-%d} has more periods than other days, as when clocks go back. "
            "Name the zone of the clocks with --timezone."
        )
    return days + elapsed


def _seconds(parts: dict[str, np.ndarray]) -> tuple[np.ndarray, bool]:
    """The time of day, and whether it counts periods from 1 rather than reading a clock."""
    seconds, counted = np.zeros(len(next(iter(parts.values())))), False
    if "clock" in parts:
        seconds += parts["clock"]
    if "hour" in parts:
        counted = parts["hour"].min() == 1 and parts["hour"].max() >= 24 and "minute" not in parts
        seconds += 3600 * (parts["hour"] - counted)
    if "slot" in parts:
        slots = parts["slot"] + (parts["slot"].min() == 0)
        counted |= "hour" not in parts
        seconds += (3600 / slots.max() if "hour" in parts else 86_400 / slots_in_day(slots)) * (slots - 1)
    return seconds + 60 * parts.get("minute", 0) + parts.get("second", 0), counted


def slots_in_day(slots: np.ndarray) -> int:
    """24, 48, 96, 144 or 288 if `slots` count up to that, or to an hour more. Otherwise 0."""
    last = slots.max() + (slots.min() == 0)
    return next((count for count in (24, 48, 96, 144, 288) if last in (count, count * 25 // 24)), 0)


def _follows_changes(days: pd.DatetimeIndex, seconds: np.ndarray, zone: str) -> bool:
    """Whether counted periods fill the long day of autumn, or stop early on the short day of spring."""
    midnights = [(days + pd.Timedelta(days=n)).tz_localize(zone, True, "shift_forward") for n in (0, 1)]
    lengths = (midnights[1] - midnights[0]).total_seconds().to_numpy()
    return bool((seconds >= 86_400).any() or ((lengths < 86_400).any() and not (seconds >= lengths).any()))


def with_fiscal_years(year: np.ndarray, month: np.ndarray, whole: bool, reading: Reading) -> np.ndarray:
    """The calendar years, where a year's months are listed from April to March, say.

    `whole` says that the order is one series' own, so that even a single year shows it.
    """
    listed = month != WHOLE_YEAR
    years, months = np.diff(year[listed]), month[listed]
    onward = np.diff(months) % 12 == 1
    new_year = onward & (months[1:] == 1)
    if not new_year.any() or years[new_year].any() or onward.mean() < 0.9:
        return year
    firsts = np.unique(months[1:][onward & (years != 0)])
    first = firsts[0] if len(firsts) == 1 else months[0] if whole and not years.any() else 1
    if first > 1:
        reading.warn(
            f"each year's months run from month {first:.0f}, so {year[0]:.0f} is taken to begin in "
            f"{year[0]:.0f}-{first:02.0f}. If it ends in that year, dates are a year late."
        )
    return year + (month < first)


def period_months(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    """How many months each row covers, if some rows sum up their year."""
    for role in parts.keys() & _MONTHS_IN.keys():
        if (yearly := parts[role] == WHOLE_YEAR).any():
            return np.where(yearly, 12, _MONTHS_IN[role])
    return None


def year_starts(year: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((year.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[us]"))
