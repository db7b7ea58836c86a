"""Find the columns that say which series each row belongs to."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from timeloom.series.axes.times import Times, holds_dates
from timeloom.series.options import Reading
from timeloom.series.table import Column, Table, find_column
from timeloom.series.values.numbers import holds_numbers, plain_numbers, read_truths

_SURE_NAME = re.compile(r"((item|unique|series|ts)[ _]?)?id|series([ _]?name)?", re.I)
_LIKELY_NAME = re.compile(
    r"(.*[ _.-])?(id|code|key|no|nbr|number|sku|store|shop|item|product|dept|sensor|station|site|meter|zip)"
    r"|.*(?-i:[a-z]I[dD])",
    re.I,
)
_CALENDAR_NAME = re.compile(r"day|week|month|quarter|season|shift|period", re.I)


class Items(NamedTuple):
    """Which series each row belongs to: `keys[codes]`, in order of first appearance."""

    codes: np.ndarray
    keys: list[tuple[Any, ...]]
    columns: tuple[str, ...] = ()


def group_rows(columns: list[Column], rows: int, reading: Reading) -> Items:
    for column in columns:
        if (empty := column.coded[0] < 0).any():
            raise reading.error(
                f"{column.cite(empty)}, so its series is unknown. Fill it in, or choose other columns "
                "with --id-column."
            )
    codes, count = _groups(columns, rows)
    members = np.empty(count, int)
    members[codes] = np.arange(rows)
    entries = [column.coded[1][column.coded[0][members]].tolist() for column in columns]
    return Items(codes, list(zip(*entries, strict=True)) or [()], tuple(column.name for column in columns))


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
        if (_is_named_as_id(column) if column in numbered else _holds_labels(column))
        and 0 < len(column.coded[1]) <= max(rows * 0.6, 1)
    ]
    sure = [column for column in labels if _SURE_NAME.fullmatch(column.name)]
    if times is None:
        return sure or [c for c in labels if _is_id_without_times(c, c in numbered)]
    if len(times.distinct) == rows:
        return sure or [c for c in labels if _is_named_as_id(c) and _comes_in_blocks(c)]
    ids = _needed(labels, sure, times) if labels != sure else sure
    if (labels != sure or not sure) and _spread(ids, times)[1] < rows:
        # Numbers can be ids under any name, but only a full panel with no repeats is taken as proof.
        for column in [column for column in numeric if column not in labels and len(numeric) > 1][:8]:
            if _holds_whole_numbers(column):
                trial = _needed([*labels, column], sure, times)
                groups, pairs = _spread(trial, times)
                if pairs == rows and groups * len(times.distinct) <= 1.25 * rows:
                    ids = trial
                    break
    if not ids:
        return []
    # A state beside a city adds no series, but belongs with it in the forecast.
    varied = [c for c in labels if c not in ids and len(c.coded[1]) > 1 and c.coded[0].min() >= 0]
    fixed = [c for c in varied if _groups([*ids, c], rows)[1] == _groups(ids, rows)[1]]
    return [column for column in columns if column in ids or column in fixed]


def _needed(labels: list[Column], sure: list[Column], times: Times) -> list[Column]:
    """Take away each column without which rows still do not collide.

    Merging two real series makes much of a series collide. Merging sunny with rainy rows makes a few
    collide at most, and those are repeated stamps.
    """
    ids = list(labels)
    groups, pairs = _spread(ids, times)
    for column in sorted(labels, key=lambda column: (_is_named_as_id(column), -len(column.coded[1]))):
        if column in sure:
            continue
        rest = [other for other in ids if other is not column]
        fewer_groups, fewer_pairs = _spread(rest, times)
        if pairs - fewer_pairs <= 0.1 * (groups - fewer_groups) * pairs / groups:
            ids, groups, pairs = rest, fewer_groups, fewer_pairs
    return ids


def _groups(columns: list[Column], rows: int) -> tuple[np.ndarray, int]:
    """Number the distinct combinations of `columns`."""
    if len(columns) == 1 and (columns[0].coded[0] >= 0).all():
        return columns[0].coded[0], len(columns[0].coded[1])
    codes, count = np.zeros(rows, np.int64), 1
    for column in columns:
        own, labels = column.coded
        codes, distinct = pd.factorize(codes * (len(labels) + 1) + own + 1)
        count = len(distinct)
    return codes, count


def _spread(columns: list[Column], times: Times) -> tuple[int, int]:
    """How many series `columns` would make, and how many distinct pairs of a series and a time."""
    codes, count = _groups(columns, len(times.codes))
    pairs = codes.astype(np.int64) * len(times.distinct) + times.codes
    if count * len(times.distinct) > 16 * len(pairs):
        return count, len(pd.unique(pairs))
    seen = np.zeros(count * len(times.distinct), bool)
    seen[pairs] = True
    return count, int(np.count_nonzero(seen))


def _holds_labels(column: Column) -> bool:
    return column.is_text and not holds_dates(column) and read_truths(column) is None


def _is_named_as_id(column: Column) -> bool:
    named = _SURE_NAME.fullmatch(column.name) or _LIKELY_NAME.fullmatch(column.name)
    return bool(named) and not any(re.fullmatch(r"-?\d*\.\d*[1-9]\d*", cell) for cell in column.sample)


def _holds_whole_numbers(column: Column) -> bool:
    return (
        all(cell.removesuffix(".0").isdigit() for cell in column.sample) and plain_numbers(column) is not None
    )


def _is_id_without_times(column: Column, numeric: bool) -> bool:
    """With no times to collide, ids show only by their name, or by coming in blocks or taking turns."""
    codes, labels = column.coded
    if len(labels) == 1 or _CALENDAR_NAME.search(column.name):
        return False
    in_turns = bool((codes == np.arange(len(codes)) % len(labels)).all())
    return in_turns or _comes_in_blocks(column) or (not numeric and _is_named_as_id(column))


def _comes_in_blocks(column: Column) -> bool:
    codes, labels = column.coded
    return bool(np.count_nonzero(np.diff(codes)) == len(labels) - 1 and codes.min() >= 0)
