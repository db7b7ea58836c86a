"""Find the id columns, and settle ids that are blank under a merged cell or typed in two ways."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from timeloom.errors import listed, quoted
from timeloom.series.axes.times import Times, holds_dates
from timeloom.series.options import Reading, repeated_flag
from timeloom.series.table import Column, Table, combinations, find_column, first_rows
from timeloom.series.values.numbers import holds_numbers, plain_numbers, read_truths

_SURE_NAME = re.compile(r"((item|unique|series|ts)[ _]?)?id|series([ _]?name)?", re.I)
_LIKELY_NAME = re.compile(
    r"(.*[ _.-])?(id|code|key|no|nbr|number|sku|store|shop|item|product|dept|sensor|station|site|meter|zip)"
    r"|.*(?-i:[a-z]I[dD])",
    re.I,
)
_CALENDAR_NAME = re.compile(r"day|week|month|quarter|season|shift|period", re.I)


class RowGroups(NamedTuple):
    """Which series each row belongs to: `keys[codes]`, in order of first appearance."""

    codes: np.ndarray
    keys: list[tuple[Any, ...]]
    columns: tuple[str, ...] = ()

    def take(self, rows: np.ndarray) -> "RowGroups":
        """These rows, without the series that none of them has."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return RowGroups(codes, [self.keys[code] for code in used], self.columns)

    def names(self, codes: np.ndarray) -> list[str]:
        return ["/".join(map(str, self.keys[code])) for code in codes]


def group_rows(columns: list[Column], rows: int, reading: Reading) -> RowGroups:
    """An empty cell is the id ""."""
    codes, count = combinations(columns, rows)
    members = first_rows(codes, count)
    entries = [_labels(column)[column.coded[0][members]].tolist() for column in columns]
    return RowGroups(codes, list(zip(*entries, strict=True)) or [()], tuple(c.name for c in columns))


def steps_in_order(items: RowGroups) -> Times:
    """Number each series' rows from 0."""
    steps = pd.Series(items.codes).groupby(items.codes).cumcount().to_numpy()
    return Times(steps, pd.RangeIndex(steps.max(initial=0) + 1))


def _labels(column: Column) -> pd.Index:
    codes, labels = column.coded
    return labels if codes.min() >= 0 else labels.astype(object).append(pd.Index([""]))


def find_id_columns(table: Table, times: Times | None, reading: Reading) -> list[Column]:
    options = reading.options
    if options.id_column or options.layout == "wide":
        return [find_column(table, name, "--id-column", reading) for name in options.id_column]
    taken = options.target + (times.columns if times else ())
    free = [column for name, column in table.items() if name not in taken]
    ids = _guess(free, times, reading) if len(free) + len(options.target) > 1 else []
    if options.layout == "long" and not ids:
        raise reading.error("no column was found to name the series. Name it with --id-column.")
    return ids


def _guess(columns: list[Column], times: Times | None, reading: Reading) -> list[Column]:
    rows = len(columns[0].cells) if columns else 0
    numeric = [column for column in columns if holds_numbers(column, reading)]
    numbered = set(numeric)
    labels = [
        column
        for column in columns
        if (is_named_as_id(column) if column in numbered else _holds_labels(column))
        and 0 < len(column.coded[1]) <= max(rows * 0.6, 1)
    ]
    if times is not None and reading.options.duplicates and len(times.distinct) > 1:
        # In a log, the number of an order comes on several rows, all at one time.
        labels = [column for column in labels if len(set(count_pairs([column], times))) > 1]
    sure = [column for column in labels if _SURE_NAME.fullmatch(column.name)]
    if times is None:
        return sure or [c for c in labels if _is_id_without_times(c, c in numbered)]
    if len(times.distinct) == rows:
        return sure or [c for c in labels if is_named_as_id(c) and _comes_in_blocks(c)]
    ids = _needed(labels, sure, times) if labels != sure else sure
    if (labels != sure or not sure) and count_pairs(ids, times)[1] < rows:
        # Numbers can be ids under any name, but only a full panel with no repeats is taken as proof.
        for column in [column for column in numeric if column not in labels and len(numeric) > 1][:8]:
            if _holds_whole_numbers(column):
                trial = _needed([*labels, column], sure, times)
                groups, pairs = count_pairs(trial, times)
                if pairs == rows and groups * len(times.distinct) <= 1.25 * rows:
                    ids = trial
                    break
    return _with_companions(ids, labels, columns)


def row_ids(columns: list[Column], times: Times, reading: Reading) -> list[Column]:
    """Those of `columns` that it takes to tell apart rows with the same time, however few the rows."""
    ids = list(columns)
    pairs = count_pairs(ids, times)[1]
    text = [column for column in columns if not holds_numbers(column, reading)]
    for column in sorted(columns, key=lambda c: (c in text or is_named_as_id(c), -len(c.coded[1]))):
        if count_pairs([other for other in ids if other is not column], times)[1] == pairs:
            ids.remove(column)
    return _with_companions(ids, text, columns)


def _with_companions(ids: list[Column], labels: list[Column], columns: list[Column]) -> list[Column]:
    """A state beside a city adds no series, but belongs with it in the forecast."""
    if not ids:
        return []
    rows = len(ids[0].cells)
    varied = [c for c in labels if c not in ids and len(_labels(c)) > 1]
    fixed = [c for c in varied if combinations([*ids, c], rows)[1] == combinations(ids, rows)[1]]
    return [column for column in columns if column in ids or column in fixed]


def _needed(labels: list[Column], sure: list[Column], times: Times) -> list[Column]:
    """Take away each column without which rows still do not collide.

    Merging two real series makes much of a series collide. Merging sunny with rainy rows makes a few
    collide at most, and those are repeated stamps.
    """
    ids = list(labels)
    groups, pairs = count_pairs(ids, times)
    for column in sorted(labels, key=lambda column: (is_named_as_id(column), -len(column.coded[1]))):
        if column in sure:
            continue
        rest = [other for other in ids if other is not column]
        fewer_groups, fewer_pairs = count_pairs(rest, times)
        if pairs - fewer_pairs <= 0.1 * (groups - fewer_groups) * pairs / groups:
            ids, groups, pairs = rest, fewer_groups, fewer_pairs
    return ids


def count_pairs(columns: list[Column], times: Times) -> tuple[int, int]:
    """How many series `columns` would make, and how many distinct pairs of a series and a time."""
    codes, count = combinations(columns, len(times.codes))
    pairs = codes.astype(np.int64) * len(times.distinct) + times.codes
    if count * len(times.distinct) > 16 * len(pairs):
        return count, len(pd.unique(pairs))
    seen = np.zeros(count * len(times.distinct), bool)
    seen[pairs] = True
    return count, int(np.count_nonzero(seen))


def _holds_labels(column: Column) -> bool:
    return column.is_text and not holds_dates(column) and read_truths(column) is None


def is_named_as_id(column: Column) -> bool:
    named = _SURE_NAME.fullmatch(column.name) or _LIKELY_NAME.fullmatch(column.name)
    return bool(named) and not any(re.fullmatch(r"-?\d*\.\d*[1-9]\d*", cell) for cell in column.sample)


def _holds_whole_numbers(column: Column) -> bool:
    are_digits = all(cell.removesuffix(".0").isdigit() for cell in column.sample)
    return are_digits and plain_numbers(column) is not None


def _is_id_without_times(column: Column, numeric: bool) -> bool:
    """With no times to collide, ids show only by their name, or by coming in blocks or taking turns."""
    codes, labels = column.coded
    if len(labels) == 1 or _CALENDAR_NAME.search(column.name):
        return False
    if codes[0] >= 0 and len(labels) == np.count_nonzero(codes >= 0) < len(codes) / 5:
        return is_named_as_id(column)  # Each is written once, above its rows.
    in_turns = bool((codes == np.arange(len(codes)) % len(labels)).all())
    return in_turns or _comes_in_blocks(column) or (not numeric and is_named_as_id(column))


def _comes_in_blocks(column: Column) -> bool:
    codes, labels = column.coded
    return bool(np.count_nonzero(np.diff(codes)) == len(labels) - 1 and codes.min() >= 0)


def settle_ids(ids: list[Column], times: Times | None, reading: Reading) -> list[Column]:
    """The id columns, with blanks and spellings settled by whether rows then collide in time."""
    ids = list(ids)
    for at in range(len(ids)):
        if ids[at].coded[0].min() < 0:
            ids[at] = _with_blanks_settled(ids, at, times, reading)
    for at in range(len(ids)):
        if ids[at].is_text:
            ids[at] = _with_spellings_settled(ids, at, times, reading)
    return ids


def _with_blanks_settled(ids: list[Column], at: int, times: Times | None, reading: Reading) -> Column:
    column, codes = ids[at], ids[at].coded[0]
    blank = codes < 0
    # Under merged cells, each label is written once, at the top of its rows.
    outline = not blank[0] and not ((codes[1:] == codes[:-1]) & ~blank[1:]).any()
    filled = [other.filled_down() if other.coded[0][0] >= 0 else other for other in ids]
    if times is None:
        merged, collides = outline and blank.mean() > 0.5, False
    else:
        pairs = count_pairs(ids, times)[1]
        collides = pairs < len(codes)
        lone_first_rows = len(times.distinct) > 1 and (~blank).sum() == len(column.coded[1])
        merged = outline and count_pairs(filled, times)[1] >= pairs + (not lone_first_rows)
    if merged:
        reading.note(f"an empty cell in column {quoted(column.name)} repeats the one above it.")
        return filled[at]
    # Blank for "none" makes whole series. A cell left out by mistake makes a stub.
    groups = combinations(ids, len(codes))[0]
    sizes = np.bincount(groups)
    own, others = (sizes[np.unique(groups[rows])] for rows in (blank, ~blank))
    is_stub = len(others) and np.median(own) < np.median(others) / 2
    if is_stub or (collides and len(ids) == 1 and not reading.options.duplicates):
        raise reading.error(f"{column.cite(blank)}, so its series is unknown. Fill it in, or delete the row.")
    reading.note(f'the empty cells in column {quoted(column.name)} are an id of their own, "".')
    return column


def _with_spellings_settled(ids: list[Column], at: int, times: Times | None, reading: Reading) -> Column:
    column, (codes, labels) = ids[at], ids[at].coded
    try:
        texts = pa.array(labels.to_numpy(), pa.string())
    except (pa.ArrowException, TypeError):
        return column
    plain = pc.replace_substring(pc.utf8_lower(texts), " ", "").dictionary_encode()
    if len(plain.dictionary) == len(labels):
        return column
    _, firsts, kinds = np.unique(plain.indices.to_numpy(), return_index=True, return_inverse=True)
    spellings = firsts[kinds]  # For each label, the first that differs from it only in case or spaces.
    other = int(np.argmax(spellings != np.arange(len(labels))))
    said = f"{listed(labels[[spellings[other], other]])} in column {quoted(column.name)}"
    cells = pd.Categorical.from_codes(np.append(spellings, -1)[codes], labels)
    merged = Column(column.name, pd.Series(cells, column.cells.index))
    if times is not None and not reading.options.id_column:
        together = count_pairs([*ids[:at], merged, *ids[at + 1 :]], times)[1]
        if together == count_pairs(ids, times)[1]:
            flags = repeated_flag("--id-column", [one.name for one in ids])
            reading.warn(f"{said} never share a time, so they are one series. To keep them apart: {flags}")
            return merged
    reading.warn(f"{said} differ only in case or spaces, and are separate series. If not, spell them alike.")
    return column
