"""Which files a recipe's source names and in what format. Their columns are checked before any training."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from pretrain.corpus.config import CorpusConfig, SourceConfig
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.any_file import AnyFileShard, content_format
from pretrain.corpus.formats.blast import find_blast_shards
from pretrain.corpus.formats.columns import MissingColumnError, ParquetShard
from pretrain.corpus.storage import DECODING_ERRORS, Listing, StoredFile, list_files, naming_damage
from timeloom.errors import TimeloomError, listed, suggest, warn

# Beyond one file of each folder, this many more are checked. On the Hub, each costs a request.
MORE_LOCAL_FILES, MORE_REMOTE_FILES = 2048, 256
# A table has no schema but what reading it whole gives.
LARGEST_CHECKED_TABLE_BYTES = 4 * 2**20
PARALLEL_REQUESTS = 8
_SHARD_NUMBER = re.compile(r"\d+-of-\d+.*")

REPOSITORIES = {"utsd": "thuml/UTSD", "blast": "ZezhiShao/BLAST"}
SPLIT_NAMES = ({"train", "training"}, {"validation", "valid", "val"}, {"test", "testing"})

DATASET_FILE = re.compile(r".*\.(arrow|feather|parquet|jsonl?(\.gz)?)", re.IGNORECASE)
USER_FILE = re.compile(
    r".*\.(arrow|feather|parquet|tsf|xlsx|(csv|tsv|txt|jsonl?)(\.(gz|bz2|xz|zst))?|zip)",
    re.IGNORECASE,
)
RARER_USER_FILE = re.compile(r".*\.(xlsm?|(tsf|ndjson)(\.(gz|bz2|xz|zst))?)", re.IGNORECASE)
# What `datasets` and GluonTS keep beside the data, and the notes that people do.
NOT_DATA = re.compile(
    r"(.*/)?((dataset_infos?|dataset_dict|state|metadata)\.json|cache-.*\.arrow|(readme|licen[cs]e)(\.\w+)?)",
    re.IGNORECASE,
)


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


def location_of(source: SourceConfig) -> str:
    return source.path or REPOSITORIES[source.kind]


def list_source(source: SourceConfig, retries: int) -> Listing:
    return list_files(location_of(source), source.revision, retries, local_only=source.kind == "files")


def find_shards(
    source: SourceConfig, retries: int, held_out: bool, listing: Listing | None = None
) -> list[Shard]:
    """The files that hold the source's training data, or its validation data, which may be none."""
    location, listing = location_of(source), listing or list_source(source, retries)
    if source.kind == "sets":
        return [ParquetShard(file, source.column) for file in _sets(listing.files, source)]
    if source.kind == "blast":
        return find_blast_shards(listing.files, location, held_out)
    if Path(location).expanduser().is_file():  # Named by the user, it is read whatever its name.
        return [_any_file(file, source) for file in listing.files.values()]
    names = [name for name in listing.files if not NOT_DATA.fullmatch(name)]
    if source.pattern:
        names = [name for name in names if _matches(name, source.pattern)]
    if source.kind == "files":
        names = _keep_readable([listing.files[name] for name in names], location)
    else:
        names = [name for name in names if DATASET_FILE.fullmatch(name)]
        if source.subset or not source.pattern:
            names = _choose_subset_and_split(names, listing, source, location)
    if not names:
        advice = "Check its path and pattern." if source.kind == "files" else "Check its split and pattern."
        raise TimeloomError(f"The source {source.name} holds no file of series that can be read. {advice}")
    return [_any_file(listing.files[name], source) for name in names]


def _any_file(file: StoredFile, source: SourceConfig) -> Shard:
    return AnyFileShard(file, source.column, source.reading if source.kind == "files" else None)


def _sets(files: dict[str, StoredFile], source: SourceConfig) -> list[StoredFile]:
    """The Parquet file of each data set that the source does not leave out."""
    sets = {file.stem: file for name, file in files.items() if name.lower().endswith(".parquet")}
    for name in source.leave_out or []:
        if name not in sets:
            raise TimeloomError(f'{source.path} has no set "{name}" to leave out. {suggest(name, sets)}')
    kept = [
        file
        for name, file in sets.items()
        if name not in (source.leave_out or []) and _matches(file.name, source.pattern or "*")
    ]
    if not kept:
        raise TimeloomError(
            f"The source {source.name} holds no Parquet file to read. Check its path, pattern and leave_out."
        )
    return kept


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern.removeprefix("./").replace("**/", "*"))


def _keep_readable(files: list[StoredFile], location: str) -> list[str]:
    """Any text might be a table, and any archive hold one, so of those only the name can tell."""
    names = [file.name for file in files]
    readable = {
        file.name
        for file in files
        if USER_FILE.fullmatch(file.name)
        or RARER_USER_FILE.fullmatch(file.name)
        or content_format(file) in ("parquet", "arrow", "tsf")
    }
    if others := [name for name in names if name not in readable]:
        warn(
            f"{location}: {len(others)} of {len(names)} files are of no known format and are left out, "
            f"such as {others[0]}."
        )
    return [name for name in names if name in readable]


def _choose_subset_and_split(
    names: list[str], listing: Listing, source: SourceConfig, location: str
) -> list[str]:
    """Follow the dataset card where it says, and else the names of folders and files."""
    wanted = source.subset or "*"
    configs = [config for config in listing.configs if _matches(str(config.get("config_name")), wanted)]
    if patterns := [pattern for config in configs for pattern in _card_patterns(config, source.split)]:
        return [name for name in names if any(_matches(name, pattern) for pattern in patterns)]
    if source.subset:
        folders = [config.get("data_dir") or config["config_name"] for config in configs] or [wanted]
        subsets = {name.split("/")[0] for name in names if "/" in name}
        subsets |= {str(config.get("config_name")) for config in listing.configs}
        names = [name for name in names if any(_matches(name, f"{folder}/*") for folder in folders)]
        if not names:
            advice = suggest(wanted, sorted(subsets)) if subsets else "Give the folder above it as path."
            raise TimeloomError(f'{location} has no subset "{wanted}" with a {source.split} split. {advice}')
    return [name for name in names if _is_in_split(name, source.split)]


def _card_patterns(config: dict[str, Any], split: str) -> list[str]:
    patterns = []
    for entry in _as_list(config.get("data_files", [])):
        named = entry if isinstance(entry, dict) else {"split": "train", "path": entry}
        if named["split"] == split:
            patterns += _as_list(named["path"])
    folder = f"{config['data_dir']}/" if config.get("data_dir") else ""
    return [folder + pattern for pattern in patterns]


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_in_split(name: str, split: str) -> bool:
    """A file belongs to the split that a folder or a word of its name gives, and otherwise to "train"."""
    *folders, file = name.lower().split("/")
    words = {*folders, *re.split(r"[-_. ]", file)}
    spellings = next((names for names in SPLIT_NAMES if split in names), {split.lower()})
    return bool(words & spellings) or (split == "train" and not any(words & names for names in SPLIT_NAMES))
