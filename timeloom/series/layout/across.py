"""Time that runs along the header: whole dates, numbered steps, or the months or hours of each row."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import quoted
from timeloom.series.axes import parts as date_parts
from timeloom.series.axes.candidates import dated_columns, filled_if_merged, find_times, refining
from timeloom.series.axes.parts import DatePart, find_parts, finest_role, join_parts, spelled_part
from timeloom.series.axes.times import YEAR_AND_COUNT, Times, holds_dates, read_times
from timeloom.series.options import Reading
from timeloom.series.table import UNNAMED, Column, Table, combinations
from timeloom.series.values.numbers import holds_numbers, read_numbers
from timeloom.series.values.spellings import first_year, is_total, looks_like_date, month_number

_STEP_NAME = re.compile(r"(?P<word>[vdftwm]|day|week|month|period|step|column)?[ _]?(\d+)", re.I)
_NUMBERED_STEP = re.compile(rf"{UNNAMED.pattern}|(d|t|day|step)[ _]?\d{{4}}", re.I)  # d_1914 is no year.
_INITIALS = ["J", "F", "M", "A", "M_2", "J_2", "J_3", "A_2", "S", "O", "N", "D"]
# How many different columns it takes: three called M1, M2 and M3 are not months.
_FEWEST = {"month": 12, "quarter": 4, "week": 52, "day": 28, "day of year": 365, "weekday": 5}
_FEWEST |= {"hour": 23, "slot": 48, "clock": 4}
# What columns numbered up to so many may be, beside rows that are years, months or days.
_NUMBERED = {
    "year": {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "day of year", 366: "day of year"},
    "month": {31: "day"},
    "day": {24: "hour", 25: "hour"} | dict.fromkeys((48, 50, 96, 100, 144, 288), "slot"),
}
_Names = dict[str, tuple[str, str]]  # The variate and the time in each column's name.


class Across(NamedTuple):
    steps: list[Column]
    variates: list[str]  # What each step's column measures. All "" where the header gives time alone.
    labels: list[str]  # Each step's time, in the header's words.
    times: Times  # Of each label in order of appearance, or of each row and label if `row_times` is given.
    description: str
    row_times: Times | None = None
    sure: bool = True


def find_across(table: Table, reading: Reading) -> Across | None:
    forced = reading.options.layout == "rows"
    return (
        _dates_across(table, reading, forced)
        or _parts_across(table, reading)
        or _steps_across(table, reading, forced)
    )


def _split_names(table: Table, parse: Callable[[str], Any], reading: Reading) -> _Names:
    """The variate and the time in each name that has one: "2021", "Sales 2021" or "Y2021"."""
    names = list(table)

    def split(name: str) -> tuple[str, str] | None:
        if parse(name):
            return "", name
        for cut in re.finditer(r"[ _.]+|(?<=[A-Za-z])(?=\d)", name):
            before, after = name[: cut.start()], name[cut.end() :]
            for stem, label in ((before, after), (after, before)):
                if stem and parse(label) and not _NUMBERED_STEP.fullmatch(name) and not is_total(stem):
                    return stem, label
        return None

    # A table may have thousands of columns, of which a few show whether the rest are worth parsing.
    if not any(map(split, dict.fromkeys(names[len(names) * part // 8] for part in (2, 4, 5, 6, 7)))):
        return {}
    found = {name: parts for name in names if (parts := split(name))}
    plain = {name: parts for name, parts in found.items() if not parts[0]}
    if len(plain) > 1:
        return plain
    sizes = Counter(stem for stem, _ in found.values())
    return {
        name: parts
        for name, parts in found.items()
        if sizes[parts[0]] > (2 if len(sizes) > 1 else 1) and holds_numbers(table[name], reading)
    }


def _dates_across(table: Table, reading: Reading, forced: bool) -> Across | None:
    found = _split_names(table, _is_date, reading)
    labels = list(dict.fromkeys(label for _, label in found.values()))
    rest = [column for name, column in table.items() if name not in found]
    if len(labels) < 2 or not _are_in_sequence(labels):
        return None
    parts = find_parts(rest)
    if any(part.role not in ("year", "zone") for part in parts):
        header = _header_times(labels, reading.trial())
        for length in range(len(chain := refining(header, parts)), 0, -1):
            if _completes(chain[:length], rest, reading):
                return _with_row_parts(table, found, chain[:length], reading)
    others = sum(holds_numbers(column, reading) for column in rest)
    if len(labels) < 3 or 2 * len(found) + 1 < len(found) + (others if len(found) > 3 else len(rest)):
        return None
    first = next(iter(table.values()))
    has_stems = any(stem for stem, _ in found.values())
    if not forced and (holds_dates(first) or (has_stems and _runs_down(rest, reading))):
        return None
    if undated := [c.name for c in rest if month_number(c.name) and holds_numbers(c, reading)]:
        raise reading.error(f"column {quoted(undated[0])} has no year above it. Write its year there.")
    return _across(table, found, _header_times(labels, reading), "each row is a series")


def _is_date(text: str) -> bool:
    """Sensors numbered 1001 or 2417 are not years."""
    if text.isdigit():
        return 1700 <= int(text[:4]) <= 2100 and (len(text) == 6 or looks_like_date(text))
    if "." not in text and YEAR_AND_COUNT.fullmatch(text) and int(min(re.split(r"\D", text), key=len)) < 54:
        return True  # A week.
    return looks_like_date(text) or bool(_in_fiscal_year(text))


def _in_fiscal_year(text: str) -> str | None:
    """ "2021 Apr", for "2021/22 Apr"."""
    year, _, part = text.rpartition(" ")
    return f"{first_year(year)} {part}" if first_year(year) and spelled_part(part) else None


def _are_in_sequence(labels: list[str]) -> bool:
    if not all(label.isdigit() for label in labels):
        return True
    gaps = np.diff([int(label) for label in labels])
    return bool((gaps > 0).all() or (gaps < 0).all())


def _runs_down(columns: list[Column], reading: Reading) -> bool:
    """Whether these columns give a time, or else no name, to each row."""
    numeric = all(holds_numbers(column, reading) for column in columns)
    return numeric or bool(dated_columns(columns)) or any(p.role == "year" for p in find_parts(columns))


def _header_times(labels: list[str], reading: Reading) -> Times:
    cells = pd.Series([_in_fiscal_year(label) or label for label in labels])
    times = read_times(Column("the header's dates", cells), reading)
    stamps = times.distinct[times.codes]
    if isinstance(stamps, pd.DatetimeIndex) and times.months is None and finest_role(stamps) == "month":
        stamps = join_parts(stamps, {"month": stamps.month.to_numpy()}, reading, run=len(stamps))
        return Times.of(np.arange(len(stamps)), stamps, times.columns)
    return times


def _across(table: Table, found: _Names, times: Times, description: str, **more: Any) -> Across:
    variates, labels = map(list, zip(*found.values(), strict=True))
    return Across([table[name] for name in found], variates, labels, times, description, **more)


def _completes(chain: list[DatePart], columns: list[Column], reading: Reading) -> bool:
    """Whether rows differ by their month or hour. Beside names that all differ, a month is a mere fact."""
    used = [part.column for part in chain]
    names = [column for column in columns if column not in used[-1:] and not holds_numbers(column, reading)]
    names = [filled_if_merged(column) for column in dict.fromkeys(names + used[:-1])]
    rows = len(used[0].cells)
    return used[-1].coded[0].min() >= 0 and len(used[-1].coded[1]) > 1 and combinations(names, rows)[1] < rows


def _with_row_parts(table: Table, found: _Names, chain: list[DatePart], reading: Reading) -> Across:
    """Years along the header and months down the side, or days and hours."""
    header = _header_times(list(dict.fromkeys(label for _, label in found.values())), reading)
    columns = [filled_if_merged(part.column) for part in chain]
    rows, width = len(columns[0].cells), len(header.codes)
    parts = {p.role: np.tile(p.values[c.coded[0]], width) for p, c in zip(chain, columns, strict=True)}
    if "clock" in parts:
        parts["clock"] = np.tile(_past_midnight(parts["clock"][:rows]), width)
    # Years may be listed newest first, so the first column alone shows where a year begins.
    stamps = join_parts(header.distinct[header.codes].repeat(rows), parts, reading, run=rows)
    by_row = np.arange(rows * width).reshape(width, rows).T.ravel()
    names = tuple(column.name for column in columns)
    times = Times.of(by_row, stamps, names, date_parts.period_months(parts))
    codes, count = combinations(columns, rows)
    description = f"each row is one {chain[-1].role.replace('clock', 'time of day')} of each column's period"
    return _across(table, found, times, description, row_times=Times(codes, pd.RangeIndex(count), names))


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    """In 0:30, 1:00, … 23:30, 0:00, the last belongs to the next day."""
    wraps = np.diff(seconds, prepend=seconds[0]) < -43_200
    wraps_once = wraps.sum() == 1 and len(set(seconds)) == len(seconds)
    return seconds + 86_400 * np.cumsum(wraps) if wraps_once else seconds


def _parts_across(table: Table, reading: Reading) -> Across | None:
    """Months, quarters, weeks, days or hours along the header, of the year or the day that each row gives."""
    found, role, values = _spelled_parts(table, reading)
    if not found:
        found, values = _numbered_parts(table, reading)
    if not found:
        return None
    side = {name: column for name, column in table.items() if name not in found}
    rows = _row_times(side, role, reading)
    if rows is None:
        if role is None or _runs_down(list(side.values()), reading):
            return None
        times = Times.of(np.arange(len(values)), pd.Index(values.astype(np.int64)))
        return _across(table, found, times, f"each row is a series by {role}")
    starts = rows.distinct[rows.codes]
    within = finest_role(rows.distinct) if len(rows.distinct) > 1 else None
    sure = role is not None
    if role is None:
        roles = [kinds.get(len(values)) for unit, kinds in _NUMBERED.items() if within in (unit, None)]
        role = next(filter(None, roles), None)
        if role is None or (values[0] == 0 and role not in ("hour", "slot")):
            return None
        likely = role != "quarter" and not UNNAMED.fullmatch(next(iter(found)))
        sure = _runs_on([table[name] for name in found], likely, reading)
    elif within and role not in date_parts.FINER.get(within, ()):
        return None
    if role == "weekday" and starts[0].weekday() + 1 == values[-1]:
        starts -= pd.Timedelta(days=6)  # Each row is dated by the end of its week.
    cells = {role: np.tile(values, len(starts))}
    unused = [column for name, column in side.items() if name not in rows.columns]
    later = date_parts.finer_parts(role, [part for part in find_parts(unused) if part.sure])
    if later and _completes(later, [*side.values()], reading):  # Such as a year and a day beside each month.
        cells |= {part.role: part.values[part.column.coded[0]].repeat(len(values)) for part in later}
        columns = [filled_if_merged(side[name]) for name in (*rows.columns, *(p.column.name for p in later))]
        codes, count = combinations(columns, len(starts))
        rows = Times(codes, pd.RangeIndex(count), tuple(column.name for column in columns))
    steps = [table[name] for name in found]
    if role in ("hour", "slot", "week") and len(steps) == len(values):
        # Hour 25 and week 53 exist only where they have a value.
        filled = ~np.isnan(np.stack(list(read_numbers(steps, reading.trial()).values()), axis=1)).ravel()
        usual = {"hour": 24, "week": 52}.get(role, date_parts.slots_in_day(values))
        spare = np.tile(values > usual, len(starts))
        cells[role] = np.where(filled | ~spare, cells[role], values[0])
    stamps = join_parts(starts.repeat(len(values)), cells, reading, run=len(values))
    times = Times.of(np.arange(len(stamps)), stamps, rows.columns, date_parts.period_months(cells))
    unit = role.replace("clock", "time of day").replace("slot", "period")
    return _across(table, found, times, f"each column is one {unit} of its row", row_times=rows, sure=sure)


def _spelled_parts(table: Table, reading: Reading) -> tuple[_Names, str | None, np.ndarray]:
    found = _split_names(table, spelled_part, reading)
    parts = {label: part for _, label in found.values() if (part := spelled_part(label))}
    if any(role == "day of year" for role, _ in parts.values()):
        parts = {
            label: (role.replace("day of year", "day") + " of year", n) for label, (role, n) in parts.items()
        }
    for role, count in Counter(role for role, _ in parts.values()).most_common(1):
        found = {name: pair for name, pair in found.items() if parts[pair[1]][0] == role}
        values = np.array([parts[label][1] for label in dict.fromkeys(label for _, label in found.values())])
        are_named = role == "month" and month_number(next(iter(found.values()))[1])
        fewest = 4 if are_named else _FEWEST.get(role, 999)
        numeric = all(holds_numbers(table[name], reading) for name in list(found)[:3])
        if count >= fewest and numeric and (role == "clock" or len(set(values)) == len(values)):
            return found, role, _past_midnight(values) if role == "clock" else values
    return {}, None, np.empty(0)


def _numbered_parts(table: Table, reading: Reading) -> tuple[_Names, np.ndarray]:
    found = {name: ("", name) for name in table if name.isascii() and name.isdigit() and len(name) < 4}
    if all(initial in table for initial in _INITIALS):
        found = {name: ("", str(month)) for month, name in enumerate(_INITIALS, 1)}
    elif len(table) == 13 and all(map(UNNAMED.fullmatch, table)):
        found = {name: ("", str(month)) for month, name in enumerate(list(table)[1:], 1)}
    values = np.array([int(label) for _, label in found.values()], float)
    counts = len(values) > 3 and values[0] <= 1 and (np.diff(values) == 1).all()
    return (found, values) if counts else ({}, values)


def _row_times(side: Table, role: str | None, reading: Reading) -> Times | None:
    """The year, month or day of each row. Years may stand under any name, or none."""
    if not dated_columns(columns := [filled_if_merged(column) for column in side.values()]):
        parts = find_parts(columns)
        years = [part for part in parts if part.role == "year"]
        if not years:
            unnamed = find_parts(columns[:4], any_name=True)
            years = [part for part in unnamed if part.role == "year" and len(part.column.sample[0]) > 3]
        if not years:
            return None
        if role in ("month", "quarter", "week", "day of year") or not date_parts.finer_parts("year", parts):
            year, codes = years[0], filled_if_merged(years[0].column).coded[0]
            if codes.min() < 0:
                raise reading.error(f"{year.column.cite(codes < 0)}. Fill in its year, or delete the row.")
            return Times.of(codes, date_parts.year_starts(year.values), (year.column.name,))
    times = find_times({column.name: column for column in columns}, reading)
    return times if times and isinstance(times.distinct, pd.DatetimeIndex) else None


def _runs_on(steps: list[Column], likely: bool, reading: Reading) -> bool:
    """Whether columns that are only numbered hold one series, and not a sensor each.

    In one series, neighbouring columns are closer than distant ones. Sensors each keep a level of their own.
    """
    values = np.stack(list(read_numbers(steps, reading.trial()).values()), axis=1)[:2000]

    def spread(changes: np.ndarray) -> float:
        return float(np.nansum(np.abs(changes)) / max(np.count_nonzero(~np.isnan(changes)), 1))

    half = len(steps) // 2
    near, far = spread(np.diff(values)), spread(values[:, half:] - values[:, :-half])
    overnight, down = spread(values[1:, 0] - values[:-1, -1]), spread(np.diff(values, axis=0))
    if len(steps) > 4 and near < 0.7 * far:
        return overnight < far or (likely and near < 10 * down)
    return likely and near < 2 * down


def _steps_across(table: Table, reading: Reading, forced: bool) -> Across | None:
    """Each row has a name of its own, followed by numbered columns: V2, V3, or d_1, d_2."""
    if forced:
        free = [column for name, column in table.items() if name not in reading.options.id_column]
        steps = [column for column in free if holds_numbers(column, reading)]
        if not steps:
            raise reading.error("no column holds numbers. Check --delimiter and --skip-rows.")
    else:
        last = next(reversed(table.values()))
        if not _STEP_NAME.fullmatch(last.name):
            return None
        labels = list(takewhile(lambda column: not holds_numbers(column, reading), table.values()))
        steps = list(table.values())[len(labels) :]
        if not labels or len(steps) < 4 or combinations(labels, len(last.cells))[1] < len(last.cells):
            return None
        if UNNAMED.fullmatch(last.name) and len(last.cells) > len(steps) and last.cells.notna().all():
            return None  # With no header, a table that is tall and not ragged has a time step a row.
    names = [_STEP_NAME.fullmatch(column.name) for column in steps]
    numbers = np.array([int(name[2][:15]) for name in names if name])
    counts_up = all(names) and (np.diff(numbers) == 1).all()
    if not forced and (not counts_up or find_times(table, reading.trial())):
        return None
    # V2 and column_2 are places in the table, while d_2 is day 2.
    own = counts_up and names[0] and (names[0]["word"] or "").lower() not in ("v", "f", "column")
    axis = pd.Index(numbers) if own else pd.RangeIndex(len(steps))
    times = Times(np.arange(len(steps)), axis, ("the header",))
    return _across(table, {column.name: ("", column.name) for column in steps}, times, "each row is a series")
