"""Read a data set into parts of series that share a frequency, and split off what training never sees."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pyarrow as pa

from pretrain.corpus.blocks import SHORTEST_WITH_TAIL, trim
from pretrain.corpus.config import SourceConfig
from pretrain.corpus.formats.columns import (
    FREQUENCY_COLUMN,
    column_block,
    has_frequencies,
    row_periods,
    series_columns,
)
from pretrain.corpus.formats.parquet import open_parquet
from pretrain.corpus.storage import StoredFile
from timeloom.periods import YEAR, calendar_periods
from timeloom.series.packed import CATEGORY_SUFFIX, COVARIATE_COLUMNS, holds_series, unpack, variate_names

SHORTEST_SERIES = 3
_YEAR = np.timedelta64(31_557_600, "s")


class Role(IntEnum):
    TARGET = 0
    KNOWN = 1
    PAST = 2
    CATEGORY = 3  # Known ahead, as codes.


@dataclass(frozen=True)
class SetPart:
    """Series `i` is `values[starts[i]:stops[i]]`, and belongs to the item in row `rows[i]` of its file."""

    name: str
    periods: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    rows: np.ndarray
    firsts: np.ndarray  # The step of each series' first value, on a clock that the part shares.
    roles: np.ndarray
    averaged: bool = False

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    def only(self, kept: np.ndarray) -> "SetPart":
        by_series = ("starts", "stops", "rows", "firsts", "roles")
        return replace(self, **{name: getattr(self, name)[kept] for name in by_series})


def set_name(file: StoredFile) -> str:
    return file.name.rpartition(".")[0]


def read_parts(
    file: StoredFile, source: SourceConfig, held_out: bool, beside: bool = False
) -> Iterator[SetPart]:
    """One side of the validation split: a part for each frequency in the file.

    With `beside`, they hold the covariates, and not the series to forecast.
    """
    if not len(rows := read_rows(file)):
        return
    if beside:
        columns = [name for name in COVARIATE_COLUMNS if name in rows.schema.names]
    else:
        also = [name for name in COVARIATE_COLUMNS if source.covariates and name in rows.schema.names]
        columns = list(dict.fromkeys([*series_columns(rows.schema, source.column, file.location), *also]))
    # A column of empty lists has no type of number.
    if not (columns := [name for name in columns if holds_series(rows.schema.field(name).type)]):
        return
    whole = _all_series(rows, file, columns, beside)
    is_held = held_out_rows(item_ids(rows), source.validation_share)[whole.rows]
    cuts = whole.starts + np.where(is_held, 0, training_lengths(whole.lengths, source.validation_share))
    side = _trimmed(replace(whole, starts=cuts) if held_out else replace(whole, stops=cuts))

    dated = (
        row_periods(rows[FREQUENCY_COLUMN])
        if has_frequencies(rows.schema)
        else np.zeros((len(rows), 4), np.float32)
    )
    begun = (_years_from_the_first(rows) * dated[:, YEAR]).round()[side.rows]
    side = replace(side, firsts=begun + side.starts - side.firsts)
    periods, kinds = np.unique(dated, axis=0, return_inverse=True)
    for kind, of_kind in enumerate(periods):
        if len((part := side.only(kinds.ravel()[side.rows] == kind)).rows):
            yield replace(part, periods=of_kind)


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


def _all_series(rows: pa.RecordBatch, file: StoredFile, columns: list[str], beside: bool) -> SetPart:
    """Until the items' starts are known, `firsts` is where each series begins in `values`."""
    values, lengths, owners, roles = [], [], [], []
    for column in columns:
        block, of_rows = column_block(rows, column, file.location), unpack(rows, column).rows
        with np.errstate(over="ignore"):
            values.append(block.values.astype(np.float32, copy=False))
        lengths.append(np.diff(block.offsets))
        owners.append(of_rows)
        role = Role[column.upper()] if beside else Role.TARGET
        are_codes = [name.endswith(CATEGORY_SUFFIX) for name in variate_names(rows, column, of_rows)]
        roles.append(np.where(are_codes, Role.CATEGORY if role == Role.KNOWN else -1, role))
    joined, stops = np.concatenate(values), np.cumsum(np.concatenate(lengths))
    joined[np.isinf(joined)] = np.nan
    starts, undated = stops - np.concatenate(lengths), calendar_periods(None)
    part = SetPart(
        set_name(file), undated, joined, starts, stops, np.concatenate(owners), starts, np.concatenate(roles)
    )
    return part.only(part.roles >= 0)


def _years_from_the_first(rows: pa.RecordBatch) -> np.ndarray:
    if "start" not in rows.schema.names or not pa.types.is_timestamp(rows["start"].type):
        return np.zeros(len(rows))
    starts = rows["start"].to_numpy(zero_copy_only=False).astype("datetime64[s]")
    return np.nan_to_num((starts - np.fmin.reduce(starts)) / _YEAR)


def _trimmed(part: SetPart) -> SetPart:
    """Without the missing values at each series' ends, and without the series that are then too short."""
    starts, stops = trim(~np.isnan(part.values), part.starts, part.stops)
    return replace(part, starts=starts, stops=stops).only(stops - starts >= SHORTEST_SERIES)
