"""A user's file, read as `timeloom forecast` would read it, unless each of its rows holds a series."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.arrow import ArrowShard, read_schema
from pretrain.corpus.formats.columns import holds_series
from pretrain.corpus.formats.lines import gather
from pretrain.corpus.formats.parquet import ParquetShard, open_parquet
from pretrain.corpus.storage import CorruptShardError, StoredFile
from timeloom.errors import TimeloomError
from timeloom.series import SeriesSet, read_series
from timeloom.series.options import ReadOptions

_guesses_shown: set[str] = set()


@dataclass(frozen=True)
class TableShard:
    """`reading` holds keywords for `read_series`."""

    file: StoredFile
    column: str
    reading: dict[str, Any]

    def __post_init__(self) -> None:
        ReadOptions.from_keywords(self.reading)  # A mistyped option must not pass for a corrupt file.

    def grain(self) -> int | None:
        rows = self._as_rows_of_series()
        return rows.grain() if rows else None

    def read(self, part: int, parts: int) -> Iterator[Block]:
        if rows := self._as_rows_of_series():
            yield from rows.read(part, parts)
        elif part == 0:
            yield from gather(variate for item in self._read_table().items for variate in item.values)

    def _read_table(self) -> SeriesSet:
        guesses = logging.getLogger(ReadOptions.__module__)
        guesses.addFilter(_is_news)
        try:
            return read_series(self.file.location, **self.reading)
        except TimeloomError as error:
            hint = " In a recipe, flags go under the source's `reading`" if " --" in str(error) else ""
            raise CorruptShardError(f"{error}{hint}") from error
        finally:
            guesses.removeFilter(_is_news)

    def _as_rows_of_series(self) -> Shard | None:
        name = self.file.name.lower()
        if name.endswith(".parquet") and any(map(holds_series, open_parquet(self.file).schema_arrow.types)):
            return ParquetShard(self.file, self.column)
        if name.endswith((".arrow", ".feather")) and any(map(holds_series, read_schema(self.file).types)):
            return ArrowShard(self.file, self.column)
        return None


def _is_news(record: logging.LogRecord) -> bool:
    """Show each kind of guess once, and not for every file, lane and pass."""
    kind = re.sub(r"^.*?: |[\d,]+", "", record.getMessage())
    is_new = kind not in _guesses_shown
    _guesses_shown.add(kind)
    return is_new
