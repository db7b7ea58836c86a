"""Times written as numbers: 20240131, 2024, Unix times, a spreadsheet's days, or plain steps."""

import re

import numpy as np
import pandas as pd

from timeloom.errors import quoted
from timeloom.series.options import Reading
from timeloom.series.table import Column
from timeloom.series.values.dates import read_dates
from timeloom.series.values.numbers import read_numbers

STEP_NAME = re.compile(r"t|step|time.?(step|idx|index)|index|idx|row|seconds?|minutes?|hours?", re.I)
_MONTH, _DAY = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_PACKED_DATE = rf"(1[6-9]|2[01])\d\d{_MONTH}{_DAY}?|(19|20)\d\d{_MONTH}{_DAY}([01]\d|2[0-4])([0-5]\d){{0,2}}"
_DOTTED_MONTH = re.compile(rf"(1[6-9]|20)\d\d\.{_MONTH}|{_MONTH}\.(1[6-9]|20)\d\d")
_UNIX_UNITS = (("seconds", 1), ("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9))


def read_numbered_times(column: Column, reading: Reading) -> pd.Index:
    """The date or step of each distinct cell, judged by the size of the numbers and the column's name."""
    codes, labels = column.coded
    first_rows = np.zeros(len(labels), int)
    first_rows[codes[::-1]] = np.arange(len(codes))[::-1]
    numbers = read_numbers([Column(column.name, column.cells.iloc[first_rows])], reading)[column.name]
    if np.isnan(numbers).any():
        raise reading.error(f"{column.cite(np.isnan(numbers)[codes])}. Fill in its date, or delete the row.")
    whole, typical = not (numbers % 1).any(), np.median(abs(numbers))
    name = column.name.lower()

    def like(pattern: str) -> bool:
        some = numbers[:: max(len(numbers) // 200, 1)]
        return whole and sum(bool(re.fullmatch(pattern, f"{number:.0f}")) for number in some) > 0.9 * len(
            some
        )

    if STEP_NAME.fullmatch(name) and typical < 1e8:
        pass
    elif "week" in name and like(r"(19|20)\d\d[0-5]\d"):
        reading.note(f"the numbers in column {quoted(column.name)} are a year and an ISO week.")
        weeks = pd.Series([f"{number // 100:.0f}-W{number % 100:.0f}" for number in numbers])
        return read_dates(Column(column.name, weeks.iloc[codes].set_axis(column.cells.index)), reading)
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


def _since(origin: str, microseconds: np.ndarray, column: Column, reading: Reading) -> pd.DatetimeIndex:
    if (beyond := (microseconds < -6e16) | (microseconds > 2.5e17)).any():
        raise reading.error(f"{column.cite(beyond[column.coded[0]])}, which is no date. Correct the row.")
    return pd.DatetimeIndex(np.datetime64(origin, "us") + np.round(microseconds).astype("timedelta64[us]"))
