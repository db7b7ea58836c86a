"""An Arrow column with a series, or a list of series, in each row."""

import warnings

import numpy as np
import pyarrow as pa

from pretrain.corpus.blocks import Block
from timeloom.errors import TimeloomError, TimeloomWarning, suggest


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def holds_series(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)
    return is_list(kind) and (is_number(kind.value_type) or holds_series(kind.value_type))


def columns_to_read(schema: pa.Schema, column: str, location: str) -> list[str]:
    """`column`, and the column of shapes that GluonTS writes beside it when it flattens variates."""
    candidates = [field.name for field in schema if holds_series(field.type)]
    if column not in candidates:
        advice = suggest(column, candidates) if candidates else "For a table, use `kind: files`."
        raise TimeloomError(
            f'{location} has no column "{column}" with a list of numbers in each row. {advice}'
        )
    return [name for name in (column, f"{column}._np_shape") if name in candidates]


def to_block(batch: pa.RecordBatch, column: str, location: str) -> Block:
    """Each variate of each row as a series. Nulls become NaN."""
    array = batch.column(column)
    levels = []
    while holds_series(array.type):
        array = getattr(array, "storage", array)
        levels.append(array.value_lengths().fill_null(0).to_numpy())
        array = array.flatten()
    lengths = levels[-1]
    if f"{column}._np_shape" in batch.schema.names:
        shapes = batch.column(f"{column}._np_shape").to_pylist()
        lengths = np.repeat([shape[-1] for shape in shapes], [int(np.prod(shape[:-1])) for shape in shapes])
    elif len(levels) > 1 and len(lengths) and levels[-2].min() > lengths.max():
        warnings.warn(
            f'{location}: "{column}" is read as (variates, time), and has more variates than points. '
            "Transpose it if it is (time, variates).",
            TimeloomWarning,
            stacklevel=2,
        )
    return Block(array.to_numpy(zero_copy_only=False), np.append(0, np.cumsum(lengths, dtype=np.int64)))
