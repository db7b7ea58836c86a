"""An Arrow column with a series, or a list of series, in each row, and Parquet files of such columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats import Shard
from pretrain.corpus.storage import SeekableReader, StoredFile
from timeloom.errors import TimeloomError, listed, suggest, warn
from timeloom.periods import calendar_periods
from timeloom.series.packed import SHAPE_SUFFIX, holds_series, unpack

Columns = str | list[str]  # Names, which may hold wildcards.
FREQUENCY_COLUMN = "freq"
BUFFER_BYTES = 4 * 2**20
BATCH_POINTS = 2**19


class MissingColumnError(TimeloomError):
    """A file has none of the columns that its source names."""


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def choose_columns(candidates: list[str], wanted: Columns, location: str) -> list[str]:
    """Those of a file's columns of series that `wanted` names, of which there must be one."""
    patterns = [wanted] if isinstance(wanted, str) else wanted
    candidates = [name for name in candidates if not name.endswith(SHAPE_SUFFIX)]
    if chosen := [name for name in candidates if any(name == p or fnmatchcase(name, p) for p in patterns)]:
        return chosen
    advice = "For a table, use `kind: files`."
    if candidates:
        advice = (
            f"{suggest(patterns[0], candidates)} The source's `column` takes a list of names, or "
            '"*" for every column of series.'
        )
    raise MissingColumnError(
        f"{location} has no column {listed(patterns)} with a list of numbers in each row. {advice}"
    )


def series_columns(schema: pa.Schema, wanted: Columns, location: str) -> list[str]:
    return choose_columns([field.name for field in schema if holds_series(field.type)], wanted, location)


def columns_to_read(schema: pa.Schema, wanted: Columns, location: str) -> list[str]:
    """The wanted columns, and the columns of shapes that GluonTS writes when it flattens variates."""
    names = series_columns(schema, wanted, location)
    return names + [name + SHAPE_SUFFIX for name in names if name + SHAPE_SUFFIX in schema.names]


def to_block(batch: pa.RecordBatch, wanted: Columns, location: str) -> Block:
    """Each variate of each row of each wanted column as a series. Nulls become NaN."""
    blocks = [column_block(batch, name, location) for name in series_columns(batch.schema, wanted, location)]
    if len(blocks) == 1:
        return blocks[0]
    lengths = np.concatenate([[0], *(np.diff(block.offsets) for block in blocks)])
    dated = [block.periods for block in blocks if block.periods is not None]
    periods = np.concatenate(dated) if dated else None
    return Block(np.concatenate([block.values for block in blocks]), np.cumsum(lengths), periods=periods)


def row_periods(frequencies: pa.Array) -> np.ndarray:
    """(rows, 4), from a column of pandas frequencies."""
    coded = pc.dictionary_encode(frequencies.cast(pa.string()), null_encoding="encode")
    periods = [calendar_periods(name) for name in coded.dictionary.to_pylist()]
    return np.array(periods, np.float32).reshape(-1, 4)[coded.indices.to_numpy()]


def has_frequencies(schema: pa.Schema) -> bool:
    kind = schema.field(FREQUENCY_COLUMN).type if FREQUENCY_COLUMN in schema.names else pa.null()
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def column_block(batch: pa.RecordBatch, column: str, location: str) -> Block:
    values, offsets, rows = unpack(batch, column)
    lengths, variates = np.diff(offsets), np.bincount(rows, minlength=len(batch))
    is_flattened = column + SHAPE_SUFFIX in batch.schema.names
    if len(lengths) and not is_flattened and variates.min() > max(lengths.max(), 1):
        warn(
            f'{location}: "{column}" is read as (variates, time), and has more variates than points. '
            "Transpose it if it is (time, variates)."
        )
    periods = row_periods(batch[FREQUENCY_COLUMN])[rows] if has_frequencies(batch.schema) else None
    return Block(values, offsets, periods=periods)


def open_parquet(file: StoredFile) -> pq.ParquetFile:
    return pq.ParquetFile(
        SeekableReader(file), buffer_size=BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
    )


@dataclass(frozen=True)
class ParquetShard(Shard):
    column: Columns

    def check(self) -> None:
        columns_to_read(open_parquet(self.file).schema_arrow, self.column, self.file.location)

    def least_part_bytes(self) -> int:
        return -(-self.file.size // max(open_parquet(self.file).num_row_groups, 1))

    def read(self, part: int, parts: int) -> Iterator[Block]:
        parquet = open_parquet(self.file)
        columns = columns_to_read(parquet.schema_arrow, self.column, self.file.location)
        columns += [FREQUENCY_COLUMN] if has_frequencies(parquet.schema_arrow) else []
        groups = [parquet.metadata.row_group(index) for index in range(parquet.num_row_groups)]
        for index in range(-(-part * len(groups) // parts), -(-(part + 1) * len(groups) // parts)):
            group = groups[index]
            points = max(group.column(leaf).num_values for leaf in range(group.num_columns))
            rows = max(BATCH_POINTS * group.num_rows // max(points, 1), 1)
            row = sum(earlier.num_rows for earlier in groups[:index])
            for batch in parquet.iter_batches(rows, [index], columns, use_threads=False):
                block = to_block(batch, self.column, self.file.location)
                yield replace(block, first_row=row)
                row += len(block.offsets) - 1
