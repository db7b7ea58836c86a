"""One lane's endless supply of windows from stored series. Its state is a few numbers, never the data."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from pretrain.corpus.config import WindowShape
from pretrain.corpus.pool import Pool
from pretrain.corpus.shares import Position, Share
from pretrain.corpus.windows import Groups, Windows, can_be_scored, is_informative
from timeloom.errors import TimeloomError

MOST_BLOCK_POINTS = 2**20
# A pool is taken to hold no usable window after this many misses in a row.
MOST_MISSES = 4096


class NoWindowsError(TimeloomError):
    """A whole pass over a lane's share gave no usable window."""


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


class StoredSupply:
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
            # A few to spare save a second round, and more after misses end a hopeless search sooner.
            windows, extents = current.pool.draw(rng, shape, count + count // 8 + 2 + min(misses, 256))
            usable = can_be_scored(windows.values, shape.context) & is_informative(
                windows.values, extents, self.share.source
            )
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
        return Groups.of_strangers(rng, self.draw(rng, shape, count * shape.drawn), shape)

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
        if filled.pool.checksum != state["checksum"]:
            raise TimeloomError(
                f"The values in the source {self.share.source.name} changed since the run was saved. "
                "Restore its files, or start anew in another output folder."
            )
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
