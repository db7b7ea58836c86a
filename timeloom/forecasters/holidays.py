"""What a user gives as `holidays`: a region's code, a calendar of the holidays package, or a table."""

import os
import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from timeloom.effects.batches import DAY
from timeloom.effects.events import Events, Occurrences
from timeloom.errors import TimeloomError, listed, quoted, suggest, warn
from timeloom.forecasters.libraries import to_pandas

if TYPE_CHECKING:
    import pandas as pd

    from timeloom.series.options import Reading
    from timeloom.series.table import Column

_CODE = re.compile(r"\s*[A-Za-z]{2,3}(-[^./\\]+)?\s*")
_NAME_COLUMN = re.compile(r"name|holiday|event|label|description|title", re.IGNORECASE)
_END_COLUMN = re.compile(r"(^|[ _])(end|to$|until|till|stop|finish|last|bis$|fin$)", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)
_LABEL = re.compile(r"\s*\((?:observed|estimated|substitute(?: day)?|[ ,;])+\)|\*")
_FORM = 'Give a code such as "US" or "DE-BY", or a table with a column of dates and one of names.'


def as_events(holidays: Any) -> Events | None:
    """From a code, a calendar, a file, a data frame, a mapping of dates to names, or a list of dates."""
    if holidays is None or isinstance(holidays, Events):
        return holidays
    if isinstance(holidays, str | os.PathLike) and not Path(holidays).exists():
        if not (isinstance(holidays, str) and _CODE.fullmatch(holidays)):
            raise TimeloomError(f'holidays: "{holidays}" is neither a file nor a code. {_FORM}')
        holidays = _of_region(holidays)
    is_calendar = isinstance(holidays, Mapping) and hasattr(holidays, "get_list")
    return Events(_Calendar(deepcopy(holidays)) if is_calendar else _read_table(holidays))


def _of_region(code: str) -> Any:
    import holidays

    (country, _, part), regions = code.strip().upper().partition("-"), holidays.list_supported_countries()
    if country not in regions:
        raise TimeloomError(
            f'holidays: {quoted(country)} is not a country code such as "US" or "DE-BY". '
            + suggest(country, regions)
        )
    known = {name.upper(): name for name in regions[country]}
    if part and part not in known:
        advice = suggest(part, known) if known else "Give the country alone."
        raise TimeloomError(f"holidays: {country} has no subdivision {quoted(part)}. {advice}")
    return holidays.country_holidays(country, subdiv=known.get(part))


@dataclass(frozen=True, eq=False)
class _Calendar:
    """A calendar of the holidays package, which fills itself a year at a time as it is asked."""

    calendar: Any
    years: dict[tuple[int, int], Occurrences] = field(default_factory=dict, repr=False)

    def __call__(self, first: int, last: int, zone: Any) -> Occurrences:
        if (first, last) not in self.years:
            calendar = deepcopy(self.calendar)
            for year in range(max(first, 2), min(last, 9998) + 1):
                calendar.get(date(year, 7, 1))
            found = [(day, name) for day in calendar for name in calendar.get_list(day)]
            days = np.array([day for day, _ in found], "datetime64[s]").astype(float)
            bare = {name: _without_labels(name, calendar) for name in {name for _, name in found}}
            self.years[first, last] = _occurrences([bare[name] for _, name in found], days, days + DAY, days)
        return self.years[first, last]


def _without_labels(name: str, calendar: Any) -> str:
    """Take off "%s (observed)" and the like, in the calendar's own language."""
    kinds = ("observed_estimated_label", "observed_label_before", "observed_label", "estimated_label")
    for part in getattr(calendar, "holidays", [calendar]):  # A sum of calendars lists them.
        for kind in ("substituted_label", *kinds):
            label = part.tr(getattr(part, kind, "%s"))
            if "%s" in label and (found := re.fullmatch(re.escape(label).replace("%s", "(.+)"), name)):
                name = (
                    label if kind == "substituted_label" and label != "%s" else found[1]
                )  # That has a date.
    return name


def _occurrences(
    labels: list[str], start: np.ndarray, end: np.ndarray, anchor: np.ndarray, timed: Any = False
) -> Occurrences:
    """Give each its name without what changes by the year. Single days that go together get one anchor."""
    days = anchor.astype("datetime64[s]").astype("datetime64[D]")
    years = days.astype("datetime64[Y]").astype(int) + 1970
    names = np.array([_plain_name(*each) for each in zip(labels, years.tolist(), strict=True)], str)
    anchor, timed = anchor.copy(), np.broadcast_to(timed, len(names))
    months = days.astype("datetime64[M]")
    dates = months.astype(int) % 12 * 31 + (days - months).astype(int)
    single = ~timed & (end - start == DAY)
    for name in np.unique(names[single]):
        rows = np.flatnonzero(single & (names == name))
        rows = rows[np.argsort(start[rows], kind="stable")]
        gaps = np.diff(start[rows], prepend=-np.inf) / DAY
        is_yearly = (
            (gaps[gaps > 14] > 180).all() and (gaps > 14).sum() > 1 and len(rows) < 14 * (gaps > 14).sum()
        )
        runs = np.cumsum(gaps > (14 if is_yearly else 1))
        # A holiday with a fixed date stays on it, though its day off moves to a weekday.
        fixed = np.bincount(dates[rows])[dates[rows]] >= max(runs[-1] - 1, 3)
        order = np.lexsort((~fixed, runs))
        anchor[rows[order][np.diff(runs[order], prepend=0) == 0]] = np.nan
    return Occurrences(names, start, end, anchor, timed)


def _plain_name(label: str, year: int) -> str:
    name = re.sub(rf"(?<!\d){year}(?!\d)", "", _LABEL.sub("", label.casefold()))
    return " ".join(name.split())


@dataclass(frozen=True, eq=False)
class _Table:
    names: list[str]
    start: "pd.DatetimeIndex"
    end: "pd.DatetimeIndex"  # The start, where none is given.
    window: np.ndarray  # (2, events): the days before, as a negative number, and the days after.
    zones: dict[Any, Occurrences] = field(default_factory=dict, repr=False)

    def __call__(self, first: int, last: int, zone: Any) -> Occurrences:
        if zone not in self.zones:
            start, end = _on_clock(self.start, None), _on_clock(self.end, None)
            # One that has an hour at other times may well begin at midnight.
            has_hour = (start % DAY > 0) | (end % DAY > 0)
            timed = np.isin(self.names, np.array(self.names)[has_hour]) & ~self.window.any(0)
            start = np.where(timed, _on_clock(self.start, zone), start // DAY * DAY)
            end = np.where(timed, _on_clock(self.end, zone), (end // DAY + 1 + self.window[1]) * DAY)
            self.zones[zone] = _occurrences(self.names, start + self.window[0] * DAY, end, start, timed)
        return self.zones[zone]


def _on_clock(times: "pd.DatetimeIndex", zone: Any) -> np.ndarray:
    """In seconds. Times are taken as written, unless both they and the series have a zone."""
    times = times.tz_convert(zone) if times.tz and zone else times
    return times.tz_localize(None).to_numpy().astype("datetime64[s]").astype(float)


def _read_table(source: Any) -> _Table:
    import pandas as pd

    from timeloom.series.axes.times import holds_dates
    from timeloom.series.options import Reading, ReadOptions
    from timeloom.series.reading import load_table

    source = to_pandas(source)
    is_file = isinstance(source, str | os.PathLike)
    if isinstance(source, Mapping):
        source = pd.DataFrame({"date": list(source), "name": list(source.values())})
    elif not is_file and not isinstance(source, pd.DataFrame | pd.Series):
        if not pd.api.types.is_list_like(source):
            raise TimeloomError(f"holidays cannot be {source!r}. {_FORM}")
        source = pd.DataFrame({"date": list(source)})
    reading = Reading(Path(source).name if is_file else "holidays", ReadOptions())
    table = load_table(source, reading)
    left = dict(table) if isinstance(table, dict) else {}

    def take(holds: Any, is_end: bool) -> "Column | None":
        names = [name for name in left if bool(_END_COLUMN.search(name)) == is_end and holds(left[name])]
        return left.pop(names[0]) if names else None

    def holds_clock(column: "Column") -> bool:
        return bool(column.sample) and all(map(_TIME_OF_DAY.fullmatch, column.sample))

    clocks = take(holds_clock, False), take(holds_clock, True)
    if (first := take(holds_dates, False) or take(holds_dates, True)) is None:
        raise reading.error(f"it has no column of dates. {_FORM}")
    days, last = _read_dates(first, reading), take(holds_dates, True)
    start = days + _read_clock(clocks[0], reading)
    end = (days if last is None else _read_dates(last, reading, days)) + _read_clock(clocks[1], reading)
    if last is None:  # A time alone may be past midnight.
        end = start if clocks[1] is None else end + pd.to_timedelta(1 * (end < start), "D")
    elif (early := end.normalize() < start.normalize()).any():
        raise reading.error(f"{last.cite(early)}, which is before that event's start. Mend the dates.")
    window = [_read_window(left, side, len(start), reading) for side in ("lower", "upper")]

    texts = [name for name, column in left.items() if column.is_text and not holds_dates(column)]
    named = max(texts, key=lambda name: bool(_NAME_COLUMN.search(name)), default=None)
    names = (
        ["event"] * len(start) if named is None else left.pop(named).cells.fillna("event").map(str).tolist()
    )
    if left:
        warn(
            f"{reading.name}: {listed(list(left))} is not understood, and is left out. A table of events has "
            "a name, a date or a start and an end, and perhaps lower_window and upper_window."
        )
    return _Table(names, start, end.where(end > start, start), np.array(window))


def _read_dates(column: "Column", reading: "Reading", otherwise: Any = None) -> "pd.DatetimeIndex":
    """Blank cells take their values from `otherwise`, if it is given."""
    from timeloom.series.axes.times import read_times

    given = (column.coded[0] >= 0) | (otherwise is None)
    try:
        times = read_times(type(column)(column.name, column.cells[given]), reading)
    except TimeloomError as error:
        if "--date-format" not in str(error):
            raise
        raise reading.error("its dates could be read in several ways. Write them as 2024-12-25.") from None
    dates = times.distinct[times.codes][np.maximum(given.cumsum() - 1, 0)]
    if otherwise is not None and (dates.tz is None) != (otherwise.tz is None):
        raise reading.error("only one of its starts and ends has a time zone. Write both one way.")
    return dates if otherwise is None else dates.where(given, otherwise)


def _read_clock(column: "Column | None", reading: "Reading") -> Any:
    import pandas as pd

    if column is None:
        return pd.Timedelta(0)
    texts = "2000-01-01 " + column.cells.astype(object).fillna("0:00").map(str)
    times = pd.DatetimeIndex(pd.to_datetime(texts, format="mixed", errors="coerce"))
    if times.isna().any():
        raise reading.error(f"{column.cite(times.isna())}. Write a time of day, such as 18:30.")
    return times - times.normalize()


def _read_window(columns: dict[str, "Column"], side: str, rows: int, reading: "Reading") -> np.ndarray:
    """Prophet's `lower_window` or `upper_window`, which is taken out of `columns`."""
    import pandas as pd

    name = next((name for name in columns if re.fullmatch(f"{side}.?window", name, re.IGNORECASE)), None)
    if name is None:
        return np.zeros(rows)
    column, sign = columns.pop(name), -1 if side == "lower" else 1
    days = pd.to_numeric(column.cells.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    days = np.where(column.coded[0] < 0, 0, days)
    if (faulty := ~np.isin(sign * days, np.arange(367))).any():
        raise reading.error(f"{column.cite(faulty)}. Give a whole number of days from 0 to {sign * 366}.")
    return days
