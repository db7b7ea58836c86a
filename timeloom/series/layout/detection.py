"""Weigh the ways of reading a table against each other, and say what still looks wrong with the best.

Each way is a choice of the time and the ids. Each doubt about it has a weight, and the lightest way wins.
"""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.series.axes.candidates import TimeCandidate, refining, time_candidates
from timeloom.series.axes.ids import count_pairs, find_id_columns, is_named_as_id, settle_ids
from timeloom.series.axes.parts import find_parts, roles_in_name
from timeloom.series.axes.times import DATE_NAME, Times
from timeloom.series.layout.across import Across, find_across
from timeloom.series.options import Reading, repeated_flag
from timeloom.series.table import Column, Table, combinations
from timeloom.series.values.numbers import looks_like_number

# An id that takes exactly these values, beside years, months or days, may number their parts.
_CALENDAR_COUNTS = (12, 24, 31, 48, 52, 53, 96, 365, 366)
_TIME_WORD = re.compile(r"date|time|year|yr|month|week|wk|quarter|qtr|period", re.I)
# A year among other things, three numbers, a day with a word and a year, or a month and a short year.
_LIKE_A_DATE = re.compile(
    r"(?<![\d#])(19|20)\d\d(?!\d)|^\D{0,3}\d{1,4}([-./]\d\d?[-./]\d{1,4}(?![.\d])|年\d\d?月)"
    r"|^\d\d?\W+[^\W\d]{3,}\W+\d\d\b|^(0[1-9]|1[0-2])[-/]\d\d$|^\d\d[-/](0[1-9]|1[0-2])$"
)


class Down(NamedTuple):
    """A reading with a time step a row."""

    times: Times | None
    ids: list[Column]


class _Doubt(NamedTuple):
    weight: float
    text: str = ""  # What to say if this way wins all the same.


def choose_reading(table: Table, reading: Reading) -> Across | Down:
    options = reading.options
    if options.layout == "rows" or not (options.layout or options.timestamp_column or options.target):
        trial = reading.trial()
        if across := find_across(table, trial):
            if across.sure or options.layout == "rows":
                reading.adopt(trial)
                return across
            reading.warn(f"each column is read as a series. If {across.description}, pass --layout rows.")

    best: tuple[float, Down, list[_Doubt], Reading] | None = None
    for candidate in time_candidates(table, reading):
        if best is None:
            best = _weigh(candidate, table, reading, is_rival=False)  # Its faults are the user's to mend.
        elif candidate.handicap < best[0]:
            with suppress(TimeloomError):
                best = min(best, _weigh(candidate, table, reading, is_rival=True), key=lambda way: way[0])
        if not best[0]:
            break
    assert best is not None
    _, (times, ids), doubts, trial = best
    reading.adopt(trial)
    if not options.timestamp_column and not (times and isinstance(times.distinct, pd.DatetimeIndex)):
        _refuse_unread_dates(table, ids, times, reading)
    for doubt in doubts:
        if doubt.text:
            reading.warn(doubt.text)
    return Down(times, settle_ids(ids, times, reading))


def _weigh(
    candidate: TimeCandidate, table: Table, reading: Reading, is_rival: bool
) -> tuple[float, Down, list[_Doubt], Reading]:
    trial = reading.trial()
    times = candidate.read(trial)
    ids = find_id_columns(table, times, trial)
    if times is None:
        doubts = [] if reading.options.timestamp_column else _unused_time(table, reading)
    else:
        doubts = _calendar_ids(ids, times, reading)
        if not reading.options.timestamp_column:
            doubts += _poor_fit(candidate, table, ids, times, is_rival)
    return candidate.handicap + sum(doubt.weight for doubt in doubts), Down(times, ids), doubts, trial


def _refuse_unread_dates(table: Table, ids: list[Column], times: Times | None, reading: Reading) -> None:
    """Rows are not just counted while a column that changes within a series looks like their dates."""
    taken = reading.options.target + reading.options.id_column + (times.columns if times else ())
    for column in filter(_looks_like_dates, (column for name, column in table.items() if name not in taken)):
        rows = len(column.cells)
        series = combinations(ids, rows)[1]
        if combinations([*ids, column], rows)[1] > series or 2 * series > rows:
            flag = repeated_flag("--timestamp-column", [column.name])
            raise reading.error(
                f"column {quoted(column.name)} looks like dates that cannot be read, such as "
                f"{quoted(column.sample[0])}. Write them as 2024-01-31, or pass {flag} with their "
                "--date-format. To number the rows instead, pass --timestamp-column none."
            )


def _looks_like_dates(column: Column) -> bool:
    cells = column.sample
    if not column.is_text or len(set(cells)) < 3 or is_named_as_id(column):
        return False
    if all(re.fullmatch(r"0\d\d\.(19|20)\d\d", cell) for cell in cells):  # SAP's fiscal periods.
        return True
    dates = (cell for cell in cells if len(cell) < 40 and _LIKE_A_DATE.search(cell))
    return sum(not looks_like_number(cell) for cell in dates) > 0.8 * len(cells)


def _unused_time(table: Table, reading: Reading) -> list[_Doubt]:
    free = [column for name, column in table.items() if name not in reading.options.target]
    named = [column.name for column in free if _looks_like_time(column)]
    timely = list(dict.fromkeys(named + [part.column.name for part in find_parts(free) if part.sure]))
    text = f"no dates could be made of {listed(timely)}, so rows must be in order, with no gap."
    return [_Doubt(0, text)] if timely else []


def _looks_like_time(column: Column) -> bool:
    """By its name alone, by a word in the name of whole numbers that rise, or by the clocks in its text."""
    if DATE_NAME.fullmatch(column.name):
        return True
    if len(cells := column.sample) < 3 or len(set(cells)) < 3:
        return False
    if all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return bool(_TIME_WORD.search(column.name)) and sorted(cells, key=int) in (cells, cells[::-1])
    return all(re.search(r"\d:\d\d", cell) for cell in cells)


def _calendar_ids(ids: list[Column], times: Times, reading: Reading) -> list[_Doubt]:
    """A series for each month of the year, or each hour of the day, is seldom what a table means."""
    if reading.options.id_column or not ids:
        return []
    parts = find_parts(ids)
    if len(ids) == 1 and any(part.role == "zone" for part in parts):
        return [_Doubt(1)]
    if isinstance(times.distinct, pd.DatetimeIndex):
        counting = [column for column in ids if _counts_like_a_calendar(column, times)]
        chain = refining(times, parts) or refining(times, find_parts(counting, any_name=True))
        if chain:
            names = [part.column.name for part in chain]
            flags = repeated_flag("--timestamp-column", [*times.columns, *names])
            return [_Doubt(1, f"{listed(names)} names the series. If it is part of the time, pass {flags}")]
    named = [column for column in ids if any(sure for _, sure in roles_in_name(column.name))]
    timely = dict.fromkeys(named + [part.column for part in parts if part.sure])
    return [
        _Doubt(1, f"there is a series for each {quoted(column.name)}, which may be part of the time instead.")
        for column in timely
        if len(column.coded[1]) > 1
    ]


def _counts_like_a_calendar(column: Column, times: Times) -> bool:
    if len(column.coded[1]) not in _CALENDAR_COUNTS or is_named_as_id(column):
        return False
    return all(cell.isdigit() for cell in column.sample) and np.mean(np.diff(times.codes) == 0) > 0.5


def _poor_fit(
    candidate: TimeCandidate, table: Table, ids: list[Column], times: Times, is_rival: bool
) -> list[_Doubt]:
    """Signs that the time is too coarse or too fine for the rows. Placing them says what matters of these."""
    rows, stamps = len(times.codes), len(times.distinct)
    series, pairs = (1, stamps) if not ids else count_pairs(ids, times)
    doubts = []
    if stamps == 1 < rows:
        doubts.append(_Doubt(3))
    if pairs < rows:
        doubts.append(_Doubt(0.75))
        if is_rival and refining(times, [part for part in find_parts(table.values()) if part.sure]):
            doubts.append(_Doubt(1))
    if is_rival and pairs < series * stamps / 2:
        doubts.append(_Doubt(0.6))
    if varied := [column for column in candidate.optional if len(column.coded[1]) > 1]:
        coarser = [table[name] for name in times.columns if table[name] not in varied]
        if combinations(ids + coarser, rows)[1] == rows:
            doubts.append(_Doubt(2))  # The rows need no such part to tell them apart.
        elif stamps > 2 and np.mean((gaps := np.diff(times.distinct.asi8)) < 1.15 * gaps.min()) < 0.3:
            doubts.append(_Doubt(0.5))
    return doubts
