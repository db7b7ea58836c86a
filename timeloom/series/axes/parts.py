"""A time given in several columns: which part each holds (a year, a week, an hour), and their stamps."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.series.options import Reading
from timeloom.series.table import UNNAMED, Column
from timeloom.series.values import spellings
from timeloom.series.values.dates import week_starts
from timeloom.series.values.numbers import split_marks
from timeloom.series.values.spellings import is_total, month_number

_TIME_OF_DAY = ("clock", "hour", "slot")
# The parts that may follow each part, in order of preference.
FINER = {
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


class _Role(NamedTuple):
    low: int
    high: int
    names: str  # In the languages whose months are known.
    hints: str = ""  # Names that other things go by too.
    prefix: str = ""  # What may stand before the number in a cell: Q1, Week 7.


_ROLES = {
    "year": _Role(1500, 2200, "year|yr|yy|yyyy|fy|jahr|año|ano|anio|année|annee|anno|jaar|år|年", "y"),
    "half": _Role(1, 2, "halfyear|semester|semestre", "half", "h|s"),
    "quarter": _Role(1, 4, "quarter|qtr|quartal|trimestre|kwartaal", "q|qu", "q|qtr|quarter|t|k"),
    "month": _Role(
        1, 12, "month(year)?|mo|mon|mth|mnth|monat|mes|mês|mois|mese|maand|月", "m|mm|mn", "m|month"
    ),
    "week": _Role(
        0, 53, "(epi)?week(year)?|wk|ww|woy|woche|semana|semaine|settimana", "w|kw", "w|wk|week|kw"
    ),
    "day": _Role(1, 31, "day(month)?|dy|dd|dom|tag|dia|día|jour|giorno|dag|日", "d|da|date", "d|day"),
    "day of year": _Role(1, 366, "", "day(year)?|doy|ddd|jday|yday|jd|julian(day|date)?|yearday", "d|day"),
    "weekday": _Role(0, 7, "", "weekday|dayweek|dow|wday|day"),
    "hour": _Role(
        0, 25, "hour(day|end|ending)?|hr|hh|stunde|hora|heure|ora|uur|時", "h|he|time|hours", "he?|hr|hour"
    ),
    "minute": _Role(0, 59, "minute|minuto|分", "min|mn|mi|mm|m"),
    "second": _Role(0, 59, "", "second|sec|ss|s"),
    "slot": _Role(0, 300, "", "period|periodo|sp|slot|interval|halfhour|hh|tp|ptu|block", "p|sp|hh|period"),
    "clock": _Role(0, 2400, "", "time|hhmm|hrmn|hour|hora|heure|zeit|uhrzeit"),  # Or spelled out: 14:30.
    "zone": _Role(0, 0, "", "tz|zone|timezone"),
}
_ANY_ROLE = re.compile("|".join(filter(None, (name for spec in _ROLES.values() for name in spec[2:4]))))
WHOLE_YEAR = 13  # The month, quarter or half of a row that sums up its year.
_FILLER = "no|num|number|nr|name|id|code|of|the|iso|utc|local|calendar|fiscal|financial"
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# Three months by their initials, which are dated by the middle one.
_SEASONS = {"djfmamjjasondj"[month - 1 : month + 2]: month for month in range(1, 13)}
_NUMBERED = re.compile(r"([a-z]*)[ _.-]?(\d{1,4})(?:\.0+|st|nd|rd|th|\.)? ?([a-z]*)")
_COLUMNS_EXAMINED = 12  # For parts that show by their cells alone.


class DatePart(NamedTuple):
    role: str
    column: Column
    values: np.ndarray  # Of each distinct cell. A clock is in seconds, a zone in minutes, Monday is 1.
    sure: bool  # False if only a short name, or one word of a longer one, suggests it.


def find_parts(columns: Iterable[Column], any_name: bool = False) -> list[DatePart]:
    """Every role that each column's name and cells allow, the surest first."""
    parts = []
    for position, column in enumerate(columns):
        roles = dict(roles_in_name(column.name))
        if (any_name or position < _COLUMNS_EXAMINED) and column.is_text and (role := _evident_role(column)):
            roles = {role: roles.get(role, role == "month")} | roles
        if any_name and not any(_values(role, column) is not None for role in roles):
            roles = dict.fromkeys(_roles_by_size(column), False)
        parts += [
            DatePart(role, column, values, sure)
            for role, sure in roles.items()
            if (values := _values(role, column)) is not None
        ]
    if any(part.role == "month" and len(part.values) > 2 for part in parts):
        parts = [part for part in parts if part.role != "week" or part.values.max() > 6]  # Weeks of a month.
    return sorted(parts, key=lambda part: not part.sure)


def _roles_by_size(column: Column) -> list[str]:
    """With no name to go by, numbers up to 4 are not months, and those up to 12 are not weeks."""
    largest = pd.to_numeric(column.coded[1], errors="coerce").max()
    least = {"month": 5, "week": 13, "day of year": 54}
    unfit = [role for role in least if largest < least[role]] + ["half", "weekday"] * bool(largest <= 4)
    return [role for role in _ROLES if role not in unfit]


def roles_in_name(name: str) -> tuple[tuple[str, bool], ...]:
    """The roles that a name suggests, and whether it says nothing else."""
    return _roles_in(re.sub(r"\d", "0", name[:200]))  # Thousands of columns may differ only in their numbers.


@lru_cache(maxsize=2**15)
def _roles_in(name: str) -> tuple[tuple[str, bool], ...]:
    spaced = re.sub(r"\(.*\)|\[.*\]|(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = [word for word in re.findall(r"[^\W_]+", spaced) if not re.fullmatch(_FILLER, word)]
    whole = re.sub(r"^iso|of|num(ber)?$", "", "".join(words))
    # "Order year" may be a year, while "sales per day" and "rain (mm)" are no parts.
    ends = [word for word in (*words[:1], *words[-1:]) if len(word) > 1 and "per" not in words]
    roles = []
    for role, spec in _ROLES.items() if any(map(_ANY_ROLE.fullmatch, (whole, *ends))) else ():
        if whole and re.fullmatch(spec.names, whole):
            roles.append((role, True))
        elif any(word and re.fullmatch(f"{spec.names}|{spec.hints}", word) for word in (whole, *ends)):
            roles.append((role, False))
    return tuple(roles)


def _evident_role(column: Column) -> str | None:
    """Months' names and clocks show under any name. M1 and W1 may as well be machines and warehouses."""
    if len(set(column.sample)) > 3 and all(cell.lower() in _SEASONS for cell in column.sample):
        return "month"
    if not column.sample or not (spelled := spelled_part(column.sample[0])):
        return None
    role = spelled[0]
    if role == "clock" or month_number(column.sample[0]) or set(column.sample) == {"Q1", "Q2", "Q3", "Q4"}:
        return role
    return role if UNNAMED.fullmatch(column.name) or re.search("period|time", column.name, re.I) else None


def spelled_part(text: str) -> tuple[str, float] | None:
    """The role and the value of a label that says what it is: "March", "Q1", "HE 7", "14:30"."""
    if len(text) > 32:
        return None
    for role in ("month", "quarter", "week", "day", "day of year", "hour", "slot", "weekday", "clock"):
        if not np.isnan(value := _value(role, text, bare=False)) and (role, value) != ("month", WHOLE_YEAR):
            return None if is_total(text) else (role, value)
    return None


def _values(role: str, column: Column) -> np.ndarray | None:
    """The value of each distinct cell, if all have one. A sample rules out most columns at little cost."""
    if not column.sample or column.cells.dtype.kind in "bM":
        return None
    if any(np.isnan(_value(role, cell)) for cell in column.sample[::4]):
        return None
    labels = [str(label) for label in column.coded[1]]
    texts = spellings.interval_starts(labels) if role == "clock" else labels
    values = np.array([_value(role, text) for text in texts])
    if np.isnan(values).any() or (role in ("half", "quarter", "month") and (values == WHOLE_YEAR).all()):
        return None
    is_count = role == "clock" and all(label.removesuffix(".0").isdigit() for label in labels)
    return None if is_count and values.max() < 3600 else values  # Small numbers count hours, and are no 0030.


def _value(role: str, text: str, bare: bool = True) -> float:
    """NaN if `text` is no such part. Unless `bare`, it must say so itself: "Q1", and not "1" or "I"."""
    spec, word = _ROLES[role], text.lower().rstrip(".")
    if (value := _in_words(role, text, word, bare)) is not None:
        return value
    if role == "year" and (marked := split_marks(text)):
        word = marked[0]
    if not (match := _NUMBERED.fullmatch(word)) or not spec.low <= (number := int(match[2])) <= spec.high:
        return np.nan
    if affix := match[1] + match[3]:
        return number if re.fullmatch(spec.prefix, affix) else np.nan
    if role == "clock":
        return 3600 * (number // 100) + 60 * (number % 100) if bare and number % 100 < 60 else np.nan
    return number if bare else np.nan


def _in_words(role: str, text: str, word: str, bare: bool) -> float | None:
    """The value of a part that is spelled in a way of its own, and not as a number."""
    if role in ("half", "quarter", "month") and (is_total(text) or word == "m13"):
        return WHOLE_YEAR
    match role:
        case "year":
            return spellings.full_year(text) if re.fullmatch(r"\d\d", text) else spellings.first_year(text)
        case "quarter" if months := re.fullmatch(r"(\w+) ?(?:[-–]|to) ?(\w+)", word):
            first, last = (month_number(name) or 0 for name in months.groups())
            return last // 3 if last % 3 == 0 and last - first == 2 else None
        case "quarter" | "half" if bare:
            return spellings.ROMAN.get(word)
        case "month" if not re.search(r"\s[^(\[*]", word):
            return month_number(re.sub(r"[ *(\[].*", "", word)) or (_SEASONS.get(word) if bare else None)
        case "weekday" if len(word) > 2 and word.isalpha():
            return next((number for number, day in enumerate(_WEEKDAYS, 1) if day.startswith(word)), None)
        case "hour" if hours := re.fullmatch(r"(\d\d?) ?[-–] ?(\d\d?) ?h?", word):
            return int(hours[1]) if int(hours[1]) < 24 and (int(hours[2]) - int(hours[1])) % 24 == 1 else None
        case "clock" if word and not word.removesuffix(".0").isdigit():
            start = spellings.interval_start(text) or re.sub(r"^(\d\d?:\d\d)-\d\d?:\d\d$", r"\1", text)
            moment = spellings.split_clock(start.removeprefix("0 days "))
            return None if moment.day else moment.seconds
        case "zone":
            return 60 * spellings.ZONE_HOURS.get(word, np.nan)
    return None


def finer_parts(role: str, parts: Collection[DatePart]) -> list[DatePart]:
    """The chain of `parts` that refines `role` furthest: for a year, perhaps a month, a day and an hour."""
    chains = [
        [part, *finer_parts(part.role, [other for other in parts if other.column is not part.column])]
        for following in FINER.get(role, ())
        for part in [part for part in parts if part.role == following][:2]
    ]
    return max(chains, key=lambda chain: (_depth(chain), sum(part.sure for part in chain)), default=[])


def _depth(chain: list[DatePart]) -> tuple[int, int]:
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


def join_parts(
    start: pd.DatetimeIndex, parts: dict[str, np.ndarray], reading: Reading, run: int | None = None
) -> pd.DatetimeIndex:
    """Move each `start` on by its parts. NaT where they name no date, as 30 February does.

    The first `run` of them, if given, are one series' own months in order, so that a single year shows where
    a fiscal year begins.
    """
    if "month" in parts:
        years = start.year.to_numpy()
        shifts = _fiscal_shifts(years[:run], parts["month"][:run], run is not None, reading)
        start = year_starts(years + np.resize(shifts, len(years)))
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


def _fiscal_shifts(year: np.ndarray, month: np.ndarray, whole: bool, reading: Reading) -> np.ndarray:
    """Which months fall in the next calendar year, where a year's are listed from April to March, say."""
    listed = month != WHOLE_YEAR
    years, months = np.diff(year[listed]), month[listed]
    onward = np.diff(months) % 12 == 1
    new_year = onward & (months[1:] == 1)
    if not new_year.any() or years[new_year].any() or onward.mean() < 0.9:
        return np.zeros(len(year), bool)
    firsts = np.unique(months[1:][onward & (years != 0)])
    first = firsts[0] if len(firsts) == 1 else months[0] if whole and not years.any() else 1
    if first > 1:
        reading.warn(
            f"each year's months run from month {first:.0f}, so {year[0]:.0f} is taken to begin in "
            f"{year[0]:.0f}-{first:02.0f}. If it ends in that year, dates are a year late."
        )
    return month < first


def period_months(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    """How many months each row covers, if some rows sum up their year."""
    for role in parts.keys() & _MONTHS_IN.keys():
        if (yearly := parts[role] == WHOLE_YEAR).any():
            return np.where(yearly, 12, _MONTHS_IN[role])
    return None


def year_starts(year: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((year.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[us]"))
