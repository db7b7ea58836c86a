"""The meta-training set: each window's meta-features, every member's forecast, and what happened."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fuse.members import fingerprint
from fuse.store import Store, StoredArray
from fuse.tasks import FusionTask, TaskPart
from modeling.fusor.baselines import last_observed
from modeling.fusor.features import FEATURE_NAMES, pooled, variate_features
from modeling.fusor.members import NetworkMember, run_member, screen
from timeloom.effects import Scope
from timeloom.errors import warn
from timeloom.forecasters.exogenous import with_effects
from timeloom.forecasters.fusion.assembly import MethodMember, network_of
from timeloom.forecasters.fusion.members import Member, digest
from timeloom.forecasters.method import Prediction, Request
from timeloom.series.panel import Panel
from timeloom.training.windows import WindowSet

CHUNK_POINTS = 2**16  # Steps of past and future that are held at once.


@dataclass(frozen=True)
class MetaSet:
    """One part of one file, read from the store in the units of its training part."""

    task: FusionTask
    part: TaskPart
    features: StoredArray
    truth: StoredArray  # Each variate's last value, and then its future.
    forecasts: dict[str, StoredArray]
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
def collect_meta_set(
    store: Store, task: FusionTask, part: TaskPart, members: Mapping[str, Member], each_variate: bool = True
) -> MetaSet:
    """Compute whatever the store lacks. `part` must have a window."""
    windows, series, faults = part.windows, task.series, dict[str, str]()
    chunk = max(CHUNK_POINTS // (windows.variates * (task.context + task.horizon)), 1)

    def stored(label: str, width: int, compute: Callable[..., Tensor], **key: Any) -> StoredArray:
        shape, title = (len(windows), windows.variates, width), f"{series.name}: {label}"
        key = {"windows": part.digest, **(key or {"holds": label})}
        return store.fill(key, shape, lambda at: compute(at, **windows.take(at)), chunk, title)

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

    def forecasts(name: str, source: Any, numbers: np.ndarray, past_values: Tensor, **_: Tensor) -> Tensor:
        def run(places: np.ndarray, past: Tensor) -> Tensor:
            result = run_member(source, past, task.horizon, **windows.inputs(numbers[places], source))
            faults[name] = faults.get(name) or result.fault
            return result.point

        if members[name].table:
            asked = windows.panel(numbers)
            point = torch.tensor(source.look_up(asked.number, asked.origin, task.horizon).point)
        else:
            point = _with_effects(run, windows, numbers, past_values)
        # What float32 cannot hold would be stored as infinite.
        return screen(past_values, part.standardize(numbers, screen(past_values, point).point).float()).point

    shared = stored("features", len(FEATURE_NAMES), features), stored("targets", 1 + task.horizon, truth)
    meta_set = MetaSet(task, part, *shared, {}, np.arange(len(windows)), each_variate)
    for name, member in members.items():
        key = {"member": fingerprint(member)}
        if member.table:  # It is matched by labels, which the digest of the values does not cover.
            labels = [(item.id, *map(str, item.timestamps[:2])) for item in series.items]
            key["labels"] = digest(series.name, series.variates, labels)
        source = member.table[1][series] if member.table else point_forecaster(member)
        meta_set.forecasts[name] = stored(name, task.horizon, partial(forecasts, name, source), **key)
        if dropped := meta_set.dropped(name):
            fault = f" ({faults[name]})" if faults.get(name) else ""
            warn(
                f'{series.name}: "{name}" gave no forecast for {dropped:,} of {len(windows):,} windows'
                f"{fault}. It is dropped there, and others take its weight."
            )
    return meta_set


def point_forecaster(member: Member) -> Callable[..., Any]:
    """The member as the fused checkpoint will run it."""
    if (network := network_of(member)) is None:
        return MethodMember(member, quantiles=False)
    return NetworkMember(network.eval(), member.context_length or network.config.context_length)


def _with_effects(
    run: Callable[[np.ndarray, Tensor], Tensor], windows: WindowSet, numbers: np.ndarray, past: Tensor
) -> Tensor:
    """`run` forecasts the windows at some places of `past`, less the effects of the known covariates."""
    whole, places = windows.timeline.panel, np.arange(len(numbers))
    if not whole.known:
        return run(places, past)

    def on_remainder(remainder: Panel) -> Prediction:
        pasts = torch.from_numpy(remainder.recent(windows.context))
        return Prediction.point_only(run(remainder.number, pasts).numpy())

    panel = replace(whole.windows(*windows.locate(numbers)), number=places)
    request = Request(windows.horizon, season=panel.season)
    return torch.from_numpy(with_effects(on_remainder, panel, request, Scope(calendar=False)).point)
