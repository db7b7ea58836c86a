"""Series travel in blocks, end to end in one array, so that no step loops over them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from datasets.iterable_dataset import ExamplesIterable, IterableDataset

# A tail of a shorter series would be too short to validate on, so these are held out whole.
SHORTEST_WITH_TAIL = 1000


@dataclass
class Block:
    """Series `first_row + i` of a file is `values[offsets[i]:offsets[i + 1]]`.

    The first and last offsets lie outside `values` where those series go on in another block.
    `periods` (series, 4) are those of `calendar_periods`, if the file tells a frequency.
    """

    values: np.ndarray
    offsets: np.ndarray
    first_row: int = 0
    periods: np.ndarray | None = None

    @classmethod
    def of(cls, series: Sequence[np.ndarray], first_row: int, periods: np.ndarray | None = None) -> "Block":
        values = np.concatenate([np.empty(0, np.float32), *series])
        return cls(values, np.cumsum([0, *map(len, series)]), first_row, periods)

    def holding(self, values: np.ndarray, start: int) -> "Block":
        """The block of those of these series that `values`, which begin at `start`, reach into."""
        first = int(np.searchsorted(self.offsets, start, side="right")) - 1
        last = int(np.searchsorted(self.offsets, start + len(values)))
        periods = None if self.periods is None else self.periods[first:last]
        return Block(values, self.offsets[first : last + 1] - start, self.first_row + first, periods)

    def slice(self, start: int, stop: int) -> "Block":
        return self.holding(self.values[start:stop], start)

    def split(self, most_points: int) -> Iterator["Block"]:
        for start in range(0, len(self.values), most_points):
            yield self.slice(start, start + most_points)


@dataclass
class Stretches:
    """The parts of a block's series that a lane may use, end to end, and their series' whole lengths."""

    values: np.ndarray
    lengths: np.ndarray
    series_lengths: np.ndarray
    periods: np.ndarray


def as_dataset(generate: Callable[[], Iterator[dict[str, Any]]]) -> IterableDataset:
    """Like `IterableDataset.from_generator`, which would pickle the whole list of files to name a cache."""
    return IterableDataset(ExamplesIterable(lambda: enumerate(generate()), {}))


def select(block: Block, validation_share: float, held_out: bool, hand: int, hands: int) -> Stretches:
    """One side of the validation split, and of that one of `hands` disjoint shares, without NaN padding."""
    with np.errstate(over="ignore"):
        values = block.values.astype(np.float32, copy=False)
    boundaries = _validation_boundaries(block, validation_share)
    starts, stops = (boundaries, block.offsets[1:]) if held_out else (block.offsets[:-1], boundaries)
    starts, stops = starts.clip(0, len(values)), stops.clip(0, len(values))
    if not (finite := np.isfinite(values)).all():
        values = np.where(finite, values, np.float32("nan"))
        starts, stops = trim(finite, starts, stops)
    if hands > 1:
        starts, stops = _deal(starts, stops, hand, hands)
    kept = stops - starts > 2
    starts, stops = starts[kept], stops[kept]
    if (stops - starts).sum() < len(values):
        edges = np.concatenate([[0], np.column_stack([starts, stops]).ravel(), [len(values)]])
        values = values[np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges))]
    periods = np.zeros((len(starts), 4), np.float32) if block.periods is None else block.periods[kept]
    return Stretches(values, stops - starts, np.diff(block.offsets)[kept], periods)


def _validation_boundaries(block: Block, share: float) -> np.ndarray:
    """Where each series' held-out part begins."""
    lengths = np.diff(block.offsets)
    rows = block.first_row + np.arange(len(lengths))
    its_turn = np.floor((rows + 1) * share) > np.floor(rows * share)
    held = np.where(lengths >= SHORTEST_WITH_TAIL, (lengths * share).astype(np.int64), lengths * its_turn)
    return block.offsets[1:] - held


def trim(finite: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move each start and stop inwards to an observed value. They cross where there is none."""
    edges = np.flatnonzero(np.diff(finite, prepend=False, append=False))
    run_starts, run_stops = np.append(edges[::2], len(finite)), np.append(0, edges[1::2])
    first_run = np.searchsorted(run_stops[1:], starts, side="right")
    last_run = np.searchsorted(run_starts[:-1], stops)
    return np.maximum(starts, run_starts[first_run]), np.minimum(stops, run_stops[last_run])


def _deal(starts: np.ndarray, stops: np.ndarray, hand: int, hands: int) -> tuple[np.ndarray, np.ndarray]:
    """Deal series out like cards, longest first, or cut them in time if there are too few to go round."""
    lengths = (stops - starts).clip(0)
    if np.count_nonzero(lengths) < hands:
        return starts + lengths * hand // hands, starts + lengths * (hand + 1) // hands
    mine = np.zeros(len(lengths), bool)
    mine[np.argsort(-lengths, kind="stable")[hand::hands]] = True
    return starts, np.where(mine, stops, starts)
