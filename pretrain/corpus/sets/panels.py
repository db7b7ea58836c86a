"""Read a data set into panels of series that share a frequency, and split off what training never sees."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pretrain.corpus.blocks import SHORTEST_WITH_TAIL, trim
from pretrain.corpus.config import SourceConfig
from pretrain.corpus.formats.columns import (
    FREQUENCY_COLUMN,
    column_block,
    has_frequencies,
    holds_series,
    row_periods,
    series_columns,
)
from pretrain.corpus.formats.parquet import open_parquet
from pretrain.corpus.storage import StoredFile
from timeloom.periods import calendar_periods

COVARIATE_COLUMNS = ("known", "past")
CATEGORY_MARK = ":cat"
SHORTEST_SERIES = 3


@dataclass(frozen=True)
class Panel:
    """Series `i` is `values[starts[i]:stops[i]]`, and belongs to the item in row `rows[i]` of its file."""

    name: str
    periods: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    rows: np.ndarray
    averaged: bool = False

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    def only(self, kept: np.ndarray) -> "Panel":
        return replace(self, starts=self.starts[kept], stops=self.stops[kept], rows=self.rows[kept])


def set_name(file: StoredFile) -> str:
    return file.name.rpartition(".")[0]


def read_panels(file: StoredFile, source: SourceConfig, held_out: bool) -> Iterator[Panel]:
    """One side of the validation split: a panel for each frequency in the file."""
    if not len(rows := read_rows(file)):
        return
    whole = _all_series(rows, file, source)
    is_held = held_out_rows(item_ids(rows), source.validation_share)[whole.rows]
    cuts = whole.starts + np.where(is_held, 0, training_lengths(whole.lengths, source.validation_share))
    side = _trimmed(replace(whole, starts=cuts) if held_out else replace(whole, stops=cuts))

    dated = (
        row_periods(rows[FREQUENCY_COLUMN])
        if has_frequencies(rows.schema)
        else np.zeros((len(rows), 4), np.float32)
    )
    periods, kinds = np.unique(dated, axis=0, return_inverse=True)
    for kind, of_kind in enumerate(periods):
        if len((panel := side.only(kinds.ravel()[side.rows] == kind)).rows):
            yield replace(panel, periods=of_kind)


def read_rows(file: StoredFile) -> pa.RecordBatch:
    table = open_parquet(file).read(use_threads=False)
    return pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)


def item_ids(rows: pa.RecordBatch) -> list[str]:
    return list(map(str, rows["item_id"].to_pylist() if "item_id" in rows.schema.names else range(len(rows))))


def held_out_rows(ids: list[str], share: float) -> np.ndarray:
    """Which of a set's items are held out whole: those with the lowest hashes, whatever their order.

    The hash is of the id alone, so a product's daily and weekly sales tend to fall on the same side.
    """
    hashes = {item: hashlib.sha256(item.encode()).digest() for item in ids}
    held = set(sorted(hashes, key=hashes.__getitem__)[: int(len(hashes) * share)])
    return np.array([item in held for item in ids], bool)


def training_lengths(lengths: np.ndarray, share: float) -> np.ndarray:
    """The points of each series that come before its held-out tail."""
    return lengths - np.where(lengths >= SHORTEST_WITH_TAIL, np.ceil(lengths * share).astype(np.int64), 0)


def _all_series(rows: pa.RecordBatch, file: StoredFile, source: SourceConfig) -> Panel:
    covariates = [name for name in COVARIATE_COLUMNS if source.covariates and name in rows.schema.names]
    values, lengths, owners, wanted = [], [], [], []
    for column in dict.fromkeys([*series_columns(rows.schema, source.column, file.location), *covariates]):
        kind = rows.schema.field(column).type
        if not holds_series(kind):
            continue  # A column of empty lists has no type of number.
        block = column_block(rows, column, file.location)
        lengths.append(np.diff(block.offsets))
        with np.errstate(over="ignore"):
            values.append(block.values.astype(np.float32, copy=False))
        is_nested = holds_series(kind.value_type)
        owners.append(pc.list_parent_indices(rows[column]) if is_nested else np.arange(len(rows)))
        wanted.append(~_are_categories(rows, column, len(lengths[-1])))
    joined, stops = np.concatenate(values), np.cumsum(np.concatenate(lengths))
    joined[np.isinf(joined)] = np.nan
    starts = stops - np.concatenate(lengths)
    panel = Panel(set_name(file), calendar_periods(None), joined, starts, stops, np.concatenate(owners))
    return panel.only(np.concatenate(wanted))


def _are_categories(rows: pa.RecordBatch, column: str, count: int) -> np.ndarray:
    if f"{column}_names" not in rows.schema.names:
        return np.zeros(count, bool)
    names = rows[f"{column}_names"].flatten().to_pylist()
    if len(names) != count:
        raise ValueError(f'"{column}" holds {count:,} series, and "{column}_names" {len(names):,} names')
    return np.array([str(name).endswith(CATEGORY_MARK) for name in names], bool)


def _trimmed(panel: Panel) -> Panel:
    """Without the missing values at each series' ends, and without the series that are then too short."""
    starts, stops = trim(~np.isnan(panel.values), panel.starts, panel.stops)
    return replace(panel, starts=starts, stops=stops).only(stops - starts >= SHORTEST_SERIES)
