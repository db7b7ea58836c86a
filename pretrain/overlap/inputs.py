"""Every series of a corpus, or of scored data, one variate at a time and with a name to report it by."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from pretrain.corpus.config import CorpusConfig
from pretrain.corpus.formats import Shard
from pretrain.corpus.formats.any_file import content_format
from pretrain.corpus.formats.columns import Columns, open_parquet, series_columns
from pretrain.corpus.sets.reading import item_ids
from pretrain.corpus.sources import NOT_DATA, find_shards
from pretrain.corpus.storage import CorruptShardError, StoredFile, list_files
from timeloom.errors import TimeloomError, TimeloomWarning, collect_warnings, warn, without_notes
from timeloom.evaluation.suites.folder import INDEX
from timeloom.evaluation.suites.listed import listed_tasks
from timeloom.series import SeriesSet, read_series
from timeloom.series.packed import CATEGORY_SUFFIX, COVARIATE_COLUMNS, unpack, variate_names

Data: TypeAlias = str | Path | Mapping[str, Any]
_DAMAGE = (CorruptShardError, OSError, pa.ArrowException, ValueError)


class UncheckedWarning(TimeloomWarning):
    """One file of several could not be read, so nothing is known of its series."""


class NamedSeries(NamedTuple):
    file: str
    name: str
    values: np.ndarray
    first_step: int = 0  # Above 0 for a later piece of a series that is read in pieces.


def corpus_series(corpus: Data | Sequence[Data]) -> Iterator[NamedSeries]:
    """Covariates count too, since a model may learn from them."""
    for data in _several(corpus):
        if isinstance(data, Mapping):
            yield from _from_arrays(data)
        elif _is_yaml(data):
            yield from _from_sources(_corpus_of(data))
        else:
            yield from _from_path(Path(data), with_covariates=True)


def scored_series(scored: Data | Sequence[Data], root: Path | None) -> Iterator[NamedSeries]:
    for data in _several(scored):
        if isinstance(data, Mapping):
            yield from _from_arrays(data)
        elif _is_yaml(data):
            for task in {task.entry.name: task for task in listed_tasks(data, root)}.values():
                with collect_warnings(), without_notes():
                    series = task.entry.read_from(task.data)
                yield from _from_table(task.entry.file, series, with_covariates=False)
        else:
            yield from _from_path(Path(data), with_covariates=False)


def paths_read(corpus: Sequence[str], scored: Sequence[str], root: Path | None) -> Iterator[str | Path]:
    """These files and folders, and those that a recipe or a YAML suite among them names."""
    yield from (*corpus, *scored)
    for recipe in filter(_is_yaml, corpus):
        yield from (source.path for source in _corpus_of(recipe).sources if source.path)
    for suite in filter(_is_yaml, scored):
        yield from (file for task in listed_tasks(suite, root) for file in task.files)


def _corpus_of(recipe: str | Path) -> CorpusConfig:
    from pretrain.recipe import load_pretrain_recipe  # It imports torch.

    return load_pretrain_recipe(str(recipe), quiet=True).data


def _several(data: Data | Sequence[Data]) -> Sequence[Data]:
    return [data] if isinstance(data, str | Path | Mapping) else data


def _is_yaml(data: str | Path) -> bool:
    """A YAML file, or a bare word that can only be the name of a built-in one."""
    path = Path(data)
    return path.suffix in (".yaml", ".yml") or (path.stem == str(data) and not path.exists())


def _from_arrays(arrays: Mapping[str, Any]) -> Iterator[NamedSeries]:
    for name, values in arrays.items():
        try:
            rows = np.atleast_2d(np.asarray(values, float))
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.ndim != 2:
            raise TimeloomError(f'"{name}" must be an array of numbers: (time,) or (variates, time).')
        for index, row in enumerate(rows):
            yield NamedSeries("", f"{name}[{index}]" if len(rows) > 1 else str(name), row)


def _from_path(path: Path, with_covariates: bool) -> Iterator[NamedSeries]:
    if not path.exists():
        raise TimeloomError(f"There is no file or folder {path}. Check the path.")
    files = list_files(str(path), "main", 0, local_only=True).files
    if path.is_file():
        yield from _from_file(files[path.name], with_covariates)
        return
    holds_sets = INDEX in files and any(name.endswith(".parquet") for name in files)
    for name, file in files.items():
        if name.endswith(".parquet") or not (holds_sets or NOT_DATA.fullmatch(name)):
            with _warning_of_damage(file.location, TimeloomError):
                yield from _from_file(file, with_covariates)


def _from_file(file: StoredFile, with_covariates: bool) -> Iterator[NamedSeries]:
    try:
        if content_format(file) == "parquet" and "target_names" in open_parquet(file).schema_arrow.names:
            yield from _from_set(file, file.location, "target", with_covariates)
            return
    except _DAMAGE as error:
        raise TimeloomError(f"{file.location} could not be read ({error}). Copy it again.") from None
    with collect_warnings(), without_notes():  # Guesses about dates and gaps do not bear on values.
        series = read_series(file.location, duplicates="first", gaps="missing", placeholders="keep")
    yield from _from_table(file.location, series, with_covariates)


def _from_set(file: StoredFile, label: str, wanted: Columns, with_covariates: bool) -> Iterator[NamedSeries]:
    table = open_parquet(file).read()
    ids = item_ids(table)
    beside = [name for name in COVARIATE_COLUMNS if with_covariates and name in table.column_names]
    for column in dict.fromkeys([*series_columns(table.schema, wanted, label), *beside]):
        values, offsets, rows = unpack(table, column)
        needs_names = column != "target" or len(rows) > len(table)
        names = variate_names(table, column, rows)
        for row, name, (start, stop) in zip(rows, names, pairwise(offsets), strict=True):
            if not name.endswith(CATEGORY_SUFFIX):
                title = f"{ids[row]}: {name}" if needs_names else ids[row]
                yield NamedSeries(label, title, values[start:stop].astype(float))


def _from_table(file: str, series: SeriesSet, with_covariates: bool) -> Iterator[NamedSeries]:
    for item in series.items:
        names, rows = series.variates, list(item.values)
        if with_covariates and item.covariates is not None:
            names, rows = (*names, *series.covariates), [*rows, *item.covariates]
        for name, row in zip(names, rows, strict=True):
            label = f"{item.id}: {name}" if item.id and len(names) > 1 else item.id or name
            yield NamedSeries(file, label, np.asarray(row, float))


def _from_sources(config: CorpusConfig) -> Iterator[NamedSeries]:
    """All that the files hold, the parts that validate the run included. A file listed twice is read once."""
    seen = set()
    for source in config.sources:
        if source.kind == "synthetic":
            continue
        for shard in find_shards(source, config.retries, held_out=False):
            label = f"{source.name}/{shard.file.name}" if shard.file.is_remote else shard.file.location
            if (key := (label, str(source.column))) in seen:
                continue
            seen.add(key)
            with _warning_of_damage(label, *_DAMAGE):
                if source.kind == "sets":
                    yield from _from_set(shard.file, label, source.column, with_covariates=True)
                else:
                    yield from _from_shard(shard, label)


def _from_shard(shard: Shard, label: str) -> Iterator[NamedSeries]:
    for block in shard.read(0, 1):
        for row, (start, stop) in enumerate(pairwise(block.offsets.tolist()), block.first_row):
            values = block.values[max(start, 0) : stop].astype(float)
            yield NamedSeries(label, f"series {row}", values, max(-start, 0))


@contextmanager
def _warning_of_damage(label: str, *errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        warn(f"{label} was not checked: {error}", UncheckedWarning)
