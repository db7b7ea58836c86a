"""A series on each line: GluonTS's JSON lines, and Monash .tsf. A line belongs to the part it begins in."""

import gzip
import io
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pretrain.corpus.blocks import Block
from pretrain.corpus.storage import CorruptShardError, SeekableReader, StoredFile
from timeloom.errors import TimeloomError, suggest
from timeloom.series.layout.tsf import read_tsf

BUFFER_BYTES = 2**20
BLOCK_POINTS = 2**19


@dataclass(frozen=True)
class JsonLinesShard:
    file: StoredFile
    column: str

    def grain(self) -> int | None:
        return None if self.file.name.lower().endswith(".gz") else 1

    def read(self, part: int, parts: int) -> Iterator[Block]:
        lines = (line for line in self._read_lines(part, parts) if line.strip())
        return gather(series for line in lines for series in self._parse(line))

    def _read_lines(self, part: int, parts: int) -> Iterator[bytes]:
        reader = io.BufferedReader(SeekableReader(self.file), BUFFER_BYTES)
        if self.grain() is None:
            with gzip.open(reader) as lines:
                yield from lines
            return
        start, stop = self.file.bounds(part, parts)
        if start:
            reader.seek(start - 1)
            reader.readline()
        while reader.tell() < stop:
            yield reader.readline()

    def _parse(self, line: bytes) -> np.ndarray:
        record = json.loads(line)
        if not isinstance(record, dict):
            raise CorruptShardError("a line is not a JSON object")
        if not isinstance(record.get(self.column), list):
            lists = [key for key, value in record.items() if isinstance(value, list)]
            advice = suggest(self.column, lists) if lists else "For a table, use `kind: files`."
            raise TimeloomError(f'{self.file.location} has a line with no list "{self.column}". {advice}')
        return np.atleast_2d(np.array(record[self.column], np.float64))


@dataclass(frozen=True)
class TsfShard:
    file: StoredFile

    def grain(self) -> int:
        return 1

    def read(self, part: int, parts: int) -> Iterator[Block]:
        try:
            records = read_tsf(self.file.location, *self.file.bounds(part, parts))
            yield from gather(record.values for record in records)
        except TimeloomError as error:
            raise CorruptShardError(str(error)) from error


def gather(series: Iterable[np.ndarray]) -> Iterator[Block]:
    """Join series into blocks."""
    waiting: list[np.ndarray] = []
    points = row = 0
    for values in series:
        waiting.append(values)
        points += len(values)
        if points >= BLOCK_POINTS:
            yield Block.of(waiting, row)
            waiting, points, row = [], 0, row + len(waiting)
    yield Block.of(waiting, row)
