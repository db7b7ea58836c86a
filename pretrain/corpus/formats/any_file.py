"""A file of any format, which its first bytes tell. A table is read as `timeloom forecast` would read it."""

import functools
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.arrow import ArrowShard, read_schema
from pretrain.corpus.formats.columns import Columns, ParquetShard, open_parquet
from pretrain.corpus.formats.lines import JsonLinesShard, TsfShard, gather
from pretrain.corpus.storage import CorruptShardError, StoredFile
from timeloom.errors import TimeloomError
from timeloom.series import SeriesSet, read_series
from timeloom.series.containers import grid_periods
from timeloom.series.opening import format_of
from timeloom.series.options import ReadOptions
from timeloom.series.packed import holds_series

# Only a .tsf file's comments put its signature far in, and those files are local.
LOCAL_HEAD_BYTES, REMOTE_HEAD_BYTES = 2**16, 256
FEATHER_1 = b"FEA1"  # It holds no lists, and is no stream of messages.

_guesses_shown: set[str] = set()


@dataclass(frozen=True)
class AnyFileShard(Shard):
    """`reading` holds keywords for `read_series`. With None, each row must hold a series."""

    column: Columns
    reading: dict[str, Any] | None

    def __post_init__(self) -> None:
        ReadOptions.from_keywords(self.reading or {})  # A mistyped option must not pass for a corrupt file.

    def check(self) -> None:
        if rows := self.as_rows_of_series():
            rows.check()

    def least_part_bytes(self) -> int | None:
        rows = self.as_rows_of_series()
        return rows.least_part_bytes() if rows else None

    def read(self, part: int, parts: int) -> Iterator[Block]:
        if rows := self.as_rows_of_series():
            yield from rows.read(part, parts)
        elif part == 0:
            items = self._read_table().items
            yield from gather((values, grid_periods(item.grid)) for item in items for values in item.values)

    def as_rows_of_series(self) -> Shard | None:
        """The reader that streams this file, or None for a table."""
        file, may_be_table = self.file, self.reading is not None
        match content_format(file):
            case "tsf":
                return TsfShard(file)
            case "parquet" if not may_be_table or any(
                map(holds_series, open_parquet(file).schema_arrow.types)
            ):
                return ParquetShard(file, self.column)
            case "arrow" if not may_be_table or any(map(holds_series, read_schema(file).types)):
                return ArrowShard(file, self.column)
            case "json" | "gzip" as found:
                lines = JsonLinesShard(file, self.column, compressed=found == "gzip")
                return lines if not may_be_table or lines.begins_with_a_series() else None
        if file.name.lower().endswith(".tsf"):
            return TsfShard(file)
        if may_be_table:
            return None
        if file.name.lower().endswith((".json", ".jsonl")):  # It may be empty, or begin with blank lines.
            return JsonLinesShard(file, self.column, compressed=False)
        raise CorruptShardError("it is neither Arrow, Parquet nor JSON lines")

    def _read_table(self) -> SeriesSet:
        guesses = logging.getLogger(ReadOptions.__module__)
        guesses.addFilter(_is_news)
        try:
            return read_series(self.file.location, **self.reading or {})
        except TimeloomError as error:
            hint = " In a recipe, flags go under the source's `reading`" if " --" in str(error) else ""
            raise CorruptShardError(f"{error}{hint}") from error
        finally:
            guesses.removeFilter(_is_news)


@functools.lru_cache(maxsize=2**14)
def content_format(file: StoredFile) -> str:
    head = file.read(0, min(REMOTE_HEAD_BYTES if file.is_remote else LOCAL_HEAD_BYTES, file.size))
    return "feather 1" if head.startswith(FEATHER_1) else format_of(head)


def _is_news(record: logging.LogRecord) -> bool:
    """Show each kind of guess once, and not for every file, lane and pass."""
    kind = re.sub(r"^.*?: |[\d,]+", "", record.getMessage())
    is_new = kind not in _guesses_shown
    _guesses_shown.add(kind)
    return is_new
