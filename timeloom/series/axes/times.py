"""Find the column or columns that say when each row was measured."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import quoted
from timeloom.series.options import Reading
from timeloom.series.table import UNNAMED, Column, Table, find_column
from timeloom.series.values.dates import read_dates
from timeloom.series.values.numbered import STEP_NAME, read_numbered_times
from timeloom.series.values.numbers import holds_numbers, looks_like_number, plain_numbers, read_numbers
from timeloom.series.values.spellings import looks_like_date, split_clock

_DATE_NAME = re.compile(
    r"(date|time|timestamp|date.?time|ds|ts|dt|epoch|unix.?(time)?|day|week|month|quarter|year|period"
    r"|datum|fecha|jahr|año|année|time.?stamp)([ _]?\(?(utc|s|ms|key|id)\)?)?",
    re.I,
)
_DATE_WORD = re.compile(r"date|time|stamp|epoch|_at$", re.I)
_LABELLED_STEP = re.compile(r"(?:day|week|month|year|period|step|[dwmtp])[ _]?(\d{1,9})", re.I)
# What comes before each part when they are joined into a date, and the sets of parts that make one.
_PART_PREFIXES = {
    "year": "",
    "quarter": " Q",
    "month": "-",
    "week": "-W",
    "day": "-",
    "hour": " ",
    "minute": ":",
}
_PART_SETS = (
    ("year", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
)


class Times(NamedTuple):
    """When each row is: `distinct[codes]`, with `distinct` in rising order."""

    codes: np.ndarray
    distinct: pd.Index  # Dates in microseconds, or numbers.
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, codes: np.ndarray, stamps: pd.Index, columns: tuple[str, ...] = ()) -> "Times":
        rank, distinct = pd.factorize(stamps, sort=True)
        return cls(rank.astype(np.int32)[codes], distinct, columns)


def holds_dates(column: Column) -> bool:
    if not column.is_text:
        return column.cells.dtype.kind == "M"
    cells = column.sample[::3]
    return 2 * sum(not looks_like_number(cell) and looks_like_date(cell) for cell in cells) > len(cells)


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


def find_times(table: Table, reading: Reading) -> Times | None:
    """The time of each row, or None if no column gives it."""
    options = reading.options
    if options.timestamp_column == "none" and "none" not in table:
        return None
    if options.timestamp_column is not None:
        return read_times(
            find_column(table, options.timestamp_column, "--timestamp-column", reading), reading
        )
    free = {name: column for name, column in table.items() if name not in options.target + options.id_column}
    if dated := [column for column in free.values() if holds_dates(column)]:
        best = max(dated, key=lambda column: (bool(_DATE_NAME.fullmatch(column.name)), len(column.coded[1])))
        return _with_time_of_day(read_times(best, reading), free, reading)
    if times := _from_parts(free, reading):
        return times
    candidates = enumerate(free.values() if len(table) > 1 else ())
    axes = [column for position, column in candidates if _is_time_axis(column, position, reading)]
    if not axes:
        return None
    # Row numbers serve only where nothing else does.
    return _with_time_of_day(read_times(min(axes, key=is_row_counter), reading), free, reading)


def read_times(column: Column, reading: Reading) -> Times:
    codes, labels = column.coded
    if (codes < 0).any():
        raise reading.error(f"{column.cite(codes < 0)}. Fill in its date, or delete the row.")
    stamps: pd.Index
    if isinstance(labels, pd.PeriodIndex) or isinstance(labels[0], pd.Period):
        stamps = pd.PeriodIndex(labels).to_timestamp().as_unit("us")
    elif reading.options.date_format:
        stamps = read_dates(column, reading)
    elif isinstance(labels[0], pd.Timedelta):
        stamps = pd.Index(pd.TimedeltaIndex(labels).total_seconds())
    elif holds_numbers(column, reading):
        stamps = read_numbered_times(column, reading)
    elif (seconds := _times_of_day(column)) is not None:
        reading.note(f"column {quoted(column.name)} has no dates, so times are seconds since midnight.")
        stamps = pd.Index(seconds)
    elif all(steps := [_LABELLED_STEP.fullmatch(str(label)) for label in labels]):
        stamps = pd.Index([int(step[1]) for step in steps if step])
    else:
        stamps = read_dates(column, reading)
    return Times.of(codes, stamps, (column.name,))


def _is_time_axis(column: Column, position: int, reading: Reading) -> bool:
    """Whether a column that does not spell out dates still orders the rows: years, steps, Unix times."""
    named = bool(_DATE_NAME.fullmatch(column.name))
    hinted = named or bool(_DATE_WORD.search(column.name))
    if not column.sample or not (hinted or position == 0 or STEP_NAME.fullmatch(column.name)):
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
        numbers = read_numbers([column], Reading(reading.name, reading.options))[column.name]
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


def _with_time_of_day(times: Times, table: Table, reading: Reading) -> Times:
    """Add a column of times of day, or of hours, to dates that repeat and have none."""
    days = times.distinct
    if not isinstance(days, pd.DatetimeIndex) or not days.is_normalized or len(days) == len(times.codes):
        return times
    for column in table.values():
        seconds = _times_of_day(column)
        if seconds is None and column.name.lower() in ("hour", "hr") and plain_numbers(column) is not None:
            hours = column.coded[1].to_numpy().astype(float)
            seconds = 3600 * (hours - (hours.max() == 24 and hours.min() == 1))  # 1 to 24 name whole hours.
        if seconds is not None:
            if ((codes := column.coded[0]) < 0).any():
                raise reading.error(f"{column.cite(codes < 0)}. Fill in its time, or delete the row.")
            stamps = days[times.codes] + np.round(seconds * 1e6).astype("timedelta64[us]")[codes]
            return Times.of(np.arange(len(stamps)), stamps, (*times.columns, column.name))
    return times


def _from_parts(table: Table, reading: Reading) -> Times | None:
    """Dates spread over columns named year, month, day and so on."""
    parts = {name.lower(): column for name, column in table.items()}
    wanted = next((names for names in _PART_SETS if parts.keys() >= set(names)), None)
    if wanted is None:
        return None
    text = pd.Series("", parts["year"].cells.index)
    for part in wanted:
        codes, labels = parts[part].coded
        if (codes < 0).any():
            raise reading.error(f"{parts[part].cite(codes < 0)}. Fill it in, or delete the row.")
        cells = [str(label).removesuffix(".0").lstrip("QqWw") for label in labels]
        cells = [_PART_PREFIXES[part] + cell.zfill(1 if part == "quarter" else 2) for cell in cells]
        text += np.array(cells, dtype=object)[codes]
    names = tuple(parts[part].name for part in wanted)
    joined = Column(" + ".join(names), text + ":00" if wanted[-1] == "hour" else text)
    return Times.of(joined.coded[0], read_dates(joined, reading), names)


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
