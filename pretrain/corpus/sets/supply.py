"""An endless supply of windows from data sets in memory. It has no position, so all lanes share one."""

import zlib
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pretrain.corpus.config import Balance, CorpusConfig, SourceConfig, WindowShape
from pretrain.corpus.formats import Shard
from pretrain.corpus.pool import choose_origins, pad_beyond_ends
from pretrain.corpus.sets.averaging import coarser_parts
from pretrain.corpus.sets.balance import fit_to_context, frequency_class, series_weights
from pretrain.corpus.sets.groups import Companions
from pretrain.corpus.sets.panels import Role, SetPart, read_parts
from pretrain.corpus.shares import naming_damage
from pretrain.corpus.stored import MOST_MISSES, NoWindowsError
from pretrain.corpus.windows import PAST_SHARE, Groups, Windows, can_be_scored, is_informative
from timeloom.errors import TimeloomError

KNOWN_BOOST = 4  # In a shape with covariates, an item that has some is drawn this many times as often.
BORROWED = 0.2  # The chance that another series of the set stands in a covariate's empty place.


class SetSupply:
    """One side of the validation split of `shards`."""

    def __init__(
        self, config: CorpusConfig, source: SourceConfig, shards: list[Shard], held_out: bool
    ) -> None:
        self.source = source
        balance = source.balance or Balance()
        parts = _read(source, shards, held_out)
        weights = series_weights(parts, balance, source.resample) if parts else np.empty(0)
        if not weights.any():
            raise NoWindowsError(f"The source {source.name} has no series to draw. Check its frequencies.")
        self._labels = [(part.name, frequency_class(part)) for part in parts]
        self._periods = np.stack([part.periods for part in parts])
        self._parts = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        shapes = config.shapes_of(source)
        beside = _read(source, shards, held_out, beside=True) if any(s.covariates for s in shapes) else []
        self._lengths = np.concatenate([part.lengths for part in parts + beside])
        self._companions = Companions(parts + beside) if any(s.members > 1 for s in shapes) else None

        # A margin at each end lets a window overhang the first and the last series.
        margin = max(shape.span for shape in config.windows)
        self._starts = margin + np.cumsum(self._lengths) - self._lengths
        self._values = _end_to_end(parts + beside, margin)
        # Of the stored series alone, so that a run may go on with another share of averaged ones.
        stored = sum(int(part.lengths.sum()) for part in parts if not part.averaged)
        self._checksum = zlib.crc32(self._values[margin : margin + stored].data)

        lengths, shortest = self._lengths[: len(weights)], min(shape.context for shape in config.windows)
        self._cumulative = {}
        for shape in config.windows:
            fitted = weights  # Every series has a place in the shortest context.
            if shape.context > shortest:
                fitted = weights * fit_to_context(lengths, shape.context, balance.min_fill)
                fitted = fitted if fitted.any() else weights * lengths
            if shape.covariates and self._companions:
                fitted = fitted * np.where(self._companions.have_known()[: len(weights)], KNOWN_BOOST, 1)
            self._cumulative[shape.context, bool(shape.covariates)] = np.cumsum(fitted)

    def draw(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Windows:
        series, first = self._choose(rng, shape, count)
        return Windows(self._cut(series, first, shape)[0], self._periods[self._parts[series]])

    def draw_groups(self, rng: np.random.Generator, shape: WindowShape, count: int) -> Groups:
        """Series of one set at the same time. A set with too few gives other times of the first series."""
        assert self._companions is not None
        series, first = self._choose(rng, shape, count)
        members = np.full((count, shape.members), -1)
        for row, (one, origin) in enumerate(
            zip(series.tolist(), (first + shape.context).tolist(), strict=True)
        ):
            others, covariates = self._companions.of(rng, one, origin, shape.members - 1)
            targets, spare = [one, *others[: shape.variates - 1]], others[shape.variates - 1 :]
            covariates = (covariates + spare[: rng.binomial(shape.covariates, BORROWED)])[: shape.covariates]
            members[row, : len(targets)] = targets
            members[row, shape.variates : shape.variates + len(covariates)] = covariates
        is_empty = members < 0
        members = np.where(is_empty, series[:, None], members)
        firsts = first[:, None] + self._companions.shifts(series[:, None], members)
        firsts[is_empty] = choose_origins(rng, self._lengths[members[is_empty]], shape) - shape.context
        values = self._cut(members.ravel(), firsts.ravel(), shape)[0].reshape(*members.shape, -1)

        covariates, roles = values[:, shape.variates :], self._companions.roles[members[:, shape.variates :]]
        covariates[is_empty[:, shape.variates :]] = np.nan
        codes = covariates[roles == Role.CATEGORY]  # Each stands for one of its categories.
        covariates[roles == Role.CATEGORY] = np.where(
            np.isnan(codes), np.nan, codes == codes[:, [shape.context - 1]]
        )
        is_past = (roles == Role.PAST) | ((roles == Role.TARGET) & (rng.random(roles.shape) < PAST_SHARE))
        return Groups(values, self._periods[self._parts[series]], is_past)

    def _choose(self, rng: np.random.Generator, shape: WindowShape, count: int) -> np.ndarray:
        """(2, count): series, and the step of each at which a usable window begins."""
        found, misses = [], 0
        while count:
            if misses >= MOST_MISSES:
                raise NoWindowsError(
                    f"The source {self.source.name} has no usable window of context {shape.context}: its "
                    "series are flat or mostly missing. Raise the source's max_missing or max_flat."
                )
            # A few to spare save a second round, and more after misses end a hopeless search sooner.
            usable = self._usable_windows(rng, shape, count + count // 8 + 2 + min(misses, 256))
            found.append(usable[:, :count])
            misses = 0 if usable.size else 2 * misses + count
            count -= found[-1].shape[1]
        return np.concatenate(found, 1)

    def shares(self, shape: WindowShape) -> dict[tuple[str, str], float]:
        """The chance of each set and class of frequency, before any window is passed over."""
        cumulative = self._cumulative[shape.context, bool(shape.covariates)]
        chances = np.bincount(self._parts, np.diff(cumulative, prepend=0) / cumulative[-1])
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

    def _usable_windows(self, rng: np.random.Generator, shape: WindowShape, tries: int) -> np.ndarray:
        cumulative = self._cumulative[shape.context, bool(shape.covariates)]
        chosen = np.searchsorted(cumulative, rng.random(tries) * cumulative[-1], side="right")
        first = choose_origins(rng, self._lengths[chosen], shape) - shape.context
        values, extents = self._cut(chosen, first, shape)
        usable = can_be_scored(values, shape.context) & is_informative(values, extents, self.source)
        return np.stack([chosen, first])[:, usable]

    def _cut(
        self, series: np.ndarray, first: np.ndarray, shape: WindowShape
    ) -> tuple[np.ndarray, np.ndarray]:
        """Windows, NaN beyond their series' ends, and how many points of each lie within."""
        values = sliding_window_view(self._values, shape.span)[self._starts[series] + first]
        return values, pad_beyond_ends(values, first, self._lengths[series])


def _read(source: SourceConfig, shards: list[Shard], held_out: bool, beside: bool = False) -> list[SetPart]:
    parts: list[SetPart] = []
    for shard in shards:
        with naming_damage(shard.file, source.skip_corrupt):
            parts += list(read_parts(shard.file, source, held_out, beside))
    return parts + [coarser for part in parts if source.resample for coarser in coarser_parts(part)]


def _end_to_end(parts: list[SetPart], margin: int) -> np.ndarray:
    series = (
        part.values[start:stop]
        for part in parts
        for start, stop in zip(part.starts.tolist(), part.stops.tolist(), strict=True)
    )
    return np.concatenate([np.zeros(margin, np.float32), *series, np.zeros(margin, np.float32)])
