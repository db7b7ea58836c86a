"""What a gate learns from: the members' forecasts of some windows, kept in the store, and what happened."""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fuse.gated.sources import fingerprint
from fuse.store import Store
from timeloom.errors import TimeloomWarning
from timeloom.forecasters.foreign import Chronos
from timeloom.forecasters.gated.features import TRAITS, typical_change
from timeloom.forecasters.gated.gate import Gate
from timeloom.forecasters.gated.method import Source
from timeloom.forecasters.gated.polling import Poll, ask_other, poll
from timeloom.forecasters.method import Method, Request
from timeloom.forecasters.naive import last_observed
from timeloom.forecasters.quantiles import DECILES, decile_losses
from timeloom.series.panel import Panel

STEPS = 16  # Of each horizon, evenly spread. Neighbouring steps teach much the same.


@dataclass(frozen=True, eq=False)
class Windows:
    """Items that are forecast together. `truth` (items, variates, horizon) is NaN where not scored."""

    panel: Panel
    truth: np.ndarray
    use_covariates: bool = True

    @property
    def request(self) -> Request:
        return Request(self.truth.shape[-1], DECILES, self.panel.season)

    @cached_property
    def digest(self) -> str:
        """Of all that a member may read."""
        panel, horizon = self.panel, self.request.horizon
        settings = (
            horizon,
            panel.season,
            panel.names,
            panel.known,
            panel.categories,
            panel.grids,
            panel.bounds,
        )
        digest = hashlib.sha256(repr((settings, self.use_covariates)).encode())
        beside = [] if panel.covariates is None else panel.each_beside(horizon)
        if panel.events and panel.periods.all():
            beside += [panel.events.at(panel.local_stamps(item, horizon)) for item in range(len(panel))]
        for values in (panel.lengths, panel.origin, panel.grid, *panel.each_past(), *beside):
            digest.update(values.tobytes())
        return digest.hexdigest()

    @cached_property
    @np.errstate(all="ignore")
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' last value and MASE's scale, (items, variates). A constant has a scale of NaN."""
        pasts, season = self.panel.each_past(), self.panel.season or 1
        scale = np.array([typical_change(past, season) for past in pasts])
        return np.array([last_observed(past) for past in pasts]), np.where(scale > 0, scale, np.nan)

    def kept(self, values: np.ndarray, items: Any = slice(None), level: bool = True) -> np.ndarray:
        """The `STEPS` of (items, variates, horizon, ...) that are learned from, if `level` in `units`."""
        horizon, numbers = self.request.horizon, np.arange(len(self.panel))[items]
        phase = (numbers[:, None] * 0.618034) % 1  # Each item has other steps.
        steps = ((np.arange(STEPS) + phase) * horizon / STEPS).astype(int)
        chosen = values[np.arange(len(values))[:, None], :, steps].swapaxes(1, 2)
        last, scale = (
            each[items].reshape(*chosen.shape[:2], *[1] * (chosen.ndim - 2)) for each in self.units
        )
        return (chosen - last) / scale if level else chosen


@dataclass(frozen=True)
class Examples:
    """A row for each forecast of one variate, in units of its scale, which scales its pinball loss."""

    built_in: np.ndarray  # (rows, steps, members, deciles)
    others: np.ndarray  # The same, of the other models.
    traits: np.ndarray  # (rows, steps, traits)
    scale: np.ndarray  # (rows, 1), of what remains once the effects are out.
    truth: np.ndarray  # (rows, steps)
    item: np.ndarray  # (rows,): the window's place in its panel.

    def __len__(self) -> int:
        return len(self.truth)

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, **{each.name: getattr(self, each.name)[rows] for each in fields(self)})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def offered(self, earlier: Sequence[Gate], count: int | None = None) -> np.ndarray:
        """What the gate after the `earlier` ones blends, if it adds `count` other models."""
        if not earlier:
            return self.built_in
        start = sum(len(gate.members) for gate in earlier[1:])
        added = self.others[:, :, start:][:, :, :count]
        return np.concatenate([self.through(earlier)[0][:, :, None], added], 2)

    def through(self, gates: Sequence[Gate]) -> tuple[np.ndarray, np.ndarray]:
        """The last gate's blend, (rows, steps, deciles), and its weights."""
        *earlier, last = gates
        return last(self.offered(earlier, len(last.members)), self.traits, self.scale)

    def loss(self, deciles: np.ndarray) -> float:
        """The scaled quantile loss. Where a member abstains, the plain forecast is scored."""
        excess = self.truth[..., None] - np.where(np.isnan(deciles), self.built_in[:, :, 0], deciles)
        return 2 * float(np.nanmean(np.nanmean(decile_losses(excess), (1, 2))))


def collect(
    store: Store | None, windows: Windows, model: Source, members: Sequence[str], others: Mapping[str, Source]
) -> Examples:
    """Forecast whatever the store lacks, or with none everything."""
    assert model.method is not None
    base, request, panel, width = model.method, windows.request, windows.panel, len(DECILES)
    shape = (len(panel), panel.variates, STEPS)

    def polls(names: Sequence[str]) -> Iterator[Poll]:
        return poll(base, names, panel, request, base.context_length, windows.use_covariates)

    def built_in(rows: np.ndarray) -> None:
        for asked in polls(members):
            items = asked.fitted.items
            deciles = windows.kept(asked.deciles, items).reshape(len(items), *shape[1:], -1)
            scale = (asked.scale / windows.units[1][items, :, None])[..., None].repeat(STEPS, 2)
            rows[items] = np.concatenate([deciles, windows.kept(asked.traits, items, False), scale], -1)

    def other(method: Method | None) -> Callable[[np.ndarray], None]:
        def fill(rows: np.ndarray) -> None:
            if method is None:
                return
            for asked in polls(()):
                items = asked.fitted.items
                result = ask_other(
                    method, asked, panel[items], request, None, windows.use_covariates and None
                )
                rows[items] = windows.kept(result.quantiles, items)

        return fill

    own = {"member": fingerprint(model), "members": list(members)}
    size = (len(members) + 1) * width
    first = _stored(store, windows, own, (*shape, size + len(TRAITS) + 1), built_in)
    rest = [
        _stored(store, windows, _key(each, own), (*shape, width), other(each.method))
        for each in others.values()
    ]
    examples = Examples(
        first[..., :size].reshape(len(first), STEPS, -1, width),
        np.stack(rest, 2) if rest else np.empty((len(first), STEPS, 0, width), np.float32),
        first[..., size:-1],
        first[:, :1, -1],
        windows.kept(windows.truth).reshape(-1, STEPS).astype(np.float32),
        np.arange(len(panel)).repeat(panel.variates),
    )
    return examples[np.isfinite(examples.truth + examples.built_in[:, :, 0, 4]).any(-1)]


def _key(source: Source, own: Mapping[str, Any]) -> dict[str, Any]:
    """Chronos-2 is slow, and needs neither the fusor's own model nor the effects, so it outlasts both."""
    if isinstance(source.method, Chronos) and source.method.reads_covariates:
        return {"member": fingerprint(source), "code": None}
    return {"member": fingerprint(source), "around": own["member"]}


def _stored(
    store: Store | None,
    windows: Windows,
    key: Mapping[str, Any],
    shape: tuple[int, ...],
    fill: Callable[[np.ndarray], None],
) -> np.ndarray:
    """(rows, steps, values). What has no fingerprint is not kept."""

    def compute(numbers: np.ndarray) -> np.ndarray:
        rows = np.full(shape, np.nan, np.float32)
        with warnings.catch_warnings(action="ignore", category=TimeloomWarning), np.errstate(over="ignore"):
            fill(rows)
        return rows[numbers]

    numbers = np.arange(shape[0])
    if store is None or key["member"] is None:
        return compute(numbers).reshape(-1, *shape[2:])
    entry = store.entry({"windows": windows.digest, **key}, shape)
    entry.fill(compute, shape[0], windows.panel.name)
    return entry.read(numbers).reshape(-1, *shape[2:])
