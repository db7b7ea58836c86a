"""Which files a recipe's source names, and in what format."""

from pathlib import Path

from pretrain.corpus.config import SourceConfig
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.arrow import ArrowShard
from pretrain.corpus.formats.parquet import ParquetShard
from pretrain.corpus.storage import StoredFile
from timeloom.errors import TimeloomError


def find_shards(source: SourceConfig, retries: int, held_out: bool) -> list[Shard]:
    root = Path(source.path or "")
    paths = sorted(root.rglob("*")) if root.is_dir() else [root]
    formats = {".parquet": ParquetShard, ".arrow": ArrowShard}
    shards = [
        formats[p.suffix](
            StoredFile(str(p), p.name, p.stat().st_size, str(p.stat().st_mtime_ns)), source.column
        )
        for p in paths
        if p.suffix in formats
    ]
    if not shards:
        raise TimeloomError(f"{root} holds no Parquet or Arrow file.")
    return shards
