"""A file with its horizon and split, and the windows of its validation and test parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fuse.recipe import FileSettings
from timeloom.errors import TimeloomError, note_logger
from timeloom.forecasters.fusion.members import digest
from timeloom.series import SeriesSet, Split
from timeloom.series.limits import check_horizon
from timeloom.training.windows import Timeline, WindowSet, one_for_each, scored_rows

logger = note_logger(__name__)

LONGEST_DEFAULT_CONTEXT = 512


class TaskPart(NamedTuple):
    windows: WindowSet  # In the user's units.
    digest: str  # Of the windows, and of every row up to their last. Later rows do not change it.

    def standardize(self, numbers: np.ndarray, values: Tensor) -> Tensor:
        """Put these windows' (windows, variates, time) `values` in the units of the training part."""
        timeline, items = self.windows.timeline, self.windows.locate(numbers)[0]
        return (values - torch.from_numpy(timeline.mean[items])) / torch.from_numpy(timeline.scale[items])


@dataclass(frozen=True, eq=False)
class FusionTask:
    series: SeriesSet
    split: Split
    context: int
    horizon: int
    stride: int = 1
    scored: tuple[int, ...] = ()  # The variates whose errors count. Empty means all.

    @property
    def counted(self) -> list[int] | slice:
        """Picks the scored variates from an array's rows."""
        return list(self.scored) or slice(None)

    @property
    def training(self) -> list[np.ndarray]:
        return [item.values[:, : self._rows(item).train.stop] for item in self.series.items]

    @cached_property
    def validation(self) -> TaskPart:
        return self._part([self._rows(item).validation for item in self.series.items])

    @cached_property
    def test(self) -> TaskPart:
        return self._part([self._rows(item).test for item in self.series.items])

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.series, [self._rows(item).train for item in self.series.items], False)

    def _rows(self, item: Any) -> Any:
        return self.split.parts(item.length, self.series.name + f" ({item.id})" * bool(item.id))

    def _part(self, rows: Sequence[range]) -> TaskPart:
        origins = [range(max(each.start, 1), each.stop - self.horizon + 1, self.stride) for each in rows]
        known, shapes = self.series.known_covariates, [values.shape for values in self.training]
        settings = origins, shapes, self.context, self.horizon, self._timeline.panel.periods[0].tolist()
        seen = [item.until(each.stop) for item, each in zip(self.series.items, rows, strict=True)]
        values = [each for item in seen for each in (item.values, item.covariates if known else None)]
        windows = WindowSet(self._timeline, origins, self.context, self.horizon)
        return TaskPart(windows, digest(settings, known and (known, self.series.covariates), *values))


def plan_tasks(files: Sequence[SeriesSet], data: FileSettings) -> list[FusionTask]:
    if data.horizon is None:
        raise TimeloomError("--horizon is missing. Give the number of steps to forecast.")
    horizons = one_for_each(data.horizon, len(files), "horizon")
    splits = [Split.parse(split) for split in one_for_each(data.split, len(files), "split")]
    check_horizon(max(horizons))
    context = data.context or _default_context(files, splits, max(horizons))
    scored = [data.scored] if isinstance(data.scored, str) else list(data.scored)
    tasks = []
    for series, split, horizon, rows in zip(files, splits, horizons, scored_rows(files, scored), strict=True):
        tasks.append(FusionTask(series, split, context, horizon, data.stride, rows))
        if not len(tasks[-1].validation.windows):
            size = len(split.parts(max(item.length for item in series.items)).validation)
            raise TimeloomError(
                f"{series.name}: the fusor learns on the validation part, and with --split {split} that has "
                f"{size:,} rows, too few for a horizon of {horizon:,}. Lower --horizon or change --split."
            )
    return tasks


def _default_context(files: Sequence[SeriesSet], splits: Sequence[Split], horizon: int) -> int:
    """Short enough to leave every file most of its training part as windows."""
    trained = min(
        len(split.parts(max(item.length for item in series.items), series.name).train)
        for series, split in zip(files, splits, strict=True)
    )
    context = max(min(LONGEST_DEFAULT_CONTEXT, (trained - horizon) // 3), 8)
    logger.info("The members read the last %d steps. Pass --context to change that.", context)
    return context
