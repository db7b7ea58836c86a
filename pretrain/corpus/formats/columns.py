"""An Arrow column with a series, or a list of series, in each row."""

import warnings
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from pretrain.corpus.blocks import Block
from timeloom.errors import TimeloomError, TimeloomWarning, listed, suggest

Columns = str | list[str]  # Names, which may hold wildcards.
SHAPE_SUFFIX = "._np_shape"


class MissingColumnError(TimeloomError):
    """A file has none of the columns that its source names."""


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def holds_series(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)
    return is_list(kind) and (is_number(kind.value_type) or holds_series(kind.value_type))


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
    return Block(np.concatenate([block.values for block in blocks]), np.cumsum(lengths))


def column_block(batch: pa.RecordBatch, column: str, location: str) -> Block:
    array = batch.column(column)
    levels = []
    while holds_series(array.type):
        array = getattr(array, "storage", array)
        levels.append(array.value_lengths().fill_null(0).to_numpy())
        array = array.flatten()
    lengths = levels[-1]
    if column + SHAPE_SUFFIX in batch.schema.names:
        shapes = batch.column(column + SHAPE_SUFFIX).to_pylist()
        lengths = np.repeat([shape[-1] for shape in shapes], [int(np.prod(shape[:-1])) for shape in shapes])
    elif len(levels) > 1 and len(lengths) and levels[-2].min() > lengths.max():
        warnings.warn(
            f'{location}: "{column}" is read as (variates, time), and has more variates than points. '
            "Transpose it if it is (time, variates).",
            TimeloomWarning,
            stacklevel=2,
        )
    return Block(array.to_numpy(zero_copy_only=False), np.append(0, np.cumsum(lengths, dtype=np.int64)))
