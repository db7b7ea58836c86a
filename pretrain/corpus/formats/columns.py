"""An Arrow column with a series, or a list of series, in each row."""

import warnings
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pretrain.corpus.blocks import Block
from timeloom.errors import TimeloomError, TimeloomWarning, listed, suggest
from timeloom.periods import calendar_periods

Columns = str | list[str]  # Names, which may hold wildcards.
FREQUENCY_COLUMN = "freq"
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
    array = batch.column(column)
    levels = []
    while holds_series(array.type):
        array = getattr(array, "storage", array)
        levels.append(array.value_lengths().fill_null(0).to_numpy())
        array = array.flatten()
    *counts, lengths = levels  # Of each row's variates, and of their points.
    if column + SHAPE_SUFFIX in batch.schema.names:
        shapes = batch.column(column + SHAPE_SUFFIX).to_pylist()
        counts = [np.array([np.prod(shape[:-1]) for shape in shapes], int)]
        lengths = np.repeat([shape[-1] for shape in shapes], counts[0])
    elif counts and len(lengths) and counts[-1].min() > lengths.max():
        warnings.warn(
            f'{location}: "{column}" is read as (variates, time), and has more variates than points. '
            "Transpose it if it is (time, variates).",
            TimeloomWarning,
            stacklevel=2,
        )
    periods = None
    if has_frequencies(batch.schema):
        periods = row_periods(batch[FREQUENCY_COLUMN])
        for repeats in counts:
            periods = np.repeat(periods, repeats, axis=0)
    offsets = np.append(0, np.cumsum(lengths, dtype=np.int64))
    return Block(array.to_numpy(zero_copy_only=False), offsets, periods=periods)
