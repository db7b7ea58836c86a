"""A set of series in a suite folder: one Parquet file, with a row for each item."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.files import replacing

CATEGORY_SUFFIX = ":cat"
_PARTS = ("target", "known", "past")


@dataclass(frozen=True)
class Item:
    """`target`, `known` and `past` are (names, time), on a regular grid, with NaN for missing."""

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


def read_items(path: Path) -> list[Item]:
    try:
        table = pq.read_table(path)
    except (OSError, pa.ArrowException) as error:
        raise TimeloomError(f"{path} could not be read as Parquet ({error}). Copy it again.") from None
    if missing := [name for name in ("item_id", "start", "freq", "target") if name not in table.column_names]:
        raise TimeloomError(f"{path} has no column {listed(missing)}. docs/benchmarking.md gives the layout.")
    items = []
    for row in range(len(table)):
        cells = {name: table[name][row] for name in table.column_names}
        try:
            items.append(_to_item(cells))
        except (ValueError, TypeError, AttributeError, pa.ArrowException) as error:
            raise TimeloomError(
                f"{path}: item {quoted(cells['item_id'])} is malformed ({error}). "
                "docs/benchmarking.md gives the layout."
            ) from None
    return items


def write_items(path: Path, items: Sequence[Item]) -> None:
    columns = {name: [getattr(item, name) for item in items] for name in ("item_id", "start", "freq")}
    for part in _PARTS:
        values = [list(getattr(item, part).astype(np.float32)) for item in items]
        columns[part] = pa.array(values, pa.list_(pa.list_(pa.float32())))
        names = [getattr(item, f"{part}_names") for item in items]
        columns[f"{part}_names"] = pa.array(names, pa.list_(pa.string()))
    with replacing(path) as temporary:
        pq.write_table(pa.table(columns), temporary, compression="zstd")


@lru_cache(maxsize=64)  # Weeks and months are counted one at a time, and a set's items mostly share them.
def _timestamps(start: pd.Timestamp, freq: str, length: int) -> np.ndarray:
    return pd.date_range(start, periods=length, freq=freq, unit="us").to_numpy()


def _to_item(cells: dict[str, pa.Scalar]) -> Item:
    if not (cells["start"].is_valid and cells["freq"].is_valid):
        raise ValueError("it has no start or no freq")
    pd.tseries.frequencies.to_offset(cells["freq"].as_py())
    parts: dict = {}
    for part in _PARTS:
        rows = _to_rows(cells.get(part))
        length = len(parts.get("target", rows)[0]) if rows or parts else 0
        if not length or any(len(row) != length for row in rows):
            raise ValueError(f"its {part} is empty, or not as long as its first target")
        given = cells[f"{part}_names"].as_py() if f"{part}_names" in cells else None
        names = tuple(given or (f"{part}_{index}" for index in range(len(rows))))
        if len(names) != len(rows):
            raise ValueError(f"it has {len(names)} {part}_names for {len(rows)} rows")
        parts |= {part: np.array(rows, float).reshape(-1, length), f"{part}_names": names}
    every_name = [name.removesuffix(CATEGORY_SUFFIX) for part in _PARTS for name in parts[f"{part}_names"]]
    if len(set(every_name)) < len(every_name):
        raise ValueError("two of its variates have the same name")
    start = pd.Timestamp(cells["start"].as_py()).tz_localize(None)
    return Item(str(cells["item_id"]), start, cells["freq"].as_py(), **parts)


def _to_rows(cell: pa.Scalar | None) -> list[np.ndarray]:
    if cell is None or not cell.is_valid:
        return []
    if not hasattr(cell.values, "flatten") and len(cell.values):  # One variate, without the outer list.
        return [cell.values.to_numpy(zero_copy_only=False)]
    return [row.values.to_numpy(zero_copy_only=False) for row in cell.values]
