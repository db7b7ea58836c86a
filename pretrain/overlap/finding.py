"""Index the scored data, stream the corpus past it, and keep the stretches that are copies."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pretrain.overlap.inputs import Data, NamedSeries, corpus_series, scored_series
from pretrain.overlap.matches import Match, grow
from pretrain.overlap.seeds import CHANGES, SeedIndex, Seeds
from timeloom.errors import TimeloomError, quoted
from timeloom.evaluation.scores import align_columns

logger = logging.getLogger(__name__)

COLUMNS = (
    *("corpus_file", "corpus_series", "corpus_start", "scored_file", "scored_series", "scored_start"),
    *("steps", "points", "share", "scale", "offset", "bits"),
)
_BATCH_POINTS = 2**20
_PLAIN_SEEDS = 6  # An alignment is followed up if it has this many seeds, or a varied one.


def find_overlap(
    corpus: Data | Sequence[Data], scored: Data | Sequence[Data], *, data: str | Path | None = None
) -> pd.DataFrame:
    """Find each corpus series that shares a stretch with a scored one, at any scale, offset or sign.

    Args:
        corpus: Files, folders, pretraining recipes, or mappings from a name to (variates, time) values.
        scored: Files, folders, YAML suites, or such mappings. They are held in memory.
        data: The folder that a YAML suite's paths start from.

    Returns:
        A row for each pair of series, with the columns that docs/overlap.md lists.

    Example:
        >>> walk = np.random.default_rng(0).normal(size=300).cumsum()
        >>> len(find_overlap({"in thousands": walk[100:] / 1000}, {"scored": walk}))
        1
    """
    targets = list(scored_series(scored, Path(data) if data else None))
    if not targets:
        raise TimeloomError("The scored data holds no series. Check its path.")
    index = SeedIndex([each.values for each in targets])
    rows: list[Any] = []
    count = points = 0
    with tqdm(desc="corpus", unit="points", unit_scale=True, delay=2, leave=False, disable=None) as bar:
        for batch in _batches(corpus_series(corpus)):
            rows += _copies(batch, targets, index)
            size = sum(int(np.isfinite(each.values).sum()) for each in batch)
            count, points = count + len(batch), points + size
            bar.update(size)
    if not count:
        raise TimeloomError(
            "The corpus holds no stored series. Check its path. Synthetic ones are not checked."
        )
    logger.info(f"Compared {count:,} series of {points:,} points with {len(targets):,} scored series.")
    return pd.DataFrame(rows, columns=COLUMNS)


def summary_table(pairs: pd.DataFrame) -> str:
    """A line for each pair of files."""
    if pairs.empty:
        return "No series of the corpus repeats a stretch of the scored data."
    rows = [["corpus file", "its series", "scored file", "its series", "longest", "for example"]]
    for (corpus_file, scored_file), group in pairs.groupby(["corpus_file", "scored_file"], sort=False):
        longest = group.loc[group["points"].idxmax()]
        corpus, scored = (f"{group[column].nunique():,}" for column in ("corpus_series", "scored_series"))
        example = f"{quoted(longest['corpus_series'])} = {quoted(longest['scored_series'])}"
        rows.append([corpus_file, corpus, scored_file, scored, f"{longest['points']:,}", example])
    return align_columns(rows)


def _batches(series: Iterable[NamedSeries]) -> Iterator[list[NamedSeries]]:
    batch, points = [], 0
    for each in series:
        batch.append(each)
        if (points := points + len(each.values)) >= _BATCH_POINTS:
            yield batch
            batch, points = [], 0
    if batch:
        yield batch


def _copies(
    batch: Sequence[NamedSeries], targets: Sequence[NamedSeries], index: SeedIndex
) -> Iterator[tuple[Any, ...]]:
    seeds = Seeds.of([each.values for each in batch])
    theirs, ours = index.look_up(seeds)
    starts, stops = index.seeds.steps[ours], index.seeds.steps[ours + CHANGES - 1] + 1
    # An alignment is a corpus series, a scored series, and how far the first lies after the second.
    alignments = np.column_stack(
        [seeds.series[theirs], index.seeds.series[ours], seeds.steps[theirs] - starts]
    )
    order = np.lexsort((starts, *alignments.T[::-1]))
    edges = np.flatnonzero(np.diff(alignments[order], axis=0, prepend=-1, append=-1).any(axis=1))
    weights = np.where(index.seeds.are_varied(ours[order]), _PLAIN_SEEDS, 1)
    promising = np.diff(np.append(0, weights.cumsum())[edges]) >= _PLAIN_SEEDS
    found: dict[tuple[int, int], list[tuple[Match, int]]] = {}
    for first, last in zip(edges[:-1][promising], edges[1:][promising], strict=True):
        group = order[first:last]
        copy, target, lag = alignments[group[0]].tolist()
        for match in _matches(batch[copy].values, targets[target].values, lag, starts[group], stops[group]):
            found.setdefault((copy, target), []).append((match, lag))
    for (copy, target), matches in found.items():
        yield _row(batch[copy], targets[target], matches)


def _matches(
    copy: np.ndarray, scored: np.ndarray, lag: int, starts: np.ndarray, stops: np.ndarray
) -> Iterator[Match]:
    """The copies along one alignment, in the scored series' steps. `starts` and `stops` are its seeds'."""
    low, high = max(0, -lag), min(len(scored), len(copy) - lag)
    copy, scored = copy[low + lag : high + lag], scored[low:high]
    seed = 0
    while seed < len(starts):
        match = grow(copy, scored, max(starts[seed] - 1 - low, 0), stops[seed] - low)
        match = match._replace(start=match.start + low, stop=match.stop + low)
        if match.is_copy:
            yield match
        seed = max(seed + 1, int(np.searchsorted(stops, match.stop + CHANGES // 2)))


def _row(copy: NamedSeries, target: NamedSeries, matches: Sequence[tuple[Match, int]]) -> tuple[Any, ...]:
    """The strongest match, and the share of the scored series' values that lie in any."""
    shared = np.zeros(len(target.values), bool)
    for match, _ in matches:
        shared[match.start : match.stop] = True
    share = shared[np.isfinite(target.values)].mean()
    best, lag = max(matches, key=lambda pair: pair[0].bits)
    places = (copy.file, copy.name, copy.first_step + best.start + lag, target.file, target.name, best.start)
    return (*places, best.stop - best.start, best.points, share, best.scale, best.offset, round(best.bits))
