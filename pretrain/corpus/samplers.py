"""One lane's endless windows, from streamed files through a shuffle buffer, or from synthetic series.

A sampler's state is a few numbers, never the data.
"""

import threading
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pretrain import synthetic
from pretrain.corpus.blocks import Stretches, as_dataset
from pretrain.corpus.config import SourceConfig, WindowShape
from pretrain.corpus.shares import Position, Share
from pretrain.corpus.windows import Groups, Windows, choose_origins, is_usable, pad_beyond_ends
from timeloom.errors import TimeloomError

# Resampling may not leave a series with fewer points than this, or than the context if that is shorter.
SHORTEST_RESAMPLED = 128
MOST_BLOCK_POINTS = 2**20
# A pool is taken to hold no usable window after this many misses in a row.
MOST_MISSES = 4096
SYNTHETIC_BLOCK_POINTS = 2**19


class Pool:
    """The shuffle buffer: holds up to `capacity` points, and cuts random windows of up to `longest_span`."""

    def __init__(self, source: SourceConfig, capacity: int, longest_span: int) -> None:
        self.source = source
        # A margin at each end lets a window overhang the first and the last series.
        self.margin = longest_span * (max(source.resample_factors) if source.resample else 1)
        self.values = np.zeros(capacity + 2 * self.margin, np.float32)
        self.points = 0
        self.checksum = 0
        self._lengths = [np.empty(0, np.int64)]
        self._weights = [np.empty(0)]
        self._periods = [np.empty((0, 4), np.float32)]

    def add(self, stretches: Stretches) -> None:
        start = self.margin + self.points
        self.values[start : start + len(stretches.values)] = stretches.values
        self.points += len(stretches.values)
        self.checksum = zlib.crc32(self.values[start : self.margin + self.points].data, self.checksum)
        # A series counts by its points, so short ones do not swamp; beyond `long_series`, by their root.
        damping = np.sqrt(np.minimum(self.source.long_series / stretches.series_lengths, 1))
        self._lengths.append(stretches.lengths)
        self._weights.append(stretches.lengths * damping)
        self._periods.append(stretches.periods)

    def seal(self) -> None:
        """End the filling. `worth` is how many points to draw before moving on to the next pool."""
        self.lengths = np.concatenate(self._lengths)
        self.starts = self.margin + np.cumsum(self.lengths) - self.lengths
        self.cumulative_weights = np.cumsum(np.concatenate(self._weights))
        self.worth = float(self.cumulative_weights[-1]) if self.points else 0.0
        self.periods = np.concatenate(self._periods)
        del self._lengths, self._weights, self._periods

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> tuple[Windows, np.ndarray]:
        """Windows, NaN beyond their series' ends, and how many points of each lie within."""
        chosen = np.searchsorted(self.cumulative_weights, rng.random(count) * self.worth)
        factors = self._choose_factors(rng, self.lengths[chosen], shape)
        lengths, spare = np.divmod(self.lengths[chosen], factors)
        first = choose_origins(rng, lengths, shape) - shape.context
        starts = self.starts[chosen] + rng.integers(spare + 1) + first * factors
        averaged = (rng.random(count) < 0.5) & (factors > 1)

        windows = np.empty((count, shape.span), np.float32)
        for factor, average in set(zip(factors.tolist(), averaged.tolist(), strict=True)):
            rows = (factors == factor) & (averaged == average)
            views = sliding_window_view(self.values, shape.span * factor)
            if average:
                groups = views[starts[rows]].reshape(-1, shape.span, factor)
                windows[rows] = np.einsum("wtf->wt", groups / np.float32(factor))
            else:
                windows[rows] = views[:, ::factor][starts[rows]]
        extents = pad_beyond_ends(windows, first, lengths)
        return Windows(windows, self.periods[chosen] / factors[:, None].astype(np.float32)), extents

    def _choose_factors(
        self, rng: np.random.Generator, lengths: np.ndarray, shape: WindowShape
    ) -> np.ndarray:
        factors = rng.choice(self.source.resample_factors, len(lengths))
        long_enough = lengths // factors >= min(shape.context + 1, SHORTEST_RESAMPLED)
        return np.where(long_enough & (rng.random(len(lengths)) < self.source.resample), factors, 1)


class NoWindowsError(TimeloomError):
    """A whole pass over a lane's share gave no usable window."""


def candidates_for(count: int, misses: int) -> int:
    """A few to spare save a second round, and more after misses end a hopeless search sooner."""
    return count + count // 8 + 2 + min(misses, 256)


def require_same_values(source: SourceConfig, saved_checksum: int, checksum: int) -> None:
    if checksum != saved_checksum:
        raise TimeloomError(
            f"The values in the source {source.name} changed since the run was saved. "
            "Restore its files, or start anew in another output folder."
        )


@dataclass
class _Filled:
    """A pool, and the stretch of the stream that filled it. `rest` goes on from `stop`."""

    pool: Pool
    start: Position
    stop: Position
    rest: Iterator[dict[str, Any]] | None

    @property
    def holds_whole_share(self) -> bool:
        return self.rest is None


class StreamingSampler:
    """Windows from a pool, while a thread fills the next. A share that fits in one pool is read only once."""

    def __init__(
        self, share: Share, seed: tuple[int, ...], pool_points: int, longest_span: int, prefetch: bool
    ) -> None:
        self.share = share
        self.seed = seed
        self.pool_points = pool_points
        self.longest_span = longest_span
        self.prefetch = prefetch
        self.drawn = 0
        self._current: _Filled | None = None
        self._next: Future[_Filled] | None = None

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Windows:
        current = self._current or self._use(self._fill(Position()))
        found, misses, last_fruitful_pass = [], 0, current.stop.passes
        while count:
            barren = not current.pool.points or misses >= MOST_MISSES
            if barren or (self.drawn >= current.pool.worth and not current.holds_whole_share):
                if current.holds_whole_share or current.start.passes > last_fruitful_pass + 1:
                    raise NoWindowsError(
                        f"The source {self.share.source.name} has no usable window of context "
                        f"{shape.context} in a lane's share: its series are too few, too short, flat or "
                        "mostly missing. Lower data.lanes, or raise the source's max_missing or max_flat."
                    )
                following = self._next.result() if self._next else self._fill(current.stop)
                current, misses = self._use(following), 0
                continue
            windows, extents = current.pool.draw(rng, shape, candidates_for(count, misses))
            usable = is_usable(windows.values, extents, shape.context, self.share.source)
            kept = np.flatnonzero(usable)[:count]
            found.append(windows.take(kept))
            # Rejected windows count too, or a pool's few good series would stand in for all its bad ones.
            self.drawn += int(extents[: kept[-1] + 1 if len(kept) == count else None].sum())
            count -= len(kept)
            misses += len(extents)
            if len(kept):
                misses, last_fruitful_pass = 0, current.stop.passes
        return Windows.join(found)

    def draw_groups(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Groups:
        return Groups.of_unrelated(rng, self.draw(rng, shape, count * shape.drawn), shape)

    def state_dict(self) -> dict[str, Any]:
        if self._current is None:
            return {}
        start, checksum = list(astuple(self._current.start)), self._current.pool.checksum
        return {"start": start, "checksum": checksum, "drawn": self.drawn}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._current = self._next = None
        if not state:
            return
        filled = self._fill(Position(*state["start"]))
        require_same_values(self.share.source, state["checksum"], filled.pool.checksum)
        self._use(filled)
        self.drawn = state["drawn"]

    def close(self) -> None:
        """Stop reading ahead."""
        self.prefetch, self._next = False, None

    def _use(self, filled: _Filled) -> _Filled:
        self._current, self._next, self.drawn = filled, None, 0
        if self.prefetch and not filled.holds_whole_share:
            self._next = Future()
            threading.Thread(target=self._fill_ahead, args=(self._next, filled.stop, filled.rest)).start()
        return filled

    def _fill_ahead(self, result: Future[_Filled], start: Position, rest: Iterator[dict[str, Any]]) -> None:
        def is_wanted() -> bool:
            return self._next is result and threading.main_thread().is_alive()

        try:
            result.set_result(self._fill(start, rest, is_wanted))
        except BaseException as error:  # Raised in the training thread, at the step that needs this pool.
            result.set_exception(error)

    def _fill(
        self,
        start: Position,
        blocks: Iterator[dict[str, Any]] | None = None,
        is_wanted: Callable[[], bool] = lambda: True,
    ) -> _Filled:
        """A pool depends on `start` alone. `blocks`, if given, is the stream already open there."""
        pool = Pool(self.share.source, self.pool_points, self.longest_span)
        block_points = min(self.pool_points // 4, MOST_BLOCK_POINTS)
        position = start
        while pool.points + block_points <= self.pool_points and is_wanted():
            blocks = blocks or iter(self.share.dataset(self.seed, position, block_points))
            if example := next(blocks, None):
                pool.add(example["stretches"])
                position = example["after"]
            elif start == Position():
                blocks = None
                break
            elif position.passes > start.passes:
                break
            else:
                position, blocks = Position(position.passes + 1), None
        pool.seal()
        return _Filled(pool, start, position, blocks)


class SyntheticSampler:
    """A stream for each span of window. Its state is how many windows each has given."""

    def __init__(self, seed: tuple[int, ...], edition: int, prefetch: bool) -> None:
        self.seed = seed
        self.edition = edition
        self.taken: dict[str, int] = {}
        self._worker = ThreadPoolExecutor(1) if prefetch else None
        self._streams: dict[str, _SyntheticStream] = {}

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Windows:
        return self._take(shape.span, 1, count)

    def draw_groups(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Groups:
        return Groups.of_unrelated(rng, self._take(shape.span, shape.drawn, count * shape.drawn), shape)

    def _take(self, span: int, together: int, count: int) -> Windows:
        key = str(span) if together == 1 else f"{span} by {together}"
        if key not in self._streams:
            self._streams[key] = _SyntheticStream(
                self.seed, self.edition, span, together, self.taken.setdefault(key, 0)
            )
        windows = self._streams[key].take(count, self._worker)
        self.taken[key] += count
        return windows

    def state_dict(self) -> dict[str, Any]:
        return dict(self.taken)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.taken, self._streams = dict(state), {}

    def close(self) -> None:
        if self._worker:
            self._worker.shutdown()
        self._worker = None


class _SyntheticStream:
    """Windows of one span, made in blocks. A block's seed is its number, so any can be made directly."""

    def __init__(self, seed: tuple[int, ...], edition: int, span: int, together: int, skip: int) -> None:
        self.edition, self.together = edition, together
        self.rows = max(SYNTHETIC_BLOCK_POINTS // (span * together), 1) * together
        self.left = Windows.undated(np.empty((0, span), np.float32))
        self.blocks = iter(as_dataset(lambda: self._generate(seed, span, skip)))
        self.coming: Future[dict[str, Any]] | None = None

    def take(self, count: int, worker: ThreadPoolExecutor | None) -> Windows:
        while len(self.left.values) < count:
            block = self.coming.result() if self.coming else next(self.blocks)
            self.left, self.coming = Windows.join([self.left, block["windows"]]), None
        windows, self.left = self.left.take(slice(count)), self.left.take(slice(count, None))
        if worker and not self.coming and len(self.left.values) < max(self.rows // 2, count):
            self.coming = worker.submit(next, self.blocks)
        return windows

    def _generate(self, seed: tuple[int, ...], span: int, skip: int) -> Iterator[dict[str, Any]]:
        block, row = divmod(skip, self.rows)
        while True:
            rng = np.random.default_rng([*seed, span, block, *[self.together] * (self.together > 1)])
            if self.edition == 1:
                windows = Windows.undated(synthetic.generate(rng, self.rows, span))
            else:
                windows = Windows(
                    *synthetic.generate_with_periods(rng, self.rows, span, self.edition, self.together)
                )
            yield {"windows": windows.take(slice(row, None))}
            block, row = block + 1, 0
