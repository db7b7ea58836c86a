"""Cut a source into parts, deal them to the lanes, and stream one lane's share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
from datasets import IterableDataset

from pretrain.corpus.blocks import as_dataset, select
from pretrain.corpus.config import CorpusConfig, SourceConfig
from pretrain.corpus.formats import Shard
from pretrain.corpus.storage import DECODING_ERRORS, naming_damage
from timeloom.errors import TimeloomError

# Small enough that a pool mixes many files, large enough that a request is worth its latency.
PART_BYTES = 4 * 2**20
# The Hub limits the requests of all ranks together, so beyond this many lanes its parts grow with them.
LANES_WITH_SMALL_PARTS = 8
# With fewer, whole parts would make unequal shares.
LEAST_PARTS_PER_LANE = 4


@dataclass(frozen=True, order=True)
class Position:
    """A place in a lane's endless stream: how many passes, then parts, then blocks lie before it."""

    passes: int = 0
    parts: int = 0
    blocks: int = 0


@dataclass(frozen=True)
class Share:
    """One lane's data. Each row of `parts` is (shard, part, the shard's parts, hand, the part's hands).

    A part too large for one lane is read by several, and each keeps its own hand of the series.
    """

    source: SourceConfig
    shards: list[Shard]
    parts: np.ndarray
    held_out: bool

    def dataset(self, seed: tuple[int, ...], start: Position, block_points: int) -> IterableDataset:
        """The rest of one pass: examples of `stretches`, each with the position `after` it."""
        return as_dataset(lambda: self._read_pass(seed, start, block_points))

    def _read_pass(
        self, seed: tuple[int, ...], start: Position, block_points: int
    ) -> Iterator[dict[str, Any]]:
        order = np.random.default_rng([*seed, start.passes]).permutation(len(self.parts))
        # BLAST's validation part is a folder of its own.
        is_split = self.source.kind != "blast"
        share = self.source.validation_share if is_split else 0.0
        for done in range(start.parts, len(order)):
            index, part, parts, hand, hands = self.parts[order[done]].tolist()
            shard = self.shards[index]
            with naming_damage(shard.file, self.source.skip_corrupt):
                blocks = (piece for block in shard.read(part, parts) for piece in block.split(block_points))
                for count, block in enumerate(blocks, start=1):
                    if (after := Position(start.passes, done, count)) > start:
                        # Counting on from the file's number lets files of one series take turns too.
                        numbered = replace(block, first_row=block.first_row + index)
                        stretches = select(numbered, share, self.held_out and is_split, hand, hands)
                        yield {"stretches": stretches, "after": after}


def choose_part_bytes(config: CorpusConfig, is_remote: bool) -> int:
    """A pool still mixes two parts or more."""
    grown = min(PART_BYTES * config.lanes // LANES_WITH_SMALL_PARTS, config.pool_points * 4 // 2)
    return max(grown, PART_BYTES) if is_remote else PART_BYTES


def deal_shares(
    source: SourceConfig, shards: list[Shard], lanes: int, held_out: bool, part_bytes: int | None = None
) -> list[Share]:
    """Disjoint shares of about equal bytes. One file of each format is opened, however many there are."""
    sizes = np.array([max(shard.file.size, 1) for shard in shards])
    counts = _count_parts(shards, part_bytes or PART_BYTES)
    part_sizes = sizes / counts
    hands = np.ceil(LEAST_PARTS_PER_LANE * lanes * part_sizes / sizes.sum()).clip(1, lanes).astype(int)
    rows = []
    for index in np.argsort(-part_sizes / hands, kind="stable"):
        part, hand = np.divmod(np.arange(counts[index] * hands[index]), hands[index])
        rows.append(np.column_stack(np.broadcast_arrays(index, part, counts[index], hand, hands[index])))
    parts = np.concatenate(rows)
    return [Share(source, shards, parts[lane::lanes], held_out) for lane in range(lanes)]


def _count_parts(shards: list[Shard], least_bytes: int) -> np.ndarray:
    """The largest file of each format tells how finely the others can be cut."""
    formats = [PurePath(shard.file.name).suffix for shard in shards]
    part_bytes: dict[str, float] = {}
    for suffix, shard in sorted(zip(formats, shards, strict=True), key=lambda pair: -pair[1].file.size):
        if suffix not in part_bytes:
            try:
                part_bytes[suffix] = max(shard.least_part_bytes() or math.inf, least_bytes)
            except TimeloomError:
                raise
            except DECODING_ERRORS:
                continue  # It is reported when its turn comes.
    sizes = np.array([shard.file.size for shard in shards])
    return np.round(sizes / [part_bytes.get(suffix, math.inf) for suffix in formats]).clip(1).astype(int)
