"""BLAST's files: rows of raw float32, with their shape in a file beside them."""

import functools
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats import Shard
from pretrain.corpus.storage import CorruptShardError, StoredFile
from timeloom.errors import TimeloomError, warn


@dataclass(frozen=True)
class BlastShard(Shard):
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


def find_blast_shards(files: dict[str, StoredFile], location: str, held_out: bool) -> list[Shard]:
    """Either data_{i}_{n}.dat for each i below n, or those merged into data.dat."""
    folder = "valid" if held_out else "train"
    pieces = [match for name in files if (match := re.fullmatch(rf"{folder}/data_\d+_(\d+)\.dat", name))]
    names, expected = [match[0] for match in pieces], int(pieces[0][1]) if pieces else 1
    if len(names) < expected and f"{folder}/data.dat" in files:
        names = [f"{folder}/data.dat"]
    elif not names and not held_out:
        raise TimeloomError(
            f"{location} holds neither train/data_0_99.dat nor train/data.dat. Give the folder above train/."
        )
    elif 0 < len(names) < expected:
        warn(f"{location} holds only {len(names)} of BLAST's {expected} shards.")
    shards: list[BlastShard] = []
    for name in names:
        if (shape := name.replace("/data", "/shape").replace(".dat", ".npy")) not in files:
            raise TimeloomError(
                f"{location} lacks {shape}, which gives the shape of {name}. Download it too."
            )
        # On the Hub, a shape for each shard would double the requests.
        borrows = bool(shards) and files[name].is_remote
        shards.append(BlastShard(files[name], shards[0].shape_file if borrows else files[shape], borrows))
    return list(shards)
