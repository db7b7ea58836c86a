"""Arrow files with a column of series, as `datasets` saves them.

They have no index, and pyarrow reads them only from the start, in whole record batches of any size. So the
batches' headers are read here, which places every value at a known byte.
The layout is at https://arrow.apache.org/docs/format/Columnar.html#serialization-and-interprocess-communication-ipc
"""

import functools
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.columns import (
    FREQUENCY_COLUMN,
    Columns,
    columns_to_read,
    has_frequencies,
    is_list,
    is_number,
    row_periods,
    to_block,
)
from pretrain.corpus.storage import CorruptShardError, StoredFile

FILE_MAGIC = b"ARROW1"
MESSAGE_MARK = b"\xff\xff\xff\xff"
RECORD_BATCH = 3
HEADER_GUESS_BYTES = 4096


@dataclass(frozen=True)
class _Batch:
    """A record batch's bytes. `nodes` holds each array's (length, nulls), `buffers` each (start, size)."""

    start: int
    stop: int
    nodes: np.ndarray
    buffers: np.ndarray
    compressed: bool


@dataclass(frozen=True)
class _Index:
    """`preamble` holds the messages that pyarrow needs before any batch: the schema and dictionaries."""

    preamble: bytes
    schema: pa.Schema
    batches: list[_Batch]


@dataclass(frozen=True)
class ArrowShard(Shard):
    column: Columns

    def check(self) -> None:
        columns_to_read(read_schema(self.file), self.column, self.file.location)

    def least_part_bytes(self) -> int:
        index = _read_index(self.file)
        whole = [batch for batch in index.batches if self._locate(index.schema, batch) is None]
        return max((batch.stop - batch.start for batch in whole), default=1)

    def read(self, part: int, parts: int) -> Iterator[Block]:
        index = _read_index(self.file)
        first, last = self.file.bounds(part, parts)
        row = 0
        for batch in index.batches:
            size = batch.stop - batch.start
            start, stop = max(first - batch.start, 0), min(last - batch.start, size)
            if start < stop:
                block = self._read_batch(index, batch, start / size, stop / size)
                yield replace(block, first_row=row + block.first_row)
            row += int(batch.nodes[0, 0])

    def _read_batch(self, index: _Index, batch: _Batch, begin: float, end: float) -> Block:
        """The values between two fractions of a batch."""
        if (located := self._locate(index.schema, batch)) is None:
            decoded = pa.ipc.open_stream(index.preamble + self.file.read(batch.start, batch.stop))
            table = decoded.read_next_batch()
            table.validate(full=True)
            block = to_block(table, self.column, self.file.location)
            return block.slice(int(len(block.values) * begin), int(len(block.values) * end))
        kind, node, buffer = located
        rows, points = batch.nodes[node : node + 2, 0].tolist()
        offset_type = np.int64 if pa.types.is_large_list(kind) else np.int32
        offsets = self._read_buffer(batch.buffers[buffer + 1], offset_type, 0, rows + 1).astype(np.int64)
        if offsets[0] < 0 or offsets[-1] > points or (np.diff(offsets) < 0).any():
            raise CorruptShardError("its series' offsets are out of order")
        start, stop = (int(offsets[0] + (offsets[-1] - offsets[0]) * edge) for edge in (begin, end))
        values = self._read_buffer(batch.buffers[buffer + 3], kind.value_type.to_pandas_dtype(), start, stop)
        periods = self._read_periods(index.schema, batch)
        if periods is not None:  # A row may hold a fixed number of variates.
            periods = np.repeat(periods, rows // len(periods), axis=0)
        return Block(values, offsets, periods=periods).holding(values, start)

    def _read_periods(self, schema: pa.Schema, batch: _Batch) -> np.ndarray | None:
        """Those of each row, if their frequencies lie plain in the file."""
        if not has_frequencies(schema):
            return None
        position = schema.get_field_index(FREQUENCY_COLUMN)
        kind, before = schema.types[position], _arrays_before(schema, position)
        if pa.types.is_dictionary(kind) or not _have_fixed_buffers(before):
            return None
        rows, nulls = batch.nodes[len(before)].tolist()
        spans = batch.buffers[sum(inner.num_buffers for inner in before) :][:3].tolist()
        first = spans[0][0]
        content = pa.py_buffer(self.file.read(first, sum(spans[-1])))
        valid, *buffers = (content[start - first : start - first + size] for start, size in spans)
        frequencies = pa.Array.from_buffers(kind, rows, [valid if nulls else None, *buffers], nulls)
        frequencies.validate(full=True)
        return row_periods(frequencies)

    def _read_buffer(self, buffer: np.ndarray, dtype: type, start: int, stop: int) -> np.ndarray:
        (origin, size), width = buffer.tolist(), np.dtype(dtype).itemsize
        if stop * width > size:
            raise CorruptShardError("a buffer is shorter than its header says")
        return np.frombuffer(self.file.read(origin + start * width, origin + stop * width), dtype)

    def _locate(self, schema: pa.Schema, batch: _Batch) -> tuple[pa.DataType, int, int] | None:
        """The type, first node and first buffer of the lists of numbers, if these lie plain in the file."""
        column, *others = columns_to_read(schema, self.column, self.file.location)
        if others or batch.compressed:
            return None
        position = schema.get_field_index(column)
        before = _arrays_before(schema, position)
        *outer, lists, numbers = arrays = _flatten(schema.types[position])
        node, buffer = len(before + outer), sum(kind.num_buffers for kind in before + outer)
        plain = (
            all(pa.types.is_fixed_size_list(kind) for kind in outer)
            and is_list(lists)
            and not pa.types.is_fixed_size_list(lists)
            and is_number(numbers)
            and _have_fixed_buffers(before)
            and not batch.nodes[len(before) : len(before + arrays), 1].any()
            and batch.nodes[node, 0] > 0
        )
        return (lists, node, buffer) if plain else None


def _arrays_before(schema: pa.Schema, position: int) -> list[pa.DataType]:
    return [inner for kind in schema.types[:position] for inner in _flatten(kind)]


def _have_fixed_buffers(kinds: list[pa.DataType]) -> bool:
    return not any(str(kind) in ("string_view", "binary_view") or pa.types.is_null(kind) for kind in kinds)


def _flatten(kind: pa.DataType) -> list[pa.DataType]:
    """A type and those inside it, in the order in which a batch stores their arrays."""
    kind = getattr(kind, "storage_type", kind)
    return [kind, *(inner for child in range(kind.num_fields) for inner in _flatten(kind.field(child).type))]


def read_schema(file: StoredFile) -> pa.Schema:
    start = _first_message(file)
    header = _read_header(file, start)
    return pa.ipc.read_schema(pa.py_buffer(MESSAGE_MARK + struct.pack("<I", len(header)) + header))


def _first_message(file: StoredFile) -> int:
    head = file.read(0, min(128, file.size))
    return head.find(MESSAGE_MARK) if head.startswith(FILE_MAGIC) else 0


@functools.lru_cache(maxsize=1024)
def _read_index(file: StoredFile) -> _Index:
    position = _first_message(file)
    preamble, batches = b"", []
    while position < file.size and (header := _read_header(file, position)):
        message = _follow(header, 0)
        body = position + 8 + len(header)
        body_size = _number(header, _field(header, message, 3), "q")
        if not body <= (stop := body + body_size) <= file.size:
            raise CorruptShardError(f"it ends at byte {file.size:,}, and should reach {stop:,}")
        if _number(header, _field(header, message, 1), "B") == RECORD_BATCH:
            batch = _follow(header, _field(header, message, 2))
            nodes, buffers = (_pairs(header, _field(header, batch, field)) for field in (1, 2))
            compressed = _field(header, batch, 3) is not None
            batches.append(_Batch(position, stop, nodes, buffers + np.array([body, 0]), compressed))
        elif not batches:
            preamble += file.read(position, stop)
        position = stop
    return _Index(preamble, pa.ipc.open_stream(preamble).schema, batches)


def _read_header(file: StoredFile, position: int) -> bytes:
    """A message's header, which is empty at the end of the stream."""
    head = file.read(position, min(position + HEADER_GUESS_BYTES, file.size))
    if not head.startswith(MESSAGE_MARK):
        raise CorruptShardError(f"no Arrow message starts at byte {position:,}")
    stop = 8 + _number(head, 4, "I")
    return head[8:stop] if stop <= len(head) else file.read(position + 8, position + stop)


# A header is a FlatBuffer: tables whose fields are found through a list of offsets, and left out when zero.


def _number(header: bytes, position: int | None, code: str) -> int:
    return 0 if position is None else int(struct.unpack_from(f"<{code}", header, position)[0])


def _follow(header: bytes, position: int | None) -> int:
    if position is None:
        raise CorruptShardError("a header lacks a field")
    return position + _number(header, position, "I")


def _field(header: bytes, table: int, field: int) -> int | None:
    offsets, entry = table - _number(header, table, "i"), 4 + 2 * field
    offset = _number(header, offsets + entry, "H") if entry < _number(header, offsets, "H") else 0
    return table + offset if offset else None


def _pairs(header: bytes, position: int | None) -> np.ndarray:
    vector = _follow(header, position)
    return np.frombuffer(header, "<i8", 2 * _number(header, vector, "I"), vector + 4).reshape(-1, 2)
