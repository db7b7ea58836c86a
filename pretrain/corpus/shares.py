"""Cut a source into parts, deal them to the lanes, and stream one lane's share."""

import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from datasets import IterableDataset

from pretrain.corpus.blocks import select
from pretrain.corpus.config import SourceConfig
from pretrain.corpus.formats import Shard
from pretrain.corpus.storage import CorruptShardError
from timeloom.errors import TimeloomError, TimeloomWarning

# Small enough that a pool mixes many files, large enough that a request is worth its latency.
PART_BYTES = 4 * 2**20
# With fewer, whole parts would make unequal shares.
LEAST_PARTS_PER_LANE = 4
DECODING_ERRORS = (
    CorruptShardError,
    pa.ArrowException,
    OSError,
    EOFError,
    struct.error,
    ValueError,
    IndexError,
)


@dataclass(frozen=True, order=True)
class Position:
    """A place in a lane's endless stream: how many passes, then parts, then blocks lie before it."""

    passes: int = 0
    parts: int = 0
    blocks: int = 0


@dataclass(frozen=True)
class Share:
    """One lane's data. Each row of `parts` is (shard, part, the shard's number of parts, hand).

    Where parts are scarce, `hands` lanes read the same part and each keeps its own hand of the series.
    """

    source: SourceConfig
    shards: tuple[Shard, ...]
    parts: np.ndarray
    hands: int
    held_out: bool

    def dataset(self, seed: tuple[int, ...], start: Position, block_points: int) -> IterableDataset:
        """The rest of one pass: examples of `stretches`, each with the position `after` it."""
        return IterableDataset.from_generator(
            self._read_pass, gen_kwargs={"seed": seed, "start": start, "block_points": block_points}
        )

    def _read_pass(
        self, seed: tuple[int, ...], start: Position, block_points: int
    ) -> Iterator[dict[str, Any]]:
        order = np.random.default_rng([*seed, start.passes]).permutation(len(self.parts))
        # BLAST's validation part is a folder of its own.
        is_split = self.source.kind != "blast"
        share = self.source.validation_share if is_split else 0.0
        for done in range(start.parts, len(order)):
            index, part, parts, hand = self.parts[order[done]].tolist()
            shard = self.shards[index]
            with _naming_damage(shard, self.source.skip_corrupt):
                blocks = (piece for block in shard.read(part, parts) for piece in block.split(block_points))
                for count, block in enumerate(blocks, start=1):
                    if (after := Position(start.passes, done, count)) > start:
                        stretches = select(block, share, self.held_out and is_split, hand, self.hands)
                        yield {"stretches": stretches, "after": after}


def deal_shares(source: SourceConfig, shards: list[Shard], lanes: int, held_out: bool) -> list[Share]:
    """Disjoint shares of about equal bytes. Only one file of each format is opened, however many there are."""
    sizes = np.array([max(shard.file.size, 1) for shard in shards])
    counts = _count_parts(shards)
    part_sizes = sizes / counts
    hands = min(lanes, math.ceil(LEAST_PARTS_PER_LANE * lanes * part_sizes.max() / sizes.sum()))
    rows = []
    for index in np.argsort(-part_sizes, kind="stable"):
        part, hand = np.divmod(np.arange(counts[index] * hands), hands)
        rows.append(np.column_stack(np.broadcast_arrays(index, part, counts[index], hand)))
    parts = np.concatenate(rows)
    return [Share(source, tuple(shards), parts[lane::lanes], hands, held_out) for lane in range(lanes)]


def _count_parts(shards: list[Shard]) -> np.ndarray:
    grains: dict[type, int | None] = {}
    for shard in sorted(shards, key=lambda shard: -shard.file.size):
        if type(shard) not in grains:
            # Damage is reported when the file's turn comes.
            with suppress(_Damage), _catching_damage():
                grains[type(shard)] = shard.grain()
    part_sizes = [max(grains.get(type(shard)) or math.inf, PART_BYTES) for shard in shards]
    return np.array(
        [max(round(shard.file.size / size), 1) for shard, size in zip(shards, part_sizes, strict=True)]
    )


class _Damage(Exception):
    pass


@contextmanager
def _catching_damage() -> Iterator[None]:
    try:
        yield
    except TimeloomError:
        raise  # A wrong setting or a lost connection is no fault of the file.
    except DECODING_ERRORS as error:
        raise _Damage(str(error).strip().rstrip(".")) from error


@contextmanager
def _naming_damage(shard: Shard, skip: bool) -> Iterator[None]:
    try:
        with _catching_damage():
            yield
    except _Damage as error:
        message = f"{shard.file.location} is corrupt ({error})."
        if not skip:
            raise TimeloomError(
                f"{message} Replace it, or set `skip_corrupt: true` on its source."
            ) from error
        warnings.warn(f"{message} Skipping what cannot be read.", TimeloomWarning, stacklevel=1)
