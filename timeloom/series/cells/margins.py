"""Leave out the rows that are no data: repeated headers, footnotes, and totals with or without a label."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed
from timeloom.series.axes.candidates import dated_columns
from timeloom.series.axes.parts import roles_in_name
from timeloom.series.axes.times import DATE_NAME
from timeloom.series.cells.header import COLUMNS_EXAMINED, cell_kind
from timeloom.series.options import Reading, counted
from timeloom.series.table import Column, Table, first_rows, keep_rows, tidy
from timeloom.series.values.numbers import holds_numbers, looks_like_number, read_numbers
from timeloom.series.values.spellings import is_total, looks_like_date

MOST_FOOTNOTES = 200
_COLUMNS_EXAMINED = 12


def drop_margins(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Leave out the header where joined files repeat it, and the totals and footnotes below the data."""
    names = list(frame.columns)
    if frame.empty:
        return frame
    if worded := [at for at, name in enumerate(names[:COLUMNS_EXAMINED]) if cell_kind(name) == "text"]:
        repeats = np.ones(len(frame), bool)
        for at in worded:
            repeats &= (frame.iloc[:, at] == names[at]).to_numpy(bool, na_value=False)
            if not repeats.any():
                break
        if repeats.any() and (len(worded) > 1 or not repeats[0]):
            reading.skip(f"skipped the header where it is repeated, first on row {frame.index[repeats][0]}.")
            # Each table of a stack may have a title of its own.
            titles = np.roll(repeats, -1) & frame.iloc[:, 1:].fillna("").eq("").all(axis=1).to_numpy(bool)
            firsts = frame.iloc[titles, 0].fillna("")
            titles[titles] = [len(names) > 1 and cell_kind(cell) == "text" for cell in firsts]
            frame = frame[~repeats & ~titles]

    footnotes: list[str] = []
    set_apart = _count_set_apart(frame)
    while len(frame) > 1 and len(footnotes) < MOST_FOOTNOTES:
        cells = frame.iloc[-1, :COLUMNS_EXAMINED].fillna("").tolist()
        is_lone = footnotes and len(cells) > 4 and not any(cells[1:])
        is_stub = is_lone and not looks_like_date(cells[0]) and cell_kind(cells[0]) != "text"
        if not (len(footnotes) < set_apart or is_stub or _is_footnote(cells, frame)):
            break
        footnotes.insert(0, " ".join(cells).strip())
        frame = frame.iloc[:-1]
    if footnotes:
        reading.skip(f"skipped {counted(len(footnotes), 'line')} below the data: {listed(footnotes)}.")
    return frame


def _count_set_apart(frame: pd.DataFrame) -> int:
    """How many rows follow an empty line and hold no values: a key to signs, or numbered notes."""
    numbers = frame.index[-MOST_FOOTNOTES:]
    after_blank = len(numbers) - 1 - np.flatnonzero(np.diff(numbers) > 1)
    for count in range(len(numbers) if len(after_blank) else 0):
        kinds = list(map(cell_kind, frame.iloc[-1 - count, :COLUMNS_EXAMINED].fillna("")))
        if "number" in kinds[1:]:
            return int(after_blank[after_blank <= count].max(initial=0))
        if "date" in kinds or (kinds[0] == "number" and "text" not in kinds):
            break
    return 0


def _is_footnote(cells: list[str], frame: pd.DataFrame) -> bool:
    """Whether `cells`, the last row, begin with words that are no id, or with the word for a total."""
    kinds = [cell_kind(cell) for cell in cells]
    if "text" not in kinds:
        return False
    at = kinds.index("text")
    column = frame.iloc[:, at]
    if "date" in kinds or (column == cells[at]).sum() > 1:
        return False
    if is_total(cells[at]) and cells[at].strip().lower() not in ("all", "year"):
        return True
    dated = any(cell_kind(str(cell)) == "date" for cell in frame.iloc[0, :COLUMNS_EXAMINED])
    among_ids = not dated and cell_kind(str(column.iloc[0])) == "text"
    worded = " " in cells[at].strip() or (len(cells) > 1 and not among_ids)
    if at == 0 and not among_ids and kinds.count("text") > 2 * kinds.count("number") + 1:
        return True  # A sentence that spaces have cut into cells.
    is_numbered = at == 1 and cells[1].count(" ") > 1 and cell_kind(str(frame.iloc[0, 1])) != "text"
    return "number" not in kinds[is_numbered:] and worded


def without_totals(table: Table, reading: Reading) -> Table:
    """Leave out the rows that have no time because they are totals or notes. Any other stays, as a fault."""
    columns = list(table.values())[:_COLUMNS_EXAMINED]
    if named := reading.options.timestamp_column:
        keys = [table[name] for name in named[:1] if name in table and table[name].is_text]
    else:
        keys = dated_columns(columns)[:1] or [column for column in columns if _is_named_for_time(column)][:1]
    if not keys or not keys[0].is_text:
        return table if named or keys else _without_closing_sum(table, columns, reading)
    codes, labels = keys[0].coded
    words = _worded_labels(labels)
    if len(labels) - len(words) < 2:
        return table
    totals, blank = np.isin(codes, [at for at in words if is_total(labels[at])]), codes < 0
    if words and len(headings := np.flatnonzero(np.isin(codes, words) & ~totals)) in range(1, 1000):
        others = [column.cells.iloc[headings] for column in columns if column is not keys[0]]
        totals[headings] = bool(others) and np.all([cells.isna() for cells in others], axis=0)
    if 0 < blank.mean() < 0.45:
        totals |= _unlabelled(blank, totals, [c for c in columns if c is not keys[0]], reading)
    notes = _after_the_table(keys[0]) & ~totals
    for rows, what in ((totals, "of totals, or with no time and no value"), (notes, "below the table")):
        if rows.any():
            first = keys[0].cells.index[np.argmax(rows)]
            reading.skip(f"skipped {counted(int(rows.sum()), 'row')} {what}, first row {first}.")
    return keep_rows(table, ~(totals | notes)) if (totals | notes).any() else table


def _worded_labels(labels: pd.Index) -> list[int]:
    """The few that are words and no times. Dates differ in little but digits, so few need a look."""
    if labels.inferred_type != "string":
        return []
    joined = "\0".join(labels.tolist()).encode(errors="replace")
    lines = joined.translate(None, b"0123456789-/:.+ ").split(b"\0")
    if len(lines) != len(labels) or len(set(lines)) == 1:
        return []
    kinds, shapes = pd.factorize(np.array(lines, object))
    examples = labels[first_rows(kinds, len(shapes))]
    odd = [(re.search(r"[^\W\d]{3}", t) and not looks_like_date(t)) or is_total(t) for t in examples]
    return np.flatnonzero(np.array(odd, bool)[kinds]).tolist()


def _is_named_for_time(column: Column) -> bool:
    named = DATE_NAME.fullmatch(column.name) or ("year", True) in roles_in_name(column.name)
    return bool(named) and any(cell[-1].isdigit() for cell in column.sample)


def _numbers(numeric: list[Column], reading: Reading) -> np.ndarray:
    """(columns, rows)"""
    values = np.full((len(numeric), len(numeric[0].cells)), np.nan)
    for line, column in zip(values, numeric, strict=True):
        with suppress(TimeloomError):  # A faulty cell is named when the column is read in earnest.
            line[:] = read_numbers([column], reading.trial())[column.name]
    return values


def _unlabelled(
    blank: np.ndarray, labelled: np.ndarray, columns: list[Column], reading: Reading
) -> np.ndarray:
    """Which of the rows with no time are empty, are called totals elsewhere, or add up the others."""
    found = np.zeros(len(blank), bool)
    if not (numeric := [column for column in columns if holds_numbers(column, reading)]):
        return found
    values = _numbers(numeric, reading)
    data = np.where(blank | labelled, np.nan, values)
    start = 0
    sections = np.maximum.accumulate(np.where(labelled, np.arange(len(blank)) + 1, 0))
    for row in np.flatnonzero(blank)[:10_000]:
        start = max(start, sections[row])
        found[row] = (
            np.isnan(values[:, row]).all()
            or any(is_total(str(column.cells.iloc[row])) for column in columns)
            or (row > start + 1 and _adds_up(values[:, row], data[:, start:row], 0.001))
            or ((row < 2 or (blank | labelled)[row:].all()) and _sums_up(values[:, row], data))
        )
        if not found[row]:
            break
        start = row + 1
    return found


def _adds_up(row: np.ndarray, others: np.ndarray, tolerance: float) -> bool:
    """Whether `row` (columns,) is the sum of `others` (columns, rows) in most columns where that shows."""
    telling = (np.count_nonzero(np.nan_to_num(others), axis=1) > 1) & ~np.isnan(row)
    equal = np.isclose(row, np.nansum(others, axis=1), rtol=tolerance, atol=0)[telling]
    return bool(equal.any() and equal.mean() >= 0.5)


def _sums_up(row: np.ndarray, others: np.ndarray) -> bool:
    """A total at either end may be rounded, a mean, or a count of people that is well short of the sum."""
    counts, sums = np.count_nonzero(~np.isnan(others), axis=1), np.nansum(others, axis=1)
    highest = np.fmax.reduce(others, axis=1)
    dwarfs = (row > 3 * highest) & (row > sums / 5) & (row <= 1.01 * sums)
    is_mean = np.isclose(row, sums / counts.clip(1), rtol=1e-3) & (highest > 1.01 * row)
    return _adds_up(row, others, 0.01) or bool(dwarfs.any() or is_mean.all())


def _after_the_table(key: Column) -> np.ndarray:
    """The last rows, if an empty line sets them apart and none of them has a time."""
    rows = np.zeros(len(key.cells), bool)
    if looks_like_date(tidy(key.cells.iloc[-1])):
        return rows
    tail = key.cells.iloc[-MOST_FOOTNOTES:]
    timeless = 0
    for cell in reversed(tail.tolist()):
        if not isinstance(cell, str) or looks_like_date(cell.strip()):
            break
        timeless += 1
    if 0 < timeless < len(tail) and looks_like_date(str(tail.iloc[-timeless - 1]).strip()):
        rows[-timeless:] = tail.index[-timeless] - tail.index[-timeless - 1] > 1
    return rows


def _stands_out(column: Column) -> bool:
    """Whether the last cell is empty, or larger than the few above it together."""
    cells = [tidy(cell) if isinstance(cell, str) else "" for cell in column.cells.iloc[-4:].tolist()]
    *above, last = (float(re.sub(r"[.,]\d\d?$|\.\d*$|[^0-9]", "", cell)[:20] or 0) for cell in cells)
    return not cells[-1] or (looks_like_number(cells[-1]) and last >= sum(above))


def _without_closing_sum(table: Table, columns: list[Column], reading: Reading) -> Table:
    """With no times, a total shows by having no label and by adding up exactly."""
    if len(columns[0].cells) < 4 or not all(c.is_text for c in columns) or not _stands_out(columns[0]):
        return table
    numeric = [column for column in columns if holds_numbers(column, reading)]
    if not numeric or any(column.coded[0][-1] >= 0 for column in columns if column not in numeric):
        return table
    values = _numbers(numeric, reading)
    enough = len(numeric) < len(columns) or np.count_nonzero(values, axis=1).min() > 5
    if not enough or not _adds_up(values[:, -1], values[:, :-1], 1e-3 if len(numeric) > 1 else 1e-9):
        return table
    names = listed([column.name for column in numeric[:3]])
    reading.skip(f"skipped row {columns[0].cells.index[-1]}, which is the total of {names}.")
    return keep_rows(table, np.arange(values.shape[1]) < values.shape[1] - 1)
