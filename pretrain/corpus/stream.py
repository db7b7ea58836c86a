"""Batches for training and for validation."""

import logging
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pretrain.corpus.config import CorpusConfig, SourceConfig, WindowShape
from pretrain.corpus.formats import Shard
from pretrain.corpus.lane import Lane, Sampler
from pretrain.corpus.samplers import NoWindowsError, StreamingSampler, SyntheticSampler
from pretrain.corpus.sets.sampler import SetSampler
from pretrain.corpus.shares import choose_part_bytes, deal_shares
from pretrain.corpus.sources import USER_FILE, SourceFiles, survey_sources
from pretrain.corpus.windows import Windows
from pretrain.corpus.workers import LaneWorkers
from timeloom.errors import TimeloomError, warn
from timeloom.migrations import check_version
from timeloom.series.options import counted

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
VALIDATION_POOL_POINTS = 2**21
# Each use of randomness has its own first seed word, so that no two share a generator.
TRAINING_DATA, TRAINING_DRAWS, VALIDATION_DATA, VALIDATION_DRAWS = range(4)


class CorpusStream:
    """One rank's rows of an endless run of global batches, which depend on `config` and `seed` alone.

    A batch is `past_values` (batch, variates, context) and `future_values`, NaN where missing. A shape with
    covariates adds `covariates` (batch, covariates, context + horizon), with a NaN future unless known.
    `periods` adds (batch, 4): each window's steps in an hour, a day, a week and a year, or zeros.
    `survey` is what `survey_sources` gave, if it has been called already.
    """

    def __init__(
        self,
        config: CorpusConfig,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        *,
        periods: bool = False,
        survey: list[SourceFiles] | None = None,
    ) -> None:
        config.check_processes(world_size)
        self.config = config
        self.seed = seed
        self.rank = rank
        self.world_size = world_size
        self.periods = periods
        self.step = 0
        self.survey = list(survey or survey_sources(config))
        self.files = [_versions(found.training) for found in self.survey]
        self.part_bytes = [
            choose_part_bytes(config, any(shard.file.is_remote for shard in found.training))
            for found in self.survey
        ]

        # Ranks whose rows meet within a lane both run it, and each keeps its own rows.
        overlapping = [
            lane for lane in range(config.lanes) if any(self._overlaps(lane, s) for s in config.windows)
        ]
        self.lanes = {lane: Lane([], (TRAINING_DRAWS, seed, lane)) for lane in overlapping}
        for index, source in enumerate(config.sources):
            if rank == 0 and (shards := self.survey[index].training):
                megabytes = sum(shard.file.size for shard in shards) / 1e6
                logger.info("%s: %s MB in %s", source.name, f"{megabytes:,.1f}", counted(len(shards), "file"))
            for lane, sampler in self._open_samplers(index).items():
                self.lanes[lane].samplers.append((source, sampler))
        has_workers = config.workers and sys.platform == "linux"  # Elsewhere forking is unsafe or missing.
        self._workers = LaneWorkers(self.lanes, self._draw, config.workers) if has_workers else None

    def __iter__(self) -> "CorpusStream":
        return self

    def __next__(self) -> dict[str, Tensor]:
        step = self.step
        parts = self._workers.take(step) if self._workers else [self._draw(lane, step) for lane in self.lanes]
        self.step += 1
        return _to_batch(Windows.join(parts), self._shape_at(step), self.periods)

    def state_dict(self) -> dict[str, Any]:
        lanes = {
            f"lane {index}": self._workers.states[index] if self._workers else lane.state_dict()
            for index, lane in self.lanes.items()
        }
        common = {"format_version": FORMAT_VERSION, "step": self.step, "lanes": self.config.lanes}
        return {**common, "files": self.files, "part_bytes": self.part_bytes, **lanes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the union of all ranks' states, reading only the pools that were in use."""
        check_version(state["format_version"], "The run's place in the corpus", FORMAT_VERSION)
        if (state["lanes"], len(state["files"])) != (self.config.lanes, len(self.files)):
            raise TimeloomError(
                f"The run was saved with {state['lanes']} lanes and {len(state['files'])} sources. "
                "Keep these, or start anew in another output folder."
            )
        part_bytes = state.get("part_bytes") or [choose_part_bytes(self.config, False)] * len(self.files)
        for index, files in enumerate(state["files"]):
            self._read_as_saved(index, files, part_bytes[index])
        self.step = state["step"]
        if self._workers:
            self._workers.close()
            self._workers.states = {index: state[f"lane {index}"] for index in self.lanes}
            return
        for index, lane in self.lanes.items():
            lane.load_state_dict(state[f"lane {index}"])

    def close(self) -> None:
        if self._workers:
            self._workers.close()
        for lane in self.lanes.values():
            for _, sampler in lane.samplers:
                sampler.close()

    def _shape_at(self, step: int) -> WindowShape:
        return self.config.windows[step % len(self.config.windows)]

    def _draw(self, lane: int, step: int) -> Windows:
        """This rank's rows of a lane's part of a batch."""
        shape = self._shape_at(step)
        rows, mine = _rows(shape, lane, self.config.lanes), _rows(shape, self.rank, self.world_size)
        windows = self.lanes[lane].draw(step, shape, len(rows))
        return windows.take(slice(max(mine.start - rows.start, 0), max(mine.stop - rows.start, 0)))

    def _overlaps(self, lane: int, shape: WindowShape) -> bool:
        rows, mine = _rows(shape, lane, self.config.lanes), _rows(shape, self.rank, self.world_size)
        return rows.start < mine.stop and mine.start < rows.stop

    def _open_samplers(self, index: int) -> dict[int, Sampler]:
        """A sampler of one source for each of this rank's lanes."""
        config, source, shards = self.config, self.config.sources[index], self.survey[index].training
        seeds = {lane: (TRAINING_DATA, self.seed, lane, index) for lane in self.lanes}
        if source.kind == "synthetic":
            edition = source.edition or 1
            return {lane: SyntheticSampler(seed, edition, prefetch=True) for lane, seed in seeds.items()}
        if source.kind == "sets":
            return dict.fromkeys(seeds, SetSampler(config, source, shards, held_out=False))
        shares = deal_shares(source, shards, config.lanes, held_out=False, part_bytes=self.part_bytes[index])
        span = max(shape.span for shape in config.windows)
        return {
            lane: StreamingSampler(shares[lane], seed, config.pool_points, span, prefetch=True)
            for lane, seed in seeds.items()
        }

    def _read_as_saved(self, index: int, files: dict[str, str], part_bytes: int) -> None:
        """A position counts parts, so a run keeps the files and the size of part that it began with."""
        source, found = self.config.sources[index], self.survey[index]
        # A file with an unusual name may have been passed over when the run began.
        shards = [
            shard
            for shard in found.training
            if source.kind != "files" or shard.file.name in files or USER_FILE.fullmatch(shard.file.name)
        ]
        _require_same_files(source, files, _versions(shards))
        if (files, part_bytes) != (self.files[index], self.part_bytes[index]):
            self.survey[index] = replace(found, training=shards)
            self.files[index], self.part_bytes[index] = files, part_bytes
            for lane, sampler in self._open_samplers(index).items():
                self.lanes[lane].samplers[index] = (source, sampler)


def validation_batches(
    config: CorpusConfig, *, periods: bool = False, survey: list[SourceFiles] | None = None
) -> list[dict[str, Tensor]]:
    """Fixed global batches of data that training never sees, without augmentation, the same on every rank."""
    if not config.validation_batches:
        return []
    survey = survey or survey_sources(config)
    samplers = [_open_held_out(config, index, found.held_out) for index, found in enumerate(survey)]
    lane = Lane([sampler for sampler in samplers if sampler], (VALIDATION_DRAWS,))
    shapes = [replace(shape, crop=0) for shape in config.windows] * config.validation_batches
    return [
        _to_batch(lane.draw(step, shape, shape.batch_size), shape, periods)
        for step, shape in enumerate(shapes)
        if any(source.serves(shape) for source, _ in lane.samplers)
    ]


def _open_held_out(
    config: CorpusConfig, index: int, shards: list[Shard]
) -> tuple[SourceConfig, Sampler] | None:
    source = config.sources[index].unaugmented()
    seed = (VALIDATION_DATA, index)
    if not source.validation_share:
        return None
    if source.kind == "synthetic":
        return source, SyntheticSampler(seed, source.edition or 1, prefetch=False)
    with suppress(NoWindowsError):
        if shards:
            sampler = _held_out_sampler(config, source, shards, seed)
            for shape in config.shapes_of(source):
                sampler.draw(np.random.default_rng(seed), shape, 1)
            return source, sampler
    warn(f"The source {source.name} has nothing to hold out, so validation leaves it out.")
    return None


def _held_out_sampler(
    config: CorpusConfig, source: SourceConfig, shards: list[Shard], seed: tuple[int, ...]
) -> Sampler:
    if source.kind == "sets":
        return SetSampler(config, source, shards, held_out=True)
    (share,) = deal_shares(source, shards, lanes=1, held_out=True)
    points = min(config.pool_points, VALIDATION_POOL_POINTS)
    span = max(shape.span for shape in config.shapes_of(source))
    return StreamingSampler(share, seed, points, span, prefetch=False)


def _rows(shape: WindowShape, index: int, among: int) -> range:
    """The rows of a global batch that fall to one of several lanes or ranks."""
    return range(shape.batch_size * index // among, shape.batch_size * (index + 1) // among)


def _to_batch(windows: Windows, shape: WindowShape, periods: bool) -> dict[str, Tensor]:
    past, future = np.split(windows.values[:, : shape.variates], [shape.context], axis=2)
    batch = {"past_values": past, "future_values": future} | ({"periods": windows.periods} if periods else {})
    batch |= {"covariates": windows.values[:, shape.variates :]} if shape.covariates else {}
    return {name: torch.from_numpy(values.copy()) for name, values in batch.items()}


def _versions(shards: list[Shard]) -> dict[str, str]:
    """A copy on another disk has other modification times, so there the size must do."""
    files = (shard.file for shard in shards)
    return {file.name: file.version if file.is_remote else str(file.size) for file in files}


def _require_same_files(source: SourceConfig, saved: dict[str, str], found: dict[str, str]) -> None:
    changes = [
        f"{name} {'is new' if name not in saved else 'is gone' if name not in found else 'changed'}"
        for name in sorted(saved | found)
        if saved.get(name) != found.get(name)
    ]
    if changes:
        more = f", and {len(changes) - 5} more" if len(changes) > 5 else ""
        raise TimeloomError(
            f"The files of the source {source.name} are not those of the saved run: {', '.join(changes[:5])}"
            f"{more}. Restore them (on the Hub, set the source's revision), or start anew in another folder."
        )
