"""A series on each line: GluonTS's JSON lines, and Monash .tsf. A line belongs to the part it begins in."""

import functools
import gzip
import io
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.columns import FREQUENCY_COLUMN, Columns, choose_columns
from pretrain.corpus.storage import CorruptShardError, SeekableReader
from timeloom.errors import TimeloomError
from timeloom.periods import calendar_periods
from timeloom.series.grid.frequency import spelled_out
from timeloom.series.layout.tsf import read_tsf

BUFFER_BYTES = 2**20
BLOCK_POINTS = 2**19

Dated = tuple[np.ndarray, ArrayLike]


@dataclass(frozen=True)
class JsonLinesShard(Shard):
    column: Columns
    compressed: bool

    def begins_with_a_series(self) -> bool:
        """Whether the first line is a series with a start, as GluonTS writes them, not a row of a table."""
        try:
            record = json.loads(self._first_line())
        except ValueError:
            return False
        return isinstance(record, dict) and "start" in record and bool(_lists_of_numbers(record))

    def check(self) -> None:
        if line := self._first_line():
            self._parse(line)

    def least_part_bytes(self) -> int | None:
        return None if self.compressed else 1

    def read(self, part: int, parts: int) -> Iterator[Block]:
        lines = (line for line in self._read_lines(part, parts) if line.strip())
        return gather(series for line in lines for series in self._parse(line))

    def _read_lines(self, part: int, parts: int) -> Iterator[bytes]:
        reader = io.BufferedReader(SeekableReader(self.file), BUFFER_BYTES)
        if self.compressed:
            with gzip.open(reader) as lines:
                yield from lines if part == 0 else []
            return
        start, stop = self.file.bounds(part, parts)
        if start:
            reader.seek(start - 1)
            reader.readline()
        while reader.tell() < stop:
            yield reader.readline()

    def _first_line(self) -> bytes:
        return next((line for line in self._read_lines(0, 1) if line.strip()), b"")

    def _parse(self, line: bytes) -> list[Dated]:
        record = json.loads(line)
        if not isinstance(record, dict):
            raise CorruptShardError("a line is not a JSON object")
        names = choose_columns(_lists_of_numbers(record), self.column, self.file.location)
        periods = _periods_of(str(record.get(FREQUENCY_COLUMN)))
        return [
            (series, periods)
            for name in names
            for series in np.atleast_2d(np.array(record[name], np.float64))
        ]


def _lists_of_numbers(record: dict[str, Any]) -> list[str]:
    """Lists of time stamps are left out. A missing number may be written as "NaN"."""
    names = []
    for name, cell in record.items():
        if isinstance(cell, list):
            with suppress(TypeError, ValueError):
                np.array(cell[:1], np.float64)
                names.append(name)
    return names


@dataclass(frozen=True)
class TsfShard(Shard):
    def read(self, part: int, parts: int) -> Iterator[Block]:
        try:
            records = read_tsf(self.file.location, *self.file.bounds(part, parts))
            yield from gather((record.values, _periods_of(str(record.frequency))) for record in records)
        except TimeloomError as error:
            raise CorruptShardError(str(error)) from error


def gather(series: Iterable[Dated]) -> Iterator[Block]:
    """Join series, each with its periods, into blocks."""
    waiting: list[Dated] = []
    points = row = 0
    for values, periods in series:
        waiting.append((values, periods))
        points += len(values)
        if points >= BLOCK_POINTS:
            yield _join(waiting, row)
            waiting, points, row = [], 0, row + len(waiting)
    yield _join(waiting, row)


def _join(series: list[Dated], first_row: int) -> Block:
    periods = np.array([periods for _, periods in series], np.float32).reshape(-1, 4)
    return Block.of([values for values, _ in series], first_row, periods)


@functools.lru_cache(maxsize=256)
def _periods_of(frequency: str) -> np.ndarray:
    return calendar_periods(spelled_out(frequency) or frequency)
