"""Parquet files with a column of series, read a row group at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow.parquet as pq

from pretrain.corpus.blocks import Block
from pretrain.corpus.formats.columns import (
    FREQUENCY_COLUMN,
    Columns,
    columns_to_read,
    has_frequencies,
    to_block,
)
from pretrain.corpus.storage import SeekableReader, StoredFile

BUFFER_BYTES = 4 * 2**20
BATCH_POINTS = 2**19


def open_parquet(file: StoredFile) -> pq.ParquetFile:
    return pq.ParquetFile(
        SeekableReader(file), buffer_size=BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
    )


@dataclass(frozen=True)
class ParquetShard:
    file: StoredFile
    column: Columns

    def check(self) -> None:
        columns_to_read(open_parquet(self.file).schema_arrow, self.column, self.file.location)

    def grain(self) -> int:
        return -(-self.file.size // max(open_parquet(self.file).num_row_groups, 1))

    def read(self, part: int, parts: int) -> Iterator[Block]:
        parquet = open_parquet(self.file)
        columns = columns_to_read(parquet.schema_arrow, self.column, self.file.location)
        columns += [FREQUENCY_COLUMN] if has_frequencies(parquet.schema_arrow) else []
        groups = [parquet.metadata.row_group(index) for index in range(parquet.num_row_groups)]
        for index in range(-(-part * len(groups) // parts), -(-(part + 1) * len(groups) // parts)):
            group = groups[index]
            points = max(group.column(leaf).num_values for leaf in range(group.num_columns))
            rows = max(BATCH_POINTS * group.num_rows // max(points, 1), 1)
            row = sum(earlier.num_rows for earlier in groups[:index])
            for batch in parquet.iter_batches(rows, [index], columns, use_threads=False):
                block = to_block(batch, self.column, self.file.location)
                yield replace(block, first_row=row)
                row += len(block.offsets) - 1
