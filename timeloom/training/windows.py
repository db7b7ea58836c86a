"""The training and validation windows of users' files. A window is a number until a batch asks for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from timeloom.errors import TimeloomError, suggest, warn
from timeloom.forecasters.contexts import numeric_covariates
from timeloom.forecasters.phases import calendar_inputs
from timeloom.series import SeriesSet, Split
from timeloom.series.panel import Panel
from timeloom.series.reading import as_series
from timeloom.series.split import mean_and_deviation

_AWAKENING = 10  # A variate whose deviation grows this much in the validation part would drown all others.


@dataclass(frozen=True)
class WindowConfig:
    """The `data:` section of a recipe that fits a model to files. docs/training.md describes each key."""

    context: int = 96
    horizon: int = 96
    split: str | tuple[str, ...] = "0.7,0.1,0.2"  # One for all files, or one for each.
    min_context: int | None = None  # Shorter pasts, down to this, are padded with NaN.
    train_fraction: float = 1.0  # The latest share of the training part.
    stride: int = 1
    validation_windows: int = 1024  # At most so many from each file, evenly spaced.
    standardize: bool = True
    scored: tuple[str, ...] = ()  # The columns whose errors count. Empty means all.

    batch_size: int = 32  # Windows in a step, over all processes.
    epochs: float | None = None  # Replaces `training.steps`.
    variate_fraction: float = 1.0
    max_variates: int | None = None

    def __post_init__(self) -> None:
        counts = ("context", "horizon", "min_context", "stride", "validation_windows", "batch_size")
        for name in (*counts, "epochs", "max_variates"):
            if (value := getattr(self, name)) is not None and value <= 0:
                raise TimeloomError(f"data.{name} must be above 0, not {value}.")
        for name in ("train_fraction", "variate_fraction"):
            if not 0 < (value := getattr(self, name)) <= 1:
                raise TimeloomError(f"data.{name} must be above 0 and at most 1, not {value}.")

    @property
    def least_context(self) -> int:
        return min(self.min_context or self.context, self.context)

    def sampled_variates(self, variates: int) -> int:
        """How many of a file's variates a training step sees."""
        return min(max(round(self.variate_fraction * variates), 1), self.max_variates or variates)


class Timeline:
    """A file's items end to end in one array, with the statistics of the rows that each trains on.

    A variate that has not yet begun to move in those, such as a new product, takes its unit from the rows
    up to the item's entry in `validated`. Unless they are `centered`, standardised values keep their zero.
    """

    def __init__(
        self,
        series: SeriesSet,
        trained_rows: Sequence[range],
        standardize: bool,
        validated: Sequence[int] | None = None,
        centered: bool = True,
    ) -> None:
        self.name, self.panel = series.name, series.panel()
        self.trained_rows = trained_rows
        self.starts = np.append(0, self.panel.lengths.cumsum())
        dtype = "f4" if standardize and centered else "f8"
        self.values = np.empty((len(series.variates), self.starts[-1]), dtype)
        self.mean = np.empty((len(series.items), len(series.variates), 1))
        self.scale = np.empty_like(self.mean)
        for index, (item, rows) in enumerate(zip(series.items, trained_rows, strict=True)):
            stops = rows.stop, validated[index] if validated else rows.stop, item.length
            stretches = [item.values[:, rows.start : stop] for stop in stops]
            (mean, scale), (_, later) = mean_and_deviation(*stretches), mean_and_deviation(*stretches[1:])
            scale = np.where(later > _AWAKENING * scale, later, scale)
            mean = mean * centered
            self.mean[index], self.scale[index] = mean, scale
            stored = (item.values - mean) / scale if standardize else item.values
            self.values[:, self.starts[index] : self.starts[index + 1]] = stored
        self.is_standardized = standardize

    def seen_at(self, items: np.ndarray, origins: np.ndarray) -> Panel:
        """The whole past of `items` after so many steps, from the first row that each trains on."""
        firsts = np.array([rows.start for rows in self.trained_rows])
        return replace(self.panel.windows(items, origins), start=firsts[items])


class WindowSet:
    """The windows of one part of one file. `origins` holds each item's steps at which a future starts.

    If some variates are `scored`, the future of the others is NaN.
    """

    def __init__(
        self,
        timeline: Timeline,
        origins: Sequence[range],
        context: int,
        horizon: int,
        scored: Sequence[int] = (),
    ) -> None:
        self.timeline, self.context, self.horizon, self.scored = timeline, context, horizon, scored
        self.origins = origins
        self._firsts = np.array([steps.start for steps in origins])
        self._strides = np.array([steps.step for steps in origins])
        self._counted = np.cumsum([0, *map(len, origins)])

    def __len__(self) -> int:
        return int(self._counted[-1])

    @property
    def variates(self) -> int:
        return len(self.timeline.values)

    def locate(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The item of each window, and the step of that item at which its future starts."""
        items = np.searchsorted(self._counted, numbers, side="right") - 1
        return items, self._firsts[items] + self._strides[items] * (numbers - self._counted[items])

    def panel(self, numbers: np.ndarray) -> Panel:
        """All that is known at the start of these windows' futures, in the user's units."""
        return self.timeline.panel.windows(*self.locate(numbers), self.context)

    def take(self, numbers: np.ndarray, variates: np.ndarray | None = None) -> dict[str, Tensor]:
        """A model's arguments for these windows, each (windows, variates, time)."""
        items, origins = self.locate(numbers)
        steps = (origins[:, None] + np.arange(-self.context, self.horizon))[:, None]
        rows = np.arange(self.variates) if variates is None else variates
        values = self.timeline.values[rows[:, None], self.timeline.starts[items, None, None] + steps.clip(0)]
        np.copyto(values, np.nan, where=steps < 0)
        if self.scored:
            values[:, ~np.isin(rows, self.scored), self.context :] = np.nan
        past, future = torch.from_numpy(values).split([self.context, self.horizon], -1)
        return {"past_values": past, "future_values": future}

    def inputs(self, numbers: np.ndarray, model: Any) -> dict[str, Tensor]:
        """What `model` reads of these windows besides their values, as its keywords."""
        panel = self.panel(numbers)
        inputs = calendar_inputs(panel, model)
        if getattr(model, "reads_covariates", False) and panel.covariates is not None:
            beside = panel.beside(self.context, self.horizon)
            if not getattr(model.config, "covariates", None):  # As in a forecast, text becomes indicators.
                beside = numeric_covariates(panel.holding(panel.recent(self.context), beside))
            inputs["covariates"] = torch.from_numpy(beside)
        return inputs

    def deviations(self, numbers: np.ndarray) -> Tensor:
        """What divides an error on these windows to standardise it, (windows, variates, 1)."""
        scale = torch.from_numpy(self.timeline.scale[self.locate(numbers)[0]])
        return torch.ones_like(scale) if self.timeline.is_standardized else scale

    def spread(self, most: int) -> np.ndarray:
        """The numbers of at most `most` windows, evenly spaced."""
        return np.linspace(0, len(self) - 1, min(most, len(self))).round().astype(int)


class FileWindows(NamedTuple):
    """A set for each file. `validation` leaves out the files whose split has no such part."""

    train: Sequence[WindowSet]
    validation: Sequence[WindowSet]


def reads_level(model: Any) -> bool:
    """Whether its forecast depends on how far a series lies from zero, so that centring would change it."""
    return getattr(model.config, "head_edition", 1) > 1


def cut_windows(files: Sequence[SeriesSet], config: WindowConfig, centered: bool = True) -> FileWindows:
    """Training windows lie wholly in the training part. A validation window's past may reach back into it.

    For a network that reads how far a series lies from zero, they must not be `centered`.
    """
    splits = one_for_each(config.split, len(files), "split")
    pairs = [
        _cut_file(file, Split.parse(split), scored, config, centered)
        for file, split, scored in zip(files, splits, scored_rows(files, config.scored), strict=True)
    ]
    return FileWindows([train for train, _ in pairs], [held_out for _, held_out in pairs if len(held_out)])


def one_for_each(given: Any, files: int, flag: str) -> list[Any]:
    values = list(given) if isinstance(given, tuple | list) else [given]
    if len(values) not in (1, files):
        raise TimeloomError(
            f"there are {len(values)} {flag}s for {files} files. Give one --{flag}, or one for each file."
        )
    return values * (files // len(values))


def read_files(files: Any, purpose: str, horizon: int | None = None) -> list[SeriesSet]:
    """A file, a data frame or a `SeriesSet`, or a list of them."""
    sources = files if isinstance(files, list | tuple) else [files]
    if not sources:
        raise TimeloomError(f"there is nothing to {purpose} on. Give one file or more.")
    return [as_series(source, horizon) for source in sources]


def scored_rows(files: Sequence[SeriesSet], names: Sequence[str]) -> list[tuple[int, ...]]:
    """Where the named columns are in each file. In a file that has none of them, all count."""
    columns = [name for series in files for name in series.variates]
    for name in names:
        if name not in columns:
            raise TimeloomError(f'there is no target "{name}" to score. {suggest(name, columns)}')
    return [tuple(row for row, name in enumerate(series.variates) if name in names) for series in files]


def _cut_file(
    series: SeriesSet, split: Split, scored: Sequence[int], config: WindowConfig, centered: bool
) -> tuple[WindowSet, WindowSet]:
    rows, train, validation, validated = [], [], [], []
    for item in series.items:
        parts = split.parts(item.length, f"{series.name} ({item.id})" if item.id else series.name)
        origins = range(config.least_context, parts.train.stop - config.horizon + 1)
        origins = origins[len(origins) - math.ceil(config.train_fraction * len(origins)) :]
        rows.append(range(max(origins.start - config.context, 0) if origins else 0, parts.train.stop))
        train.append(origins[:: config.stride])
        validated.append(parts.validation.stop)
        first = max(parts.validation.start, config.least_context)
        validation.append(range(first, parts.validation.stop - config.horizon + 1))
    if not any(train) or (split.validation and not any(validation)):
        raise TimeloomError(_describe_shortage(series, split, config))
    if unused := sum(not origins for origins in train):
        warn(
            f"{series.name}: {unused:,} of {len(train):,} series are too short for a training window and are "
            "left out. Lower --context, or let pasts be padded with --set data.min_context=N."
        )
    timeline = Timeline(series, rows, config.standardize, validated, centered)
    shape = config.context, config.horizon, scored
    return WindowSet(timeline, train, *shape), WindowSet(timeline, validation, *shape)


def _describe_shortage(series: SeriesSet, split: Split, config: WindowConfig) -> str:
    length, window = max(item.length for item in series.items), config.least_context + config.horizon
    parts = split.parts(length)
    holder = series.name if len(series.items) == 1 else f"the longest series in {series.name}"
    wanted = f"a context of {config.least_context:,} and a horizon of {config.horizon:,} need"
    sizes = f"{window:,} to train on (it has {len(parts.train):,})"
    if split.validation:
        sizes += f" and {config.horizon:,} to validate on (it has {len(parts.validation):,})"
    if split.in_fractions and split.train:
        needed = max(window / split.train, config.horizon / split.validation if split.validation else 0)
        needed = math.ceil(round(needed, 6))
        needed += len(split.parts(needed).train) < window  # The product may round down.
        sizes = f"{needed:,}: {sizes}"
    return (
        f"{holder} has {length:,} rows. With --split {split}, {wanted} {sizes}. "
        "Lower --context or --horizon, or change --split."
    )
