"""Whether a column says when each row was measured, and what it says."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import quoted
from timeloom.series.axes.parts import roles_in_name
from timeloom.series.options import Reading
from timeloom.series.table import UNNAMED, Column, first_rows
from timeloom.series.values.dates import read_dates
from timeloom.series.values.numbered import (
    STEP_NAME,
    punctuated_periods,
    read_numbered_times,
    runs_through_calendar,
)
from timeloom.series.values.numbers import holds_numbers, looks_like_number, plain_numbers, read_numbers
from timeloom.series.values.spellings import looks_like_date, period_length, split_clock

DATE_NAME = re.compile(
    r"(date|time|timestamp|date.?time|ds|ts|dt|epoch|unix.?(time)?|day|week|month|quarter|year|period"
    r"|datum|fecha|jahr|año|année|time.?stamp)([ _]?\(?(utc|s|ms|key|id)\)?)?",
    re.I,
)
_DATE_WORD = re.compile(r"date|time|stamp|epoch|_at$", re.I)
_LABELLED_STEP = re.compile(r"(?:day|week|month|year|period|step|[dwmtp])[ _]?(\d{1,9})", re.I)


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
    def of(cls, codes: np.ndarray, stamps: pd.Index, columns: tuple[str, ...] = ()) -> "Times":
        rank, distinct = pd.factorize(stamps, sort=True)
        return cls(rank.astype(np.int32)[codes], distinct, columns)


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
    numbers = plain_numbers(column)
    return (
        numbers is not None
        and len(numbers) > 1
        and numbers[0] in (0, 1)
        and bool((np.diff(numbers) == 1).all())
    )


def read_times(column: Column, reading: Reading) -> Times:
    codes, labels = column.coded
    if (codes < 0).any():
        raise reading.error(f"{column.cite(codes < 0)}. Fill in its date, or delete the row.")
    stamps: pd.Index
    if isinstance(labels, pd.PeriodIndex) or isinstance(labels[0], pd.Period):
        stamps = pd.PeriodIndex(labels).to_timestamp().as_unit("us")
    elif reading.options.date_format:
        stamps = read_dates(column, reading)
    elif (periods := punctuated_periods(column, reading)) is not None:
        return Times.of(codes, periods, column.names)
    elif isinstance(labels[0], pd.Timedelta):
        stamps = pd.Index(pd.TimedeltaIndex(labels).total_seconds())
    elif holds_numbers(column, reading) and not holds_dates(column):
        stamps = read_numbered_times(column, reading)
    elif (seconds := _times_of_day(column)) is not None:
        reading.note(f"column {quoted(column.name)} has no dates, so times are seconds since midnight.")
        stamps = pd.Index(seconds)
    elif all(steps := [_LABELLED_STEP.fullmatch(str(label)) for label in labels]):
        stamps = pd.Index([int(step[1]) for step in steps if step])
    else:
        stamps = read_dates(column, reading)
    times = Times.of(codes, stamps, column.names)
    if column.is_text and isinstance(stamps, pd.DatetimeIndex) and stamps[0].day == stamps[-1].day == 1:
        months = _period_lengths(labels) if (stamps.day == 1).all() else np.ones(1)
        return times._replace(months=months[codes] if np.ptp(months) else None)
    return times


def _period_lengths(labels: pd.Index) -> np.ndarray:
    """Labels that differ only in their digits are periods of one length."""
    zeros = str.maketrans("123456789", "0" * 9)
    kinds, shapes = pd.factorize(np.array([str(label).translate(zeros) for label in labels], object))
    return np.array([period_length(str(labels[row])) for row in first_rows(kinds, len(shapes))])[kinds]


def is_time_axis(column: Column, position: int, reading: Reading) -> bool:
    """Whether a column that does not spell out dates still orders the rows: years, steps, Unix times."""
    if not column.sample:
        return False
    if (
        all(re.fullmatch(r"(19|20)\d\d(-\d\d)?", cell) for cell in column.sample)
        and len(set(map(len, column.sample))) > 1
    ):
        return True  # Years among their months.
    if len(column.sample) > 5 and punctuated_periods(column, reading.trial()) is not None:
        return position == 0 or len(column.coded[1]) > 5
    if all(re.fullmatch(r"(19|20)\d{3,10}(\.0)?", cell) for cell in column.sample):
        numbers = plain_numbers(column)
        if numbers is not None and runs_through_calendar(numbers, column.name, reading):
            return True
    year = (
        dict(roles_in_name(column.name)).get("year") if re.match(r"(19|20)\d\d\b", column.sample[0]) else None
    )
    named = bool(DATE_NAME.fullmatch(column.name) or year)
    named |= column.name in ("d", "t") and bool(_LABELLED_STEP.fullmatch(column.sample[0]))
    hinted = named or bool(_DATE_WORD.search(column.name)) or (year is not None and len(column.name) > 1)
    if not (hinted or position == 0 or STEP_NAME.fullmatch(column.name)):
        return False
    if not holds_numbers(column, reading):
        if reading.options.date_format:
            return hinted or position == 0
        # Reading it fails with the flag to pass, which is better than rows in an order never checked.
        return named and all(re.search(r"\d", cell) for cell in column.sample)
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
    if hinted or STEP_NAME.fullmatch(column.name):
        even = np.mean(np.isclose(gaps, np.median(gaps), rtol=0.1)) >= 0.6
        one_way = named and len(gaps) > 5 and abs(np.sign(gaps).mean()) == 1
        # In a long file whose rows are shuffled, each step still comes about as often as the next.
        steps, counts = np.unique(numbers, return_counts=True)
        complete = len(steps) > 2 and (np.diff(steps) == 1).all() and counts.max() == counts.min()
        return bool(even or one_way or complete)
    first, step = float(numbers[0]), float(np.median(gaps))
    like_dates = 1e9 < first < 2e9 or 1e12 < first < 2e12 or 1.9e7 < first < 2.1e7
    like_dates |= 1700 < first < 2100 and abs(step) == 1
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
    skipped = stamps.tz_localize(zone, ambiguous=np.ones(len(stamps), bool), nonexistent="NaT").isna()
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
