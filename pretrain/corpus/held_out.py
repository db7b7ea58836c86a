"""What a model pretrained on a folder of data sets has not seen of them, for a later stage to learn from."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pretrain.corpus.config import CorpusConfig, SourceConfig
from pretrain.corpus.formats.columns import to_block
from pretrain.corpus.sets.panels import held_out_rows, item_ids, read_rows, set_name, training_lengths
from pretrain.corpus.shares import naming_damage
from pretrain.corpus.sources import find_shards
from pretrain.corpus.storage import StoredFile


@dataclass(frozen=True)
class HeldOutItem:
    """An item's whole `values` (variates, time). Training saw none of them from step `first_unseen` on."""

    set_name: str
    item_id: str
    start: pd.Timestamp | None
    frequency: str | None
    values: np.ndarray
    first_unseen: int


def held_out_items(config: CorpusConfig) -> Iterator[HeldOutItem]:
    """Each item with a held-out part, once, of the sources of kind "sets". Sets left out are not read."""
    readers: dict[StoredFile, list[SourceConfig]] = {}
    for source in config.sources:
        for shard in find_shards(source, config.retries, held_out=True) if source.kind == "sets" else []:
            readers.setdefault(shard.file, []).append(source)
    for file, sources in readers.items():
        # Of two sources that read a file, the one that holds less out has seen the rest.
        source = min(sources, key=lambda source: source.validation_share)
        with naming_damage(file, source.skip_corrupt):
            yield from _items(file, source)


def _items(file: StoredFile, source: SourceConfig) -> Iterator[HeldOutItem]:
    rows = read_rows(file)
    ids = item_ids(rows)
    for row, is_held in enumerate(held_out_rows(ids, source.validation_share)):
        item = rows.slice(row, 1)
        block = to_block(item, source.column, file.location)
        length = np.diff(block.offsets).max(initial=0)
        first = 0 if is_held else int(training_lengths(length, source.validation_share))
        if first < length:
            values = np.stack(np.split(block.values, block.offsets[1:-1])).astype(np.float32)
            start, frequency = (
                item[name][0].as_py() if name in item.schema.names else None for name in ("start", "freq")
            )
            yield HeldOutItem(
                set_name(file), ids[row], start and pd.Timestamp(start), frequency, values, first
            )
