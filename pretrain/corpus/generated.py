"""One lane's endless supply of synthetic windows, each used once."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from pretrain import synthetic
from pretrain.corpus.blocks import as_dataset
from pretrain.corpus.config import WindowShape
from pretrain.corpus.windows import Groups, Windows

BLOCK_POINTS = 2**19


class SyntheticSupply:
    """A stream for each span of window. Its state is how many windows each has given."""

    def __init__(self, seed: tuple[int, ...], edition: int, prefetch: bool) -> None:
        self.seed = seed
        self.edition = edition
        self.taken: dict[str, int] = {}
        self._worker = ThreadPoolExecutor(1) if prefetch else None
        self._streams: dict[str, _Stream] = {}

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Windows:
        return self._take(shape.span, 1, count)

    def draw_groups(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Groups:
        return Groups.of_strangers(rng, self._take(shape.span, shape.drawn, count * shape.drawn), shape)

    def _take(self, span: int, together: int, count: int) -> Windows:
        key = str(span) if together == 1 else f"{span} by {together}"
        if key not in self._streams:
            self._streams[key] = _Stream(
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


class _Stream:
    """Windows of one span, made in blocks. A block's seed is its number, so any can be made directly."""

    def __init__(self, seed: tuple[int, ...], edition: int, span: int, together: int, skip: int) -> None:
        self.edition, self.together = edition, together
        self.rows = max(BLOCK_POINTS // (span * together), 1) * together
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
