"""BLAST's files: rows of raw float32, with their shape in a file beside them."""

import functools
import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats import Shard
from pretrain.corpus.storage import CorruptShardError, StoredFile


@dataclass(frozen=True)
class RawShard(Shard):
    """`shape_file` may be that of another shard, if `borrows_shape`: their rows are equally long."""

    shape_file: StoredFile
    borrows_shape: bool = False

    def read(self, part: int, parts: int) -> Iterator[Block]:
        rows, length = _read_shape(self.shape_file)
        if self.borrows_shape:
            rows = max(-(-self.file.size // (length * 4)), 1)
        if rows * length * 4 != self.file.size:
            raise CorruptShardError(
                f"it has {self.file.size:,} bytes, and {self.shape_file.name} promises {rows * length * 4:,}"
            )
        first, last = (rows * edge // parts for edge in (part, part + 1))
        values = np.frombuffer(self.file.read(first * length * 4, last * length * 4), "<f4")
        yield Block(values, np.arange(last - first + 1) * length, first)


@functools.lru_cache(maxsize=1024)
def _read_shape(file: StoredFile) -> tuple[int, int]:
    rows, length = np.load(io.BytesIO(file.read(0, file.size)), allow_pickle=False)
    return int(rows), int(length)
