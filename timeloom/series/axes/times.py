"""Whether a column is a time axis, and its stamps: dates, or numbers such as 20240131 and Unix times."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import quoted
from timeloom.series.axes.parts import roles_in_name
from timeloom.series.options import Reading
from timeloom.series.table import UNNAMED, Column, first_rows
from timeloom.series.values.dates import read_dates, week_starts
from timeloom.series.values.numbers import holds_numbers, looks_like_number, plain_numbers, read_numbers
from timeloom.series.values.spellings import looks_like_date, period_length, split_clock

DATE_NAME = re.compile(
    r"(date|time|timestamp|date.?time|ds|ts|dt|epoch|unix.?(time)?|day|week|month|quarter|year|period"
    r"|datum|fecha|jahr|año|année|time.?stamp)([ _]?\(?(utc|s|ms|key|id)\)?)?",
    re.I,
)
_DATE_WORD = re.compile(r"date|time|stamp|epoch|_at$", re.I)
_LABELLED_STEP = re.compile(r"(?:day|week|month|year|period|step|[dwmtp])[ _]?(\d{1,9})", re.I)
_STEP_NAME = re.compile(r"t|step|time.?(step|idx|index)|index|idx|row|seconds?|minutes?|hours?", re.I)
_MONTH, _DAY = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_PACKED_DATE = rf"(1[6-9]|2[01])\d\d{_MONTH}{_DAY}?|(19|20)\d\d{_MONTH}{_DAY}([01]\d|2[0-4])([0-5]\d){{0,2}}"
_SERIAL_NAME = re.compile(r"order|invoice|receipt|ticket|number|#|(\b|_)(id|no|nr)\b", re.I)
YEAR_AND_COUNT = re.compile(r"((?:19|20)\d\d)[-./_ ](\d\d?)|(\d\d?)[-./_ ]((?:19|20)\d\d)", re.ASCII)
_TRIMMED = re.compile(r"\d\d?\.20\d")  # Saved as a number, 01.2020 is 1.202.
_UNIX_UNITS = (("seconds", 1), ("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9))


class Times(NamedTuple):
    """When each row is: `distinct[codes]`, with `distinct` in rising order."""

    codes: np.ndarray
    distinct: pd.Index  # Dates in microseconds, or numbers.
    columns: tuple[str, ...] = ()
    months: np.ndarray | None = None  # How many each row covers, where years, quarters and months are mixed.

    def take(self, rows: np.ndarray) -> "Times":
        """These rows' times, without the stamps that none of them has."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.distinct)) > 0
        months = None if self.months is None else self.months[rows]
        return Times((np.cumsum(used, dtype=np.int32) - 1)[codes], self.distinct[used], self.columns, months)

    @classmethod
    def of(
        cls,
        codes: np.ndarray,
        stamps: pd.Index,
        columns: tuple[str, ...] = (),
        months: np.ndarray | None = None,
    ) -> "Times":
        """`codes` gives each row its place in `stamps`, and in `months`. NaT gets the code -1."""
        rank, distinct = pd.factorize(stamps, sort=True)
        is_ranked = (rank == np.arange(len(rank))).all()  # A large table then keeps one copy.
        ranks = codes.astype(np.int32, copy=False) if is_ranked else rank.astype(np.int32)[codes]
        return cls(ranks, distinct, columns, None if months is None else months[codes])


def holds_dates(column: Column) -> bool:
    if not column.is_text:
        return column.cells.dtype.kind == "M"
    cells = column.sample[::3]
    dates = sum(not looks_like_number(cell) and looks_like_date(cell) for cell in cells)
    # Years look like numbers, but not among quarters or months.
    return 2 * dates > len(cells) or (dates > 0 and all(map(looks_like_date, cells)))


def is_row_counter(column: Column) -> bool:
    """Whether this only numbers the rows, from 0 or 1."""
    if not (UNNAMED.fullmatch(column.name) or column.name.lower() in ("index", "id")):
        return False
    if (numbers := plain_numbers(column)) is None or len(numbers) < 2:
        return False
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def read_times(column: Column, reading: Reading) -> Times:
    codes, labels = column.coded
    if (codes < 0).any():
        raise reading.error(f"{column.cite(codes < 0)}. Fill in its date, or delete the row.")
    stamps: pd.Index
    if isinstance(labels, pd.PeriodIndex) or isinstance(labels[0], pd.Period):
        stamps = pd.PeriodIndex(labels).to_timestamp().as_unit("us")
    elif reading.options.date_format:
        stamps = read_dates(column, reading)
    elif (periods := _punctuated_periods(column, reading)) is not None:
        return Times.of(codes, periods, column.names)
    elif isinstance(labels[0], pd.Timedelta):
        stamps = pd.Index(pd.TimedeltaIndex(labels).total_seconds())
    elif holds_numbers(column, reading) and not holds_dates(column):
        stamps = _read_numbered_times(column, reading)
    elif (seconds := _times_of_day(column)) is not None:
        reading.note(f"column {quoted(column.name)} has no dates, so times are seconds since midnight.")
        stamps = pd.Index(seconds)
    elif all(steps := [_LABELLED_STEP.fullmatch(str(label)) for label in labels]):
        stamps = pd.Index([int(step[1]) for step in steps if step])
    else:
        stamps = read_dates(column, reading)
    is_periods = column.is_text and isinstance(stamps, pd.DatetimeIndex) and (stamps.day == 1).all()
    return Times.of(codes, stamps, column.names, _period_lengths(labels) if is_periods else None)


def _period_lengths(labels: pd.Index) -> np.ndarray | None:
    """In months, if they are mixed. Labels that differ only in their digits are periods of one length."""
    zeros = str.maketrans("123456789", "0" * 9)
    kinds, shapes = pd.factorize(np.array([str(label).translate(zeros) for label in labels], object))
    months = np.array([period_length(str(labels[row])) for row in first_rows(kinds, len(shapes))])
    return months[kinds] if np.ptp(months) else None


def is_time_axis(column: Column, position: int, reading: Reading) -> bool:
    """Whether a column that does not spell out dates still orders the rows: years, steps, Unix times."""
    if not (cells := column.sample):
        return False
    if all(re.fullmatch(r"(19|20)\d\d(-\d\d)?", cell) for cell in cells) and len(set(map(len, cells))) > 1:
        return True  # Years among their months.
    is_padded = any(cell[0] == "0" for cell in cells)  # No amount is written 01.2019.
    if (len(cells) > 5 or is_padded) and _punctuated_periods(column, reading.trial()) is not None:
        return position == 0 or is_padded or len(column.coded[1]) > 5
    if all(re.fullmatch(r"(19|20)\d{3,10}(\.0)?", cell) for cell in cells):
        numbers = plain_numbers(column)
        if numbers is not None and _runs_through_calendar(numbers, column.name, reading):
            return True
    year = dict(roles_in_name(column.name)).get("year") if re.match(r"(19|20)\d\d\b", cells[0]) else None
    named = bool(DATE_NAME.fullmatch(column.name) or year)
    named |= column.name in ("d", "t") and bool(_LABELLED_STEP.fullmatch(cells[0]))
    hinted = named or bool(_DATE_WORD.search(column.name)) or (year is not None and len(column.name) > 1)
    if not (hinted or position == 0 or _STEP_NAME.fullmatch(column.name)):
        return False
    if not holds_numbers(column, reading):
        if reading.options.date_format:
            return hinted or position == 0
        # Reading it fails with the flag to pass, which is better than rows in an order never checked.
        return named and all(re.search(r"\d", cell) for cell in cells)
    numbers = plain_numbers(column)
    if numbers is None:
        if not named:
            return False
        numbers = read_numbers([column], reading.trial())[column.name]
    if named and (reading.options.date_format or np.fmin.reduce(numbers) > 1e7):
        return True
    gaps = np.diff(numbers)
    gaps = gaps[np.nan_to_num(gaps) != 0]
    if not len(gaps):
        return False
    if hinted or _STEP_NAME.fullmatch(column.name):
        even = np.mean(np.isclose(gaps, np.median(gaps), rtol=0.1)) >= 0.6
        one_way = named and len(gaps) > 5 and abs(np.sign(gaps).mean()) == 1
        # In a long file whose rows are shuffled, each step still comes about as often as the next.
        steps, counts = np.unique(numbers, return_counts=True)
        complete = len(steps) > 2 and (np.diff(steps) == 1).all() and counts.max() == counts.min()
        return bool(even or one_way or complete)
    first, step = float(numbers[0]), float(np.median(gaps))
    like_dates = 1e9 < first < 2e9 or 1e12 < first < 2e12 or 1.9e7 < first < 2.1e7
    like_dates |= 1700 < first < 2100 and abs(step) == 1 and not _SERIAL_NAME.search(column.name)
    like_dates |= bool(UNNAMED.fullmatch(column.name)) and 20_000 < first < 60_000
    return is_row_counter(column) or (like_dates and len(gaps) > 3 and float(np.mean(gaps == step)) > 0.55)


def _times_of_day(column: Column) -> np.ndarray | None:
    """The seconds since midnight of each distinct cell, if all are such as 14:30."""
    if not column.is_text or not column.sample or split_clock(column.sample[0]).day:
        return None
    moments = [split_clock(str(label)) for label in column.coded[1]]
    return None if any(moment.day for moment in moments) else np.array([m.seconds for m in moments])


def skipped_by_clocks(times: Times, reading: Reading) -> np.ndarray | None:
    """Which rows are at local times that --timezone never had, if any is."""
    zone, stamps = reading.options.timezone, times.distinct
    if not zone or not isinstance(stamps, pd.DatetimeIndex) or stamps.tz is not None or stamps.is_normalized:
        return None
    skipped = stamps.tz_localize(zone, ambiguous=True, nonexistent="NaT").isna()
    return skipped[times.codes] if skipped.any() else None


def in_zone(times: Times, items: np.ndarray, reading: Reading) -> Times:
    """Apply --timezone. Where clocks go back, a series' first 02:30 is summer time and its second is not."""
    zone = reading.options.timezone
    if not zone or not isinstance(times.distinct, pd.DatetimeIndex):
        return times
    if times.distinct.tz is not None:
        return times._replace(distinct=times.distinct.tz_convert(zone))
    newest_first = np.sign(np.diff(times.codes)).sum() < 0
    rows = pd.Series(items.astype(np.int64) * len(times.distinct) + times.codes)
    summer = ~rows.duplicated(keep="last" if newest_first else "first").to_numpy()
    local = times.distinct[times.codes]
    skipped = "shift_forward" if times.distinct.is_normalized else "NaT"
    stamps = local.tz_localize(zone, ambiguous=summer, nonexistent=skipped)
    if stamps.hasnans:
        raise reading.error(
            f"clocks in {zone} skipped {local[stamps.isna()][0]}, so these are not its local times. "
            "Pass another --timezone, or none."
        )
    return Times.of(np.arange(len(stamps)), stamps, times.columns)


class _Period(NamedTuple):
    digits: int  # After the year, where the two are run together.
    in_year: int
    names: str


_PERIODS = {
    "week": _Period(2, 52, r"week|wk|ww|kw\b|^yw$|woche|semaine|semana"),
    "quarter": _Period(1, 4, r"quarter|qtr|y_?q$|trimestre"),
    "day": _Period(3, 365, r"doy|ddd|julian"),
}


def _read_numbered_times(column: Column, reading: Reading) -> pd.Index:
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

    if _STEP_NAME.fullmatch(name) and typical < 1e8:
        pass
    elif whole and (periods := _numbered_periods(numbers, column.name, reading)) is not None:
        return periods
    elif like(_PACKED_DATE):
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


def _numbered_periods(numbers: np.ndarray, name: str, reading: Reading) -> pd.DatetimeIndex | None:
    """Dates for a year run together with its week, quarter or day: 202405, 20241, 2024031."""
    for unit, period in _PERIODS.items():
        if 1900 * 10**period.digits < numbers.min() <= numbers.max() < 2100 * 10**period.digits:
            year, count = np.divmod(numbers.astype(np.int64), 10**period.digits)
            if _are_periods(unit, year, count, name, could_be_amounts=True):
                return _period_starts(unit, year, count, name, reading)
    return None


def _punctuated_periods(column: Column, reading: Reading) -> pd.DatetimeIndex | None:
    """The date of each distinct cell, if they are periods such as 2024-15, 15/2024, 2024.3 or 01.2024."""

    def match(text: str) -> re.Match[str] | None:
        return YEAR_AND_COUNT.fullmatch(text + "0" * bool(_TRIMMED.fullmatch(text)))

    if not column.sample or not all(map(match, column.sample)):
        return None
    cells = [match(str(label)) for label in column.coded[1]]
    pairs = [(cell[1] or cell[4], cell[2] or cell[3]) for cell in cells if cell]
    if len(pairs) < len(cells):
        return None
    is_decimal, is_trimmed = column.sample[0][4] == ".", any(map(_TRIMMED.fullmatch, column.sample))
    if is_decimal and any(count[0] == "0" for _, count in pairs):
        pairs = [(year, count.ljust(2, "0")) for year, count in pairs]  # As a number, 2024.10 is 2024.1.
    year, count = np.array(pairs).astype(np.int64).T
    for unit in () if is_trimmed else ("quarter", "week"):
        if _are_periods(unit, year, count, column.name, could_be_amounts=is_decimal):
            return _period_starts(unit, year, count, column.name, reading)
    # Months with any other mark do not look like numbers, and are read as dates.
    if "." in column.sample[0] and 1 <= count.min() <= count.max() <= 12:
        in_turn = len(count) > 2 and np.mean(np.diff(np.unique(12 * year + count)) == 1) > 0.8
        if in_turn or (not is_trimmed and all(len(month) == 2 for _, month in pairs)):
            return _period_starts("month", year, count, column.name, reading)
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
    elif unit in ("quarter", "month"):
        dates = years.astype("M8[M]") + (3 if unit == "quarter" else 1) * (count - 1)
    else:
        dates = years.astype("M8[D]") + count - 1
    return pd.DatetimeIndex(dates.astype("M8[us]"))


def _runs_through_calendar(numbers: np.ndarray, name: str, reading: Reading) -> bool:
    """Whether numbers under any name are periods one after another, jumping where a year or month ends."""
    distinct = np.unique(numbers)
    if len(distinct) < 6 or np.isnan(distinct[-1]) or (distinct % 1).any():
        return False
    if _numbered_periods(distinct, name, reading.trial()) is not None:
        return True
    gaps = np.diff(distinct)
    jumps = gaps.max() > 50 or bool(re.search("mo|mm|ym|per", name, re.I))
    steady = jumps and np.mean(gaps == gaps.min()) > 0.6
    return steady and all(re.fullmatch(_PACKED_DATE, f"{number:.0f}") for number in distinct[:400])


def _since(origin: str, microseconds: np.ndarray, column: Column, reading: Reading) -> pd.DatetimeIndex:
    if (beyond := (microseconds < -6e16) | (microseconds > 2.5e17)).any():
        raise reading.error(f"{column.cite(beyond[column.coded[0]])}, which is no date. Correct the row.")
    return pd.DatetimeIndex(np.datetime64(origin, "us") + np.round(microseconds).astype("timedelta64[us]"))
