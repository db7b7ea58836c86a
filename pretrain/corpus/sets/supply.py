"""An endless supply of windows from data sets in memory. It has no position, so all lanes share one."""

import zlib
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pretrain.corpus.config import Balance, CorpusConfig, SourceConfig, WindowShape
from pretrain.corpus.formats import Shard
from pretrain.corpus.pool import choose_origins, pad_beyond_ends
from pretrain.corpus.sets.averaging import coarser_panels
from pretrain.corpus.sets.balance import fit_to_context, frequency_class, series_weights
from pretrain.corpus.sets.panels import Panel, read_panels
from pretrain.corpus.shares import naming_damage
from pretrain.corpus.stored import MOST_MISSES, NoWindowsError
from pretrain.corpus.windows import Windows, can_be_scored, is_informative
from timeloom.errors import TimeloomError


class SetSupply:
    """One side of the validation split of `shards`."""

    def __init__(
        self, config: CorpusConfig, source: SourceConfig, shards: list[Shard], held_out: bool
    ) -> None:
        self.source = source
        balance = source.balance or Balance()
        panels = _read(source, shards, held_out)
        weights = series_weights(panels, balance, source.resample) if panels else np.empty(0)
        if not weights.any():
            raise NoWindowsError(f"The source {source.name} has no series to draw. Check its frequencies.")
        self._labels = [(panel.name, frequency_class(panel)) for panel in panels]
        self._periods = np.stack([panel.periods for panel in panels])
        self._panels = np.repeat(np.arange(len(panels)), [len(panel.rows) for panel in panels])
        self._lengths = np.concatenate([panel.lengths for panel in panels])

        # A margin at each end lets a window overhang the first and the last series.
        margin = max(shape.span for shape in config.windows)
        self._starts = margin + np.cumsum(self._lengths) - self._lengths
        self._values = _end_to_end(panels, margin)
        # Of the stored series alone, so that a run may go on with another share of averaged ones.
        stored = sum(int(panel.lengths.sum()) for panel in panels if not panel.averaged)
        self._checksum = zlib.crc32(self._values[margin : margin + stored].data)

        shortest, *longer = sorted({shape.context for shape in config.windows})
        self._cumulative = {shortest: np.cumsum(weights)}  # Every series has a place in the shortest.
        for context in longer:
            fitted = weights * fit_to_context(self._lengths, context, balance.min_fill)
            self._cumulative[context] = np.cumsum(fitted if fitted.any() else weights * self._lengths)

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Windows:
        found, misses = [], 0
        while count:
            if misses >= MOST_MISSES:
                raise NoWindowsError(
                    f"The source {self.source.name} has no usable window of context {shape.context}: its "
                    "series are flat or mostly missing. Raise the source's max_missing or max_flat."
                )
            # A few to spare save a second round, and more after misses end a hopeless search sooner.
            windows = self._usable_windows(rng, shape, count + count // 8 + 2 + min(misses, 256))
            found.append(windows.take(slice(count)))
            misses = 0 if len(windows.values) else 2 * misses + count
            count -= len(found[-1].values)
        return Windows.join(found)

    def shares(self, shape: WindowShape) -> dict[tuple[str, str], float]:
        """The chance of each set and class of frequency, before any window is passed over."""
        cumulative = self._cumulative[shape.context]
        chances = np.bincount(self._panels, np.diff(cumulative, prepend=0) / cumulative[-1])
        shares: dict[tuple[str, str], float] = defaultdict(float)
        for label, chance in zip(self._labels, chances.tolist(), strict=True):
            shares[label] += chance
        return shares

    def state_dict(self) -> dict[str, Any]:
        return {"checksum": self._checksum}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["checksum"] != self._checksum:
            raise TimeloomError(
                f"The values in the source {self.source.name} changed since the run was saved. "
                "Restore its files, or start anew in another output folder."
            )

    def close(self) -> None:
        """Nothing reads ahead."""

    def _usable_windows(self, rng: np.random.Generator, shape: WindowShape, tries: int) -> Windows:
        cumulative = self._cumulative[shape.context]
        chosen = np.searchsorted(cumulative, rng.random(tries) * cumulative[-1], side="right")
        lengths = self._lengths[chosen]
        first = choose_origins(rng, lengths, shape) - shape.context
        values = sliding_window_view(self._values, shape.span)[self._starts[chosen] + first]
        extents = pad_beyond_ends(values, first, lengths)
        usable = can_be_scored(values, shape.context) & is_informative(values, extents, self.source)
        return Windows(values, self._periods[self._panels[chosen]]).take(usable)


def _read(source: SourceConfig, shards: list[Shard], held_out: bool) -> list[Panel]:
    panels: list[Panel] = []
    for shard in shards:
        with naming_damage(shard.file, source.skip_corrupt):
            panels += list(read_panels(shard.file, source, held_out))
    return panels + [coarser for panel in panels if source.resample for coarser in coarser_panels(panel)]


def _end_to_end(panels: list[Panel], margin: int) -> np.ndarray:
    series = (
        panel.values[start:stop]
        for panel in panels
        for start, stop in zip(panel.starts.tolist(), panel.stops.tolist(), strict=True)
    )
    return np.concatenate([np.zeros(margin, np.float32), *series, np.zeros(margin, np.float32)])
