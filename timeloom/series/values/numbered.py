"""Times written as numbers: 20240131, 2024, Unix times, a spreadsheet's days, or plain steps."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import quoted
from timeloom.series.options import Reading
from timeloom.series.table import Column, first_rows
from timeloom.series.values.dates import read_dates
from timeloom.series.values.numbers import read_numbers
from timeloom.series.values.weeks import week_starts

STEP_NAME = re.compile(r"t|step|time.?(step|idx|index)|index|idx|row|seconds?|minutes?|hours?", re.I)
_MONTH, _DAY = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_PACKED_DATE = rf"(1[6-9]|2[01])\d\d{_MONTH}{_DAY}?|(19|20)\d\d{_MONTH}{_DAY}([01]\d|2[0-4])([0-5]\d){{0,2}}"
_DOTTED_MONTH = re.compile(rf"(1[6-9]|20)\d\d\.{_MONTH}|{_MONTH}\.(1[6-9]|20)\d\d")
YEAR_AND_COUNT = re.compile(r"((?:19|20)\d\d)[-./_ ](\d\d?)|(\d\d?)[-./_ ]((?:19|20)\d\d)", re.ASCII)
_UNIX_UNITS = (("seconds", 1), ("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9))


class _Period(NamedTuple):
    digits: int  # After the year, where the two are run together.
    in_year: int
    names: str


_PERIODS = {
    "week": _Period(2, 52, r"week|wk|ww|kw\b|^yw$|woche|semaine|semana"),
    "quarter": _Period(1, 4, r"quarter|qtr|y_?q$|trimestre"),
    "day": _Period(3, 365, r"doy|ddd|julian"),
}


def read_numbered_times(column: Column, reading: Reading) -> pd.Index:
    """The date or step of each distinct cell, judged by the size of the numbers and the column's name."""
    codes, labels = column.coded
    distinct = Column(column.name, column.cells.iloc[first_rows(codes, len(labels))])
    numbers = read_numbers([distinct], reading)[column.name]
    if np.isnan(numbers).any():
        raise reading.error(f"{column.cite(np.isnan(numbers)[codes])}. Fill in its date, or delete the row.")
    whole, typical = not (numbers % 1).any(), np.median(abs(numbers))
    name = column.name.lower()

    def like(pattern: str) -> bool:
        some = numbers[:: max(len(numbers) // 200, 1)]
        matches = sum(bool(re.fullmatch(pattern, f"{number:.0f}")) for number in some)
        return whole and matches > 0.9 * len(some)

    if STEP_NAME.fullmatch(name) and typical < 1e8:
        pass
    elif whole and (periods := numbered_periods(numbers, column.name, reading)) is not None:
        return periods
    elif like(_PACKED_DATE) or all(_DOTTED_MONTH.fullmatch(str(label)) for label in labels):
        reading.note(f"the numbers in column {quoted(column.name)} are dates.")
        return read_dates(column, reading)
    elif like(r"(1[5-9]|2[01])\d\d") and name not in ("day", "week", "month", "period", "timestamp"):
        return read_dates(column, reading)
    elif 1e8 < typical < 1e19:
        unit, per_second = next(pair for pair in _UNIX_UNITS if typical < 2e10 * pair[1])
        reading.note(f"column {quoted(column.name)} counts {unit} since 1970, in UTC.")
        stamps = _since("1970-01-01", numbers / per_second * 1e6, column, reading)
        return stamps.tz_localize("UTC") if reading.options.timezone else stamps
    elif 10_000 < typical < 80_000 and re.search(r"dat[eu]|stamp|fecha|^(ds|day|week|month|column_1)$", name):
        reading.note(f"column {quoted(column.name)} counts days as a spreadsheet does, from 1899-12-30.")
        return _since("1899-12-30", np.round(numbers * 86_400) * 1e6, column, reading)
    if (huge := abs(numbers) > 1e15).any():
        raise reading.error(f"{column.cite(huge[codes])}, which is no time step. Correct the row.")
    return pd.Index(numbers.astype(np.int64) if whole else numbers)


def numbered_periods(numbers: np.ndarray, name: str, reading: Reading) -> pd.DatetimeIndex | None:
    """Dates for a year run together with its week, quarter or day: 202405, 20241, 2024031."""
    for unit, period in _PERIODS.items():
        if 1900 * 10**period.digits < numbers.min() <= numbers.max() < 2100 * 10**period.digits:
            year, count = np.divmod(numbers.astype(np.int64), 10**period.digits)
            if _are_periods(unit, year, count, name, could_be_amounts=True):
                return _period_starts(unit, year, count, name, reading)
    return None


def punctuated_periods(column: Column, reading: Reading) -> pd.DatetimeIndex | None:
    """The date of each distinct cell, if they are weeks or quarters such as 2024-15, 15/2024 or 2024.3."""
    if not column.sample or not all(map(YEAR_AND_COUNT.fullmatch, column.sample)):
        return None
    cells = [YEAR_AND_COUNT.fullmatch(str(label)) for label in column.coded[1]]
    pairs = [(cell[1] or cell[4], cell[2] or cell[3]) for cell in cells if cell]
    if len(pairs) < len(cells):
        return None
    is_decimal = column.sample[0][4] == "."
    if is_decimal and any(count[0] == "0" for _, count in pairs):
        pairs = [(year, count.ljust(2, "0")) for year, count in pairs]  # As a number, 2024.10 is 2024.1.
    year, count = np.array(pairs).astype(np.int64).T
    for unit in ("quarter", "week"):
        if _are_periods(unit, year, count, column.name, could_be_amounts=is_decimal):
            return _period_starts(unit, year, count, column.name, reading)
    return None


def _are_periods(unit: str, year: np.ndarray, count: np.ndarray, name: str, could_be_amounts: bool) -> bool:
    """The name must say so, or they must count on from one to the next, further than months would."""
    period = _PERIODS[unit]
    if not (unit != "week") <= count.min() <= count.max() <= period.in_year + (unit != "quarter"):
        return False
    if re.search(period.names, name, re.I):
        return True
    steps = np.diff(np.unique(year * period.in_year + count))
    is_shown = np.ptp(year) > 0 or (unit == "week" and not could_be_amounts)
    return bool(is_shown and count.max() > (13 if unit == "week" else 3) and np.mean(steps <= 1) > 0.8)


def _period_starts(
    unit: str, year: np.ndarray, count: np.ndarray, name: str, reading: Reading
) -> pd.DatetimeIndex:
    reading.note(f"the numbers in column {quoted(name)} are a year and a {unit}.")
    years = (year - 1970).astype("M8[Y]")
    if unit == "week":
        dates = week_starts(year, count, reading)
    elif unit == "quarter":
        dates = years.astype("M8[M]") + 3 * (count - 1)
    else:
        dates = years.astype("M8[D]") + count - 1
    return pd.DatetimeIndex(dates.astype("M8[us]"))


def runs_through_calendar(numbers: np.ndarray, name: str, reading: Reading) -> bool:
    """Whether numbers under any name are periods one after another, jumping where a year or month ends."""
    distinct = np.unique(numbers)
    if len(distinct) < 6 or np.isnan(distinct[-1]) or (distinct % 1).any():
        return False
    if numbered_periods(distinct, name, reading.trial()) is not None:
        return True
    gaps = np.diff(distinct)
    steady = np.mean(gaps == gaps.min()) > 0.6 and (
        gaps.max() > 50 or bool(re.search("mo|mm|ym|per", name, re.I))
    )
    return steady and all(re.fullmatch(_PACKED_DATE, f"{number:.0f}") for number in distinct[:400])


def _since(origin: str, microseconds: np.ndarray, column: Column, reading: Reading) -> pd.DatetimeIndex:
    if (beyond := (microseconds < -6e16) | (microseconds > 2.5e17)).any():
        raise reading.error(f"{column.cite(beyond[column.coded[0]])}, which is no date. Correct the row.")
    return pd.DatetimeIndex(np.datetime64(origin, "us") + np.round(microseconds).astype("timedelta64[us]"))
