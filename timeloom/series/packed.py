"""The packed layout of suites, corpora, GluonTS and the Hub: a row for each item, with whole series in lists.

A cell is (time,) or (variates, time). Beside `target` may stand `target_names`, and `target._np_shape` where
GluonTS has flattened the variates. docs/files.md gives the columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.files import replacing

CATEGORY_SUFFIX = ":cat"  # Ends the name of a covariate that holds codes of categories.
SHAPE_SUFFIX = "._np_shape"
COVARIATE_COLUMNS = ("known", "past")
_PARTS = ("target", *COVARIATE_COLUMNS)
_SEE_DOCS = "docs/files.md gives the layout."

Rows: TypeAlias = pa.Table | pa.RecordBatch


class Variates(NamedTuple):
    """A column's series end to end: the ith is `values[offsets[i]:offsets[i + 1]]`, from row `rows[i]`."""

    values: np.ndarray  # In the column's own type. Nulls are NaN.
    offsets: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Item:
    """One row. `target`, `known` and `past` are (names, time), on a regular grid, with NaN for missing."""

    item_id: str
    start: pd.Timestamp
    freq: str
    target: np.ndarray
    target_names: tuple[str, ...]
    known: np.ndarray
    known_names: tuple[str, ...]
    past: np.ndarray
    past_names: tuple[str, ...]

    @property
    def length(self) -> int:
        return self.target.shape[-1]

    def timestamps(self) -> np.ndarray:
        return _timestamps(self.start, self.freq, self.length)


def holds_series(kind: pa.DataType) -> bool:
    """Whether a column of this type has lists of numbers, however deeply nested."""
    kind = getattr(kind, "storage_type", kind)
    if not isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return False
    inner = kind.value_type
    return pa.types.is_floating(inner) or pa.types.is_integer(inner) or holds_series(inner)


def unpack(table: Rows, column: str) -> Variates:
    """Every series in a column, with no loop over rows. A column of another type has none."""
    array, rows = table[column], np.arange(len(table))
    if not holds_series(array.type):
        return Variates(np.empty(0), np.zeros(1, np.int64), rows[:0])
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    while holds_series(array.type):
        array = getattr(array, "storage", array)
        lengths, array = array.value_lengths().fill_null(0).to_numpy(), array.flatten()
        rows = np.repeat(rows, lengths) if holds_series(array.type) else rows
    if column + SHAPE_SUFFIX in table.schema.names:
        shapes = table[column + SHAPE_SUFFIX].to_pylist()
        rows = np.repeat(np.arange(len(table)), [int(np.prod(shape[:-1])) for shape in shapes])
        lengths = np.array([shape[-1] for shape in shapes], np.int64)[rows]
        if lengths.sum() != len(array):
            raise ValueError(f'"{column}{SHAPE_SUFFIX}" does not fit the values of "{column}"')
    return Variates(array.to_numpy(zero_copy_only=False), np.append(0, lengths.cumsum(dtype=np.int64)), rows)


def variate_names(table: Rows, column: str, rows: np.ndarray) -> list[str]:
    """The name of each series that `unpack` gave: from `COLUMN_names`, or else the column's, numbered."""
    has_names = f"{column}_names" in table.schema.names
    given = table[f"{column}_names"].to_pylist() if has_names else [None] * len(table)
    suffix = CATEGORY_SUFFIX * column.endswith("dynamic_cat")  # GluonTS's column of categories.
    names: list[str] = []
    for row, (own, count) in enumerate(zip(given, np.bincount(rows, minlength=len(table)), strict=True), 1):
        if not own:
            own = [column + suffix] if count == 1 else [f"{column}_{at}{suffix}" for at in range(count)]
        elif len(own) != count:
            raise ValueError(f'row {row} has {count:,} series in "{column}", and {len(own):,} names for them')
        names += map(str, own)
    return names


def named_variates(table: Rows, column: str) -> list[dict[str, np.ndarray]]:
    """Each row's series in one column, by name, as float64. Empty lists are left out."""
    found: list[dict[str, np.ndarray]] = [{} for _ in range(len(table))]
    values, offsets, rows = unpack(table, column)
    lines = np.split(values.astype(float), offsets[1:-1])
    for row, name, line in zip(rows, variate_names(table, column, rows), lines, strict=False):
        if name in found[row]:
            raise ValueError(f'row {row + 1} has two series named {quoted(name)} in "{column}"')
        if len(line):
            found[row][name] = line
    return found


def read_items(path: Path) -> list[Item]:
    """The rows of a suite's or a corpus's Parquet file."""
    from pyarrow import parquet

    try:
        table = parquet.read_table(path)
    except (OSError, pa.ArrowException) as error:
        raise TimeloomError(f"{path} could not be read as Parquet ({error}). Copy it again.") from None
    if missing := [name for name in ("item_id", "start", "freq", "target") if name not in table.column_names]:
        raise TimeloomError(f"{path} has no column {listed(missing)}. {_SEE_DOCS}")
    rows = table.select(["item_id", "start", "freq"]).to_pylist()
    try:
        parts = {part: named_variates(table, part) for part in _PARTS if part in table.column_names}
        return [_to_item(row, {part: parts[part][at] for part in parts}) for at, row in enumerate(rows)]
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise TimeloomError(f"{path} is malformed: {error}. {_SEE_DOCS}") from None


def write_items(path: Path, items: Sequence[Item]) -> None:
    from pyarrow import parquet

    columns = {name: [getattr(item, name) for item in items] for name in ("item_id", "start", "freq")}
    for part in _PARTS:
        values = [list(getattr(item, part).astype(np.float32)) for item in items]
        columns[part] = pa.array(values, pa.list_(pa.list_(pa.float32())))
        names = [getattr(item, f"{part}_names") for item in items]
        columns[f"{part}_names"] = pa.array(names, pa.list_(pa.string()))
    with replacing(path) as temporary:
        parquet.write_table(pa.table(columns), temporary, compression="zstd")


def _to_item(row: dict[str, Any], parts: dict[str, dict[str, np.ndarray]]) -> Item:
    item = f"item {quoted(row['item_id'])}"
    if row["start"] is None or row["freq"] is None:
        raise ValueError(f"{item} has no start or no freq")
    pd.tseries.frequencies.to_offset(row["freq"])
    lengths = {len(line) for lines in parts.values() for line in lines.values()}
    if not parts["target"] or len(lengths) > 1:
        raise ValueError(f"{item} has no target, or series of several lengths")
    names = [name.removesuffix(CATEGORY_SUFFIX) for lines in parts.values() for name in lines]
    if len(set(names)) < len(names):
        raise ValueError(f"two series of {item} have the same name")
    fields: dict[str, Any] = {}
    for part in _PARTS:
        lines = parts.get(part, {})
        fields |= {part: np.reshape(list(lines.values()), (-1, *lengths)), f"{part}_names": tuple(lines)}
    return Item(str(row["item_id"]), pd.Timestamp(row["start"]).tz_localize(None), row["freq"], **fields)


@lru_cache(maxsize=64)  # Weeks and months are counted one at a time, and a set's items mostly share them.
def _timestamps(start: pd.Timestamp, freq: str, length: int) -> np.ndarray:
    return pd.date_range(start, periods=length, freq=freq, unit="us").to_numpy()
