"""The meta-training set: each window's meta-features, every member's forecast, and what happened."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fuse.members import Member
from fuse.saved import SavedForecasts, look_up
from fuse.store import Entry, Store
from fuse.tasks import Part, Task
from modeling.fusor.baselines import last_observed
from modeling.fusor.features import FEATURE_NAMES, pooled, variate_features
from modeling.fusor.members import Predict, attempt, screen
from timeloom.errors import TimeloomWarning
from timeloom.forecasters.method import Prediction, Request
from timeloom.forecasters.standing_in import with_effects
from timeloom.series.panel import Panel
from timeloom.training.windows import WindowSet

CHUNK_POINTS = 2**16  # Steps of past and future that are held at once.


@dataclass(frozen=True)
class MetaSet:
    """One part of one file, read from the store in the units of its training part."""

    task: Task
    part: Part
    features: Entry
    truth: Entry  # Each variate's last value, and then its future.
    forecasts: dict[str, Entry]
    numbers: np.ndarray
    each_variate: bool = True
    importance: float = 1.0  # The factor on its loss.

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def variates(self) -> int:
        return self.part.windows.variates

    def subset(self, positions: slice) -> Self:
        return replace(self, numbers=self.numbers[positions])

    def only(self, names: Sequence[str]) -> Self:
        return replace(self, forecasts={name: self.forecasts[name] for name in names})

    def chunks(self) -> Iterator[np.ndarray]:
        size = max(CHUNK_POINTS // (self.variates * self.task.horizon), 1)
        for start in range(0, len(self), size):
            yield np.arange(start, min(start + size, len(self)))

    def take(self, positions: np.ndarray, variates: None = None) -> dict[str, Tensor]:
        """The gate's arguments for these windows."""
        numbers, scored = self.numbers[positions], self.task.counted
        forecasts = np.stack([entry.read(numbers)[:, scored] for entry in self.forecasts.values()], 1)
        return {
            "features": self.read_features(positions),
            "forecasts": torch.from_numpy(forecasts),
            "targets": torch.from_numpy(self.truth.read(numbers)[:, scored, 1:]),
            "importance": torch.full((len(numbers),), self.importance),
        }

    def read_features(self, positions: np.ndarray) -> Tensor:
        features = torch.from_numpy(self.features.read(self.numbers[positions]))
        return (features if self.each_variate else pooled(features))[:, self.task.counted]

    def last_values(self, positions: np.ndarray) -> Tensor:
        return torch.from_numpy(self.truth.read(self.numbers[positions])[:, self.task.counted, :1])

    def dropped(self, name: str) -> int:
        """The windows for which a member gave no forecast."""
        entry = self.forecasts[name]
        return sum(int(np.isnan(entry.read(self.numbers[chunk])[:, 0, 0]).sum()) for chunk in self.chunks())


@torch.no_grad()
def collect(
    store: Store, task: Task, part: Part, members: Sequence[Member], each_variate: bool = True
) -> MetaSet:
    """Compute whatever the store lacks. `part` must have a window."""
    windows, source = part.windows, task.series.name
    chunk = max(CHUNK_POINTS // (windows.variates * (task.context + task.horizon)), 1)

    def stored(
        key: dict[str, Any], row: tuple[int, ...], compute: Callable[..., Tensor], label: str
    ) -> Entry:
        entry = store.entry({"windows": part.digest, **key}, (len(windows), *row))
        entry.fill(lambda numbers: compute(numbers, **windows.take(numbers)), chunk, f"{source}: {label}")
        return entry

    def features(numbers: np.ndarray, past_values: Tensor, future_values: Tensor) -> Tensor:
        seen = past_values.clone()

        def remember(places: np.ndarray, remainder: Tensor) -> Tensor:
            seen[places] = remainder
            return torch.zeros_like(future_values[places])

        _with_effects(remember, windows, numbers, past_values)  # The gate, too, will see what remains.
        return variate_features(seen, unit_free=True)

    def truth(numbers: np.ndarray, past_values: Tensor, future_values: Tensor) -> Tensor:
        last = last_observed(past_values)[..., None]
        values = torch.cat([last, future_values], -1)
        return part.standardize(numbers, values.where(last.isfinite() & values.isfinite(), torch.nan))

    meta_set = MetaSet(
        task,
        part,
        stored({"holds": "features"}, (windows.variates, len(FEATURE_NAMES)), features, "features"),
        stored({"holds": "truth"}, (windows.variates, 1 + task.horizon), truth, "targets"),
        {},
        np.arange(len(windows)),
        each_variate,
    )
    for member in members:
        run, shape = _MemberRun(member, task, part), (windows.variates, task.horizon)
        meta_set.forecasts[member.name] = stored(run.key, shape, run, member.name)
        if dropped := meta_set.dropped(member.name):
            warnings.warn(
                f'{source}: "{member.name}" gave no forecast for {dropped:,} of {len(windows):,} windows'
                f"{f' ({run.fault})' if run.fault else ''}. It is dropped there, and others take its weight.",
                TimeloomWarning,
                stacklevel=2,
            )
    return meta_set


class _MemberRun:
    """One member on one part."""

    def __init__(self, member: Member, task: Task, part: Part) -> None:
        self.source, self.part, self.fault = member.source, part, ""
        self.key: dict[str, Any] = {"holds": "forecasts", "member": member.fingerprint or uuid.uuid4().hex}
        if isinstance(self.source, SavedForecasts):
            series = task.series
            self.saved = self.source.index(series)
            # A table is matched by labels, which the digest of the values does not cover.
            items = [(item.id, *map(str, item.timestamps[:2])) for item in series.items]
            self.key["labels"] = uuid.uuid5(
                uuid.NAMESPACE_OID, repr((series.name, series.variates, items))
            ).hex

    def __call__(self, numbers: np.ndarray, past_values: Tensor, future_values: Tensor) -> Tensor:
        if isinstance(self.source, SavedForecasts):
            result = screen(past_values, torch.tensor(look_up(self.saved, self.part.windows, numbers)))
        else:
            run = partial(self._attempt, self.source, self.part.windows.inputs(numbers, self.source))
            result = screen(past_values, _with_effects(run, self.part.windows, numbers, past_values))
        # What float32 cannot hold would be stored as infinite.
        return screen(past_values, self.part.standardize(numbers, result.point).float()).point

    def _attempt(
        self, member: Predict, inputs: dict[str, Tensor], places: np.ndarray, past: Tensor
    ) -> Tensor:
        own = {name: values[places] for name, values in inputs.items()}
        result = attempt(member, past, self.part.windows.horizon, **own)
        self.fault = self.fault or result.fault
        return result.point


def _with_effects(
    run: Callable[[np.ndarray, Tensor], Tensor], windows: WindowSet, numbers: np.ndarray, past: Tensor
) -> Tensor:
    """`run` forecasts the windows at some places of `past`, less the effects of the known covariates."""
    whole, places = windows.timeline.panel, np.arange(len(numbers))
    if not whole.known:
        return run(places, past)

    def on_remainder(remainder: Panel) -> Prediction:
        return Prediction.point_only(
            run(remainder.number, torch.from_numpy(remainder.recent(windows.context))).numpy()
        )

    panel = replace(whole.windows(*windows.locate(numbers)), number=places)
    request = Request(windows.horizon, season=panel.season)
    return torch.from_numpy(with_effects(on_remainder, panel, request, calendar=False).point)
