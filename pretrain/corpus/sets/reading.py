"""Read a data set into parts that share a frequency, downsample them, and split off what is held out."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd
import pyarrow as pa

from pretrain.corpus.blocks import SHORTEST_WITH_TAIL, trim
from pretrain.corpus.config import CorpusConfig, SourceConfig
from pretrain.corpus.formats.columns import (
    FREQUENCY_COLUMN,
    column_block,
    has_frequencies,
    open_parquet,
    row_periods,
    series_columns,
    to_block,
)
from pretrain.corpus.sources import find_shards
from pretrain.corpus.storage import StoredFile, naming_damage
from timeloom.periods import DAY, WEEK, YEAR, calendar_periods
from timeloom.series.packed import CATEGORY_SUFFIX, COVARIATE_COLUMNS, holds_series, unpack, variate_names

SHORTEST_SERIES = 3
_YEAR = np.timedelta64(31_557_600, "s")
COARSER_STEPS = ("5min", "15min", "h", "D", "W", "MS", "QS")
SHORTEST_AVERAGED = 32
# Below this, a factor that is not whole would mix steps of very unequal lengths.
LEAST_UNEVEN_FACTOR = 4


class Role(IntEnum):
    TARGET = 0
    KNOWN = 1
    PAST = 2
    CATEGORY = 3  # Known ahead, as codes.


@dataclass(frozen=True)
class SetPart:
    """Series `i` is `values[starts[i]:stops[i]]`, and belongs to the item in row `rows[i]` of its file."""

    name: str
    periods: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    rows: np.ndarray
    firsts: np.ndarray  # The step of each series' first value, on a clock that the part shares.
    roles: np.ndarray
    averaged: bool = False

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    def only(self, kept: np.ndarray) -> "SetPart":
        by_series = ("starts", "stops", "rows", "firsts", "roles")
        return replace(self, **{name: getattr(self, name)[kept] for name in by_series})


def read_parts(
    file: StoredFile, source: SourceConfig, held_out: bool, as_covariates: bool = False
) -> Iterator[SetPart]:
    """One side of the validation split: a part for each frequency in the file.

    With `as_covariates`, they hold the covariates, and not the series to forecast.
    """
    if not len(rows := read_rows(file)):
        return
    if as_covariates:
        columns = [name for name in COVARIATE_COLUMNS if name in rows.schema.names]
    else:
        also = [name for name in COVARIATE_COLUMNS if source.covariates and name in rows.schema.names]
        columns = list(dict.fromkeys([*series_columns(rows.schema, source.column, file.location), *also]))
    # A column of empty lists has no type of number.
    if not (columns := [name for name in columns if holds_series(rows.schema.field(name).type)]):
        return
    whole = _all_series(rows, file, columns, as_covariates)
    is_held = held_out_rows(item_ids(rows), source.validation_share)[whole.rows]
    cuts = whole.starts + np.where(is_held, 0, training_lengths(whole.lengths, source.validation_share))
    side = _trimmed(replace(whole, starts=cuts) if held_out else replace(whole, stops=cuts))

    dated = (
        row_periods(rows[FREQUENCY_COLUMN])
        if has_frequencies(rows.schema)
        else np.zeros((len(rows), 4), np.float32)
    )
    begun = (_years_from_the_first(rows) * dated[:, YEAR]).round()[side.rows]
    side = replace(side, firsts=begun + side.starts - side.firsts)
    periods, kinds = np.unique(dated, axis=0, return_inverse=True)
    for kind, of_kind in enumerate(periods):
        if len((part := side.only(kinds.ravel()[side.rows] == kind)).rows):
            yield replace(part, periods=of_kind)


def read_rows(file: StoredFile) -> pa.RecordBatch:
    table = open_parquet(file).read(use_threads=False)
    return pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)


def item_ids(rows: pa.RecordBatch) -> list[str]:
    return list(map(str, rows["item_id"].to_pylist() if "item_id" in rows.schema.names else range(len(rows))))


def held_out_rows(ids: list[str], share: float) -> np.ndarray:
    """Which of a set's items are held out whole: those with the lowest hashes, whatever their order.

    The hash is of the id alone, so a product's daily and weekly sales tend to fall on the same side.
    """
    hashes = {item: hashlib.sha256(item.encode()).digest() for item in ids}
    held = set(sorted(hashes, key=hashes.__getitem__)[: int(len(hashes) * share)])
    return np.array([item in held for item in ids], bool)


def training_lengths(lengths: np.ndarray, share: float) -> np.ndarray:
    """The points of each series that come before its held-out tail."""
    return lengths - np.where(lengths >= SHORTEST_WITH_TAIL, np.ceil(lengths * share).astype(np.int64), 0)


def _all_series(rows: pa.RecordBatch, file: StoredFile, columns: list[str], as_covariates: bool) -> SetPart:
    """Until the items' starts are known, `firsts` is where each series begins in `values`."""
    values, lengths, owners, roles = [], [], [], []
    for column in columns:
        block, of_rows = column_block(rows, column, file.location), unpack(rows, column).rows
        with np.errstate(over="ignore"):
            values.append(block.values.astype(np.float32, copy=False))
        lengths.append(np.diff(block.offsets))
        owners.append(of_rows)
        role = Role[column.upper()] if as_covariates else Role.TARGET
        are_codes = [name.endswith(CATEGORY_SUFFIX) for name in variate_names(rows, column, of_rows)]
        roles.append(np.where(are_codes, Role.CATEGORY if role == Role.KNOWN else -1, role))
    joined, stops = np.concatenate(values), np.cumsum(np.concatenate(lengths))
    joined[np.isinf(joined)] = np.nan
    starts, undated = stops - np.concatenate(lengths), calendar_periods(None)
    part = SetPart(
        file.stem, undated, joined, starts, stops, np.concatenate(owners), starts, np.concatenate(roles)
    )
    return part.only(part.roles >= 0)


def _years_from_the_first(rows: pa.RecordBatch) -> np.ndarray:
    if "start" not in rows.schema.names or not pa.types.is_timestamp(rows["start"].type):
        return np.zeros(len(rows))
    starts = rows["start"].to_numpy(zero_copy_only=False).astype("datetime64[s]")
    return np.nan_to_num((starts - np.fmin.reduce(starts)) / _YEAR)


def _trimmed(part: SetPart) -> SetPart:
    """Without the missing values at each series' ends, and without the series that are then too short."""
    starts, stops = trim(~np.isnan(part.values), part.starts, part.stops)
    return replace(part, starts=starts, stops=stops).only(stops - starts >= SHORTEST_SERIES)


def downsampled_parts(part: SetPart) -> Iterator[SetPart]:
    """The part at each coarser step that leaves a series of it long enough."""
    for step in COARSER_STEPS:
        periods = calendar_periods(step)
        # A week of business days has five steps, so the longest unit that is still whole gives the factor.
        unit = DAY if periods[DAY] >= 1 else WEEK if periods[WEEK] >= 1 else YEAR
        factor = round(float(part.periods[unit] / periods[unit]), 4)
        if factor >= (2 if factor.is_integer() else LEAST_UNEVEN_FACTOR):
            long_enough = part.only(
                (part.lengths >= SHORTEST_AVERAGED * factor) & (part.roles != Role.CATEGORY)
            )
            if len(long_enough.rows):
                yield _average(long_enough, factor, periods)


def _average(part: SetPart, factor: float, periods: np.ndarray) -> SetPart:
    """A factor of 30.44 makes months of 30 or 31 days, so that a year has just twelve.

    A new step is missing unless half of its values are there.
    """
    series = []
    for start, stop in zip(part.starts.tolist(), part.stops.tolist(), strict=True):
        edges = (np.arange(int((stop - start) / factor) + 1) * factor).astype(np.int64)
        values = part.values[start : start + edges[-1]]
        observed = ~np.isnan(values)
        counts = np.add.reduceat(observed, edges[:-1], dtype=np.int32)
        sums = np.add.reduceat(np.where(observed, values, 0), edges[:-1], dtype=np.float64)
        series.append(sums / np.where(2 * counts >= np.diff(edges), counts, np.nan))
    offsets = np.cumsum([0, *map(len, series)])
    values = np.concatenate(series, dtype=np.float32)
    averaged = replace(part, periods=periods, values=values, firsts=part.firsts / factor, averaged=True)
    return replace(averaged, starts=offsets[:-1], stops=offsets[1:])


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
    """List what pretraining never saw of its data sets, for a later stage to learn from.

    Args:
        config: A recipe's `data`. Only sources of kind "sets" are read, and not the sets that they leave out.

    Returns:
        Each item that has a held-out part, once. Its `values` are (variates, time), and training saw none
        of them from step `first_unseen` on.

    Example:
        ```python
        from pretrain.recipe import load_pretrain_recipe

        recipe = load_pretrain_recipe("runs/mine/recipe.yaml")
        unseen = [item.values[:, item.first_unseen :] for item in held_out_items(recipe.data)]
        ```
    """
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
            yield HeldOutItem(file.stem, ids[row], start and pd.Timestamp(start), frequency, values, first)
