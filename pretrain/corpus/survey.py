"""List every source's files, and check their columns, before any training."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath

from pretrain.corpus.config import CorpusConfig, SourceConfig
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.any_file import AnyFileShard
from pretrain.corpus.formats.columns import MissingColumnError
from pretrain.corpus.shares import DECODING_ERRORS, naming_damage
from pretrain.corpus.sources import find_shards, list_source
from timeloom.errors import TimeloomError, listed

# Beyond one file of each folder, this many more are checked. On the Hub, each costs a request.
MORE_LOCAL_FILES, MORE_REMOTE_FILES = 2048, 256
# A table has no schema but what reading it whole gives.
LARGEST_CHECKED_TABLE_BYTES = 4 * 2**20
PARALLEL_REQUESTS = 8
_SHARD_NUMBER = re.compile(r"\d+-of-\d+.*")


@dataclass(frozen=True)
class SourceFiles:
    """The files that hold a source's training data, and those that hold its validation data."""

    training: list[Shard]
    held_out: list[Shard]


def survey_sources(config: CorpusConfig) -> list[SourceFiles]:
    """The files of each source. One process can do this for all, which then read the same commits."""
    return [_survey(source, config.retries) for source in config.sources]


def _survey(source: SourceConfig, retries: int) -> SourceFiles:
    if source.kind == "synthetic":
        return SourceFiles([], [])
    listing = list_source(source, retries)
    shards = find_shards(source, retries, held_out=False, listing=listing)
    if source.kind == "blast":
        return SourceFiles(shards, find_shards(source, retries, held_out=True, listing=listing))
    _check_columns(source, shards)
    if source.kind == "files" and not source.skip_corrupt:
        _read_a_table_of_each_folder(shards)
    return SourceFiles(shards, shards)


def _check_columns(source: SourceConfig, shards: list[Shard]) -> None:
    def misfit(shard: Shard) -> MissingColumnError | None:
        # Damage that may be skipped is reported when the file's turn comes.
        damage = suppress(*DECODING_ERRORS) if source.skip_corrupt else naming_damage(shard.file, skip=False)
        with damage:
            try:
                shard.check()
            except MissingColumnError as error:
                return error
        return None

    sample = _sample(shards)
    with ThreadPoolExecutor(PARALLEL_REQUESTS if shards[0].file.is_remote else 1) as workers:
        outcomes = zip(sample, workers.map(misfit, sample), strict=True)
        misfits = {shard.file.name: error for shard, error in outcomes if error}
    if misfits:
        (_, first), *others = misfits.items()
        more = f" The column is also missing from {listed([name for name, _ in others])}." if others else ""
        raise TimeloomError(f"{first}{more}")


def _sample(shards: list[Shard]) -> list[Shard]:
    """A file of each folder, and others evenly spread. Shards that were saved together share a schema."""
    folders = {_folder(shard): shard for shard in reversed(shards)}
    others = list({_SHARD_NUMBER.sub("", shard.file.name): shard for shard in reversed(shards)}.values())
    most = MORE_REMOTE_FILES if shards[0].file.is_remote else MORE_LOCAL_FILES
    chosen = {shard.file.name for shard in [*folders.values(), *others[:: -(-len(others) // most)]]}
    return [shard for shard in shards if shard.file.name in chosen]


def _read_a_table_of_each_folder(shards: list[Shard]) -> None:
    smallest = {_folder(shard): shard for shard in sorted(shards, key=lambda shard: -shard.file.size)}
    for shard in smallest.values():
        if isinstance(shard, AnyFileShard) and shard.file.size <= LARGEST_CHECKED_TABLE_BYTES:
            with naming_damage(shard.file, skip=False):
                if not shard.as_rows_of_series():
                    next(shard.read(0, 1))


def _folder(shard: Shard) -> PurePosixPath:
    return PurePosixPath(shard.file.name).parent
