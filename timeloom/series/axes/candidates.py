"""The ways in which a table's columns could give each row's time, the likeliest first."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.series.axes.parts import (
    DatePart,
    find_parts,
    finer_parts,
    finest_role,
    join_parts,
    period_months,
    slots_in_day,
    spelled_part,
    year_starts,
)
from timeloom.series.axes.times import DATE_NAME, Times, holds_dates, is_row_counter, is_time_axis, read_times
from timeloom.series.options import Reading
from timeloom.series.table import UNNAMED, Column, Table, combinations, find_column, first_rows
from timeloom.series.values.dates import lacks_year, with_offsets
from timeloom.series.values.spellings import month_number

_COLUMNS_EXAMINED = 12
_YEAR_FIRST = re.compile(r"((?:18|19|20)\d\d)\W*(.*)")
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-3])?")


class TimeCandidate(NamedTuple):
    read: Callable[[Reading], Times | None]
    handicap: float = 0  # How many doubts an earlier candidate must raise before this one is better.
    optional: tuple[Column, ...] = ()  # Joined on a guess, which holds only if they tell rows apart.


def find_times(table: Table, reading: Reading) -> Times | None:
    """The likeliest time of each row, or None if no column gives it."""
    return next(time_candidates(table, reading)).read(reading)


def time_candidates(table: Table, reading: Reading) -> Iterator[TimeCandidate]:
    """Lazily, since most tables leave no doubt about the first."""
    options = reading.options
    if options.timestamp_column:
        yield TimeCandidate(partial(_named_times, table))
        return
    free = [column for name, column in table.items() if name not in options.target + options.id_column]
    parts = find_parts(free)
    if not any(part.role == "year" for part in parts):
        parts += _unnamed_parts(free, parts)
    years = [part for part in parts if part.role == "year"]
    handicap = 0.0
    if years and (day := next(filter(_holds_days_of_any_year, free), None)):
        yield from _from(_with_year(day, years[0].column), _without(parts, day), 0, reading)
        handicap = 1
    for column in dated_columns(free)[:3]:
        yield from _from(column, parts, handicap, reading)
        handicap = 1
    for year in years[:2]:
        if chain := _usable(finer_parts("year", _without(parts, year.column))):
            yield from _shortened(year, chain, handicap)
            if year.sure and chain[0].sure:
                handicap = 1
    axes = [c for at, c in enumerate(free) if len(table) > 1 and is_time_axis(c, at, reading)]
    # Row numbers serve only where nothing else does.
    for column in [column for column in axes if not is_row_counter(column)][:2] or axes[:1] * (not handicap):
        yield from _from(column, parts, handicap, reading)
        handicap = 1
    if not handicap or _run_in_order([part.column for part in parts if part.sure and not years]):
        yield TimeCandidate(lambda reading: None, 0.9 * bool(handicap or parts))


def _unnamed_parts(columns: list[Column], named: list[DatePart]) -> list[DatePart]:
    """Years under no known name, beside months' names or with the nameless columns that count within them."""
    for at, column in enumerate(columns[:3]):
        if column.sample and all(re.fullmatch(r"(1[6-9]|20)\d\d", cell) for cell in column.sample):
            following = list(takewhile(_counts_on, columns[at + 1 : at + 5]))
            if following or any(part.role in ("month", "quarter") for part in named):
                parts = find_parts([column, *following], any_name=True)
                return [part for part in parts if (part.role == "year") == (part.column is column)]
    return []


def _counts_on(column: Column) -> bool:
    if not UNNAMED.fullmatch(column.name) or not all(cell.isdecimal() for cell in column.sample):
        return False
    changes = np.diff(pd.to_numeric(column.cells.iloc[:5000].astype(object), errors="coerce").to_numpy(float))
    rises = changes[changes > 0]
    mostly_rises = len(rises) > 2 and len(rises) >= 2 * np.sum(changes < 0)
    return bool(mostly_rises and np.mean(rises == rises.min()) > 0.9)


def dated_columns(columns: list[Column]) -> list[Column]:
    """Those that spell out dates, the likeliest to be the time first."""
    dated = [column for column in columns if holds_dates(column)]
    if len(dated) < 2:
        return dated

    def rank(column: Column) -> tuple[bool, bool, int]:
        is_ancient = bool(re.match(r"(?!19|20)\d{4}\b", column.sample[0]))  # 1001-1 is likelier an order.
        return not DATE_NAME.fullmatch(column.name), is_ancient, -len(column.coded[1])

    return sorted(dated, key=rank)


def refining(times: Times, parts: list[DatePart]) -> list[DatePart]:
    """The parts, among columns that `times` does not use, that would make it finer."""
    if not isinstance(times.distinct, pd.DatetimeIndex) or not parts:
        return []
    unused = [part for part in parts if part.column.name not in times.columns]
    return _usable(finer_parts(finest_role(times.distinct), unused))


def _without(parts: list[DatePart], column: Column) -> list[DatePart]:
    return [part for part in parts if part.column is not column]


def _usable(chain: list[DatePart]) -> list[DatePart]:
    """Periods that do not fill a day or an hour have no known length, and one weekday adds nothing."""

    def is_usable(part: DatePart) -> bool:
        if part.role == "slot" and any(other.role == "hour" for other in chain):
            return part.values.min() == 1 and part.values.max() == len(part.values) in (2, 4, 6, 12)
        if part.role == "slot":
            return bool(slots_in_day(part.values))
        return part.role != "weekday" or len(part.values) > 1

    return list(takewhile(is_usable, chain))


def _from(
    column: Column, parts: list[DatePart], handicap: float, reading: Reading
) -> Iterator[TimeCandidate]:
    """A column of dates with the parts that refine it, then alone, then in the zone that each row names."""
    parts, chain, filled = _without(parts, column), [], column
    if parts and len((filled := filled_if_merged(column)).coded[1]) < len(column.cells):
        with suppress(TimeloomError):  # Reading the column alone says why.
            chain = refining(read_times(_head(filled), reading.trial()), parts)
    if chain:
        yield TimeCandidate(partial(_joined, filled, chain), handicap, tuple(part.column for part in chain))
    yield TimeCandidate(partial(read_times, column), handicap)
    for zone in [part for part in parts if part.role == "zone" and len(part.values) > 1][:1]:
        yield TimeCandidate(partial(_joined, filled, [*chain, zone]), handicap + 0.1)


def _head(column: Column) -> Column:
    """Enough of a column's distinct cells to tell how fine its dates are."""
    codes, labels = column.coded
    return Column(column.name, column.cells.iloc[first_rows(codes, len(labels) + 1)[:-1][:1000]])


def _shortened(year: DatePart, chain: list[DatePart], handicap: float) -> Iterator[TimeCandidate]:
    """A year and its parts, then without the last of those that are only hinted at, and so on."""
    for length in range(len(chain), 0, -1):
        last = chain[length - 1]
        guessed = not (last.sure and year.sure)
        yield TimeCandidate(partial(_joined, year, chain[:length]), handicap, (last.column,) * guessed)
        if all(part.sure for part in chain[:length]):
            return


def filled_if_merged(column: Column) -> Column:
    """A year or a day may be written only on its first row, above those of its months or hours."""
    codes = column.coded[0]
    return column.filled_down() if codes[0] >= 0 and np.mean(codes < 0) >= 0.45 else column


def _joined(start: Column | DatePart, chain: list[DatePart], reading: Reading) -> Times:
    """The times that a column of dates, or of years, gives with the parts that refine it."""
    first = start.column if isinstance(start, DatePart) else start
    columns = [*map(filled_if_merged, [first, *(part.column for part in chain[:-1])]), chain[-1].column]
    for column in columns:
        if (empty := column.coded[0] < 0).any():
            raise reading.error(f"{column.cite(empty)}. Fill it in, or delete the row.")
    # Long files repeat their times, so each combination is worked out once.
    codes, count = combinations(columns, len(first.cells))
    rows = first_rows(codes, count)
    values = {part.role: part.values[c.coded[0][rows]] for part, c in zip(chain, columns[1:], strict=True)}
    if isinstance(start, DatePart):
        starts = year_starts(start.values[columns[0].coded[0][rows]])
        if "day" in values and "hour" in values and values["hour"].max() == 24:
            values["clock"] = 3600 * values.pop("hour")  # Written out in full, hour 24 is 24:00.
    else:
        times = read_times(columns[0], reading)
        starts = times.distinct[times.codes[rows]]
        if "weekday" in values and re.search(r"end(ing)?\b", first.name, re.I):
            starts -= pd.Timedelta(days=6)
    stamps = join_parts(starts, values, reading, run=count if count == len(codes) else None)
    names = tuple(name for column in columns for name in column.names)
    if stamps.hasnans:
        row = first.cells.index[np.argmax(stamps.isna()[codes])]
        raise reading.error(f"on row {row}, {listed(names)} give a date that does not exist. Correct it.")
    if "zone" in values:
        stamps = with_offsets(stamps.to_numpy(), tuple(values["zone"]), first, reading)
    return Times.of(codes, stamps, names, period_months(values))


def _named_times(table: Table, reading: Reading) -> Times | None:
    names = reading.options.timestamp_column
    if names == ("none",) and "none" not in table:
        return None
    if len(names) == 1 and names[0] not in table and all(n.strip() in table for n in names[0].split(",")):
        names = tuple(names[0].split(","))
    columns = [find_column(table, name, "--timestamp-column", reading) for name in names]
    if len(columns) == 1:
        return read_times(columns[0], reading)
    parts = find_parts(columns, any_name=True)
    years = [part for part in parts if part.role == "year"]
    if years and (day := next(filter(_holds_days_of_any_year, columns), None)):
        columns = [_with_year(day, years[0].column), *(c for c in columns if c not in (day, years[0].column))]
        parts = [part for part in parts if part.column in columns]
        if len(columns) == 1:
            return read_times(columns[0], reading)
    starts: list[Column | DatePart] = [*dated_columns(columns)[:1], *years, *columns[:1]]
    for start in starts:
        if isinstance(start, DatePart):
            chain = _usable(finer_parts("year", _without(parts, start.column)))
        else:
            chain = refining(read_times(filled_if_merged(start), reading.trial()), parts)
        chain += [part for part in parts if part.role == "zone"][:1]
        if len(chain) == len(columns) - 1:
            return _joined(start, chain, reading)
    raise reading.error(
        f"{listed(names)} do not make up one time. Name a date or a year, and then its parts: "
        "a quarter, month, week, day, hour or minute."
    )


def _holds_days_of_any_year(column: Column) -> bool:
    """Whether cells are such as "Jan 15" or "15/01"."""
    if not column.is_text or not column.sample or not re.fullmatch(r"\w{1,9}[-/ ]\w{1,9}", column.sample[0]):
        return False
    if all(re.fullmatch(r"[0-3]?\d[-/][0-3]?\d", cell) for cell in column.sample):
        return bool(DATE_NAME.fullmatch(column.name))
    names_month = any(map(month_number, re.split("[-/ ]", column.sample[0])))
    return names_month and lacks_year([str(label) for label in column.coded[1][:40]])


def _with_year(day: Column, year: Column) -> Column:
    cells = day.cells.astype(str) + " " + year.cells.astype(str).str.removesuffix(".0")
    return Column(f"{year.name} + {day.name}", cells, (year.name, day.name))


def _run_in_order(columns: list[Column]) -> bool:
    """Whether parts with no year, such as a month, a day and an hour, count on from row to row."""
    changes = [np.mean(np.diff(column.coded[0]) != 0) for column in columns if len(column.cells) > 1]
    return len(changes) > 1 and changes == sorted(changes)


def with_periods_spelled_out(table: Table, reading: Reading) -> Table:
    spelled = {}
    for column in list(table.values())[:_COLUMNS_EXAMINED]:
        if column.sample and (cells := _years_above_months(column) or _years_among_months(column)):
            spelled[column.name] = Column(column.name, pd.Series(cells, column.cells.index, object))
            if cells[-1] != str(column.cells.iloc[-1]).strip():
                last = quoted(cells[-1])
                reading.note(f"the last period in column {quoted(column.name)} is read as {last}.")
    return table | spelled


def _years_above_months(column: Column) -> list[str | None] | None:
    """In 2023, Jan, Feb or in "2023 Jan", Feb, Mar, a year holds until the next is written."""
    if not column.is_text or not _YEAR_FIRST.fullmatch(column.sample[0]):
        return None
    if 2 * sum(map(_is_within_year, column.sample)) < len(column.sample):
        return None
    codes, labels = column.coded
    year, cells = "", []
    for cell in np.append(labels.astype(str).to_numpy(object), [None])[codes]:
        if cell and (dated := _YEAR_FIRST.fullmatch(cell)):
            year = dated[1]
        cells.append(f"{year} {cell}" if cell and _is_within_year(cell) else cell)
    return cells


def _is_within_year(cell: str) -> bool:
    return cell[0].isalpha() and (spelled_part(cell) or ("",))[0] in ("month", "quarter")


def _years_among_months(column: Column) -> list[str | None] | None:
    """Among numbers such as 202412, a whole year stands as 2024, or as a month 13."""
    if not all(map(_YEAR_AND_MONTH.fullmatch, column.sample)) or max(map(len, column.sample)) == 4:
        return None
    codes, texts = column.coded[0], list(map(str, column.coded[1]))
    yearly = ("", "13") if re.search("month|mm", column.name, re.I) else ("",)
    ends = {text[4:] for text in texts}
    if codes.min() < 0 or len(ends) < 3 or ends.isdisjoint(yearly) or "13" in ends - set(yearly):
        return None
    if not all(map(_YEAR_AND_MONTH.fullmatch, texts)):
        return None
    spelled = [text[:4] if text[4:] in yearly else f"{text[:4]}-{text[4:]}" for text in texts]
    return [spelled[code] for code in codes]
