"""What a per-step gate learns from: the members' stored forecasts of some windows, and what happened."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from fuse.members import fingerprint
from fuse.store import Store
from modeling.foreign.model import ForeignModel
from timeloom.errors import collect_warnings
from timeloom.forecasters.foreign import Chronos
from timeloom.forecasters.fusion.features import TRAITS, recent_errors, typical_change, with_errors
from timeloom.forecasters.fusion.gate import StepGate, apply_gates
from timeloom.forecasters.fusion.members import Member, digest
from timeloom.forecasters.fusion.method import StepFusor, forecast_built_in, forecast_other, one_horizon_ago
from timeloom.forecasters.method import Request
from timeloom.forecasters.naive import last_observed
from timeloom.forecasters.quantiles import DECILES, decile_losses
from timeloom.series.panel import Panel

STEPS = 16  # Of each horizon, evenly spread. Neighbouring steps teach much the same.


@dataclass(frozen=True, eq=False)
class ScoredWindows:
    """Items that are forecast together. `truth` (items, variates, horizon) is NaN where not scored."""

    panel: Panel
    truth: np.ndarray

    @property
    def request(self) -> Request:
        return Request(self.truth.shape[-1], DECILES, self.panel.season)

    @cached_property
    def digest(self) -> str:
        """Of all that a member may read, as plain values, so that it outlasts a change to their classes."""
        panel, horizon = self.panel, self.request.horizon
        settings = panel.season, panel.names, panel.known, panel.categories, panel.bounds
        ends = [
            grid and (str(grid), str(grid.zone), [*map(str, grid.stamps(panel.origin[panel.grid == place]))])
            for place, grid in enumerate(panel.grids)
        ]
        beside = [] if panel.covariates is None else panel.each_beside(horizon)
        if panel.events and panel.periods.all():
            beside += [panel.events.at(panel.local_stamps(item, horizon)) for item in range(len(panel))]
        values = panel.lengths, panel.grid, panel.periods, *panel.each_past(), *beside
        return digest(horizon, panel.effects, ends, *settings, *values)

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
        last, scale = (np.expand_dims(each[items], tuple(range(2, chosen.ndim))) for each in self.units)
        return (chosen - last) / scale if level else chosen


@dataclass(frozen=True)
class Examples:
    """A row for each forecast of one variate, in units of its scale, which scales its pinball loss."""

    built_in: np.ndarray  # (rows, steps, members, deciles)
    others: np.ndarray  # The same, of the other models.
    traits: np.ndarray  # (rows, steps, traits), and then each member's recent error if a gate reads those.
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

    def offered(self, earlier: Sequence[StepGate], count: int) -> np.ndarray:
        """What the gate after the `earlier` ones blends, if it adds `count` other models."""
        if not earlier:
            return self.built_in
        start = sum(len(gate.members) for gate in earlier[1:])
        blended, added = self.through(earlier)[0], self.others[:, :, start : start + count]
        return np.concatenate([blended[:, :, None], added], 2)

    def through(self, gates: Sequence[StepGate]) -> tuple[np.ndarray, np.ndarray]:
        """The last gate's blend, (rows, steps, deciles), and every member's share of it."""
        return apply_gates(gates, self.built_in, self.others, self.traits, self.scale)

    def relative_loss(self, deciles: np.ndarray) -> float:
        """The quantile loss over that of the plain forecast, which also stands where a member abstains."""
        plain = self.built_in[:, :, 0]
        excesses = self.truth[..., None] - np.stack([np.where(np.isnan(deciles), plain, deciles), plain])
        own, base = (2 * np.nanmean(np.nanmean(decile_losses(excesses), (2, 3)), 1)).tolist()
        return (own + 1e-12) / (base + 1e-12)


def collect_examples(store: Store | None, windows: ScoredWindows, fusor: StepFusor) -> Examples:
    """Forecast whatever the store lacks, or with none everything."""
    examples, panel = _forecast_all(store, windows, fusor), windows.panel
    if fusor.reads_errors:
        items, earlier, truth = one_horizon_ago(panel, windows.request.horizon)
        errors = np.full((len(examples), examples.built_in.shape[2] + examples.others.shape[2]), np.nan)
        if len(items):
            then = _forecast_all(store, ScoredWindows(earlier, truth), fusor)
            deciles = np.concatenate([then.built_in, then.others], 2)
            errors[np.isin(examples.item, items)] = recent_errors(deciles, then.truth)
        examples = replace(examples, traits=with_errors(examples.traits, errors))
    return examples[np.isfinite(examples.truth + examples.built_in[:, :, 0, 4]).any(-1)]


def _forecast_all(store: Store | None, windows: ScoredWindows, fusor: StepFusor) -> Examples:
    request, panel, names, width = windows.request, windows.panel, fusor.gates[0].members, len(DECILES)
    shape, size = (len(panel), panel.variates, STEPS), (len(names) + 1) * width
    if store and fusor not in store.fingerprints:
        store.fingerprints[fusor] = [fingerprint(each) for each in fusor.members.values()]
    base, *prints = store.fingerprints[fusor] if store else [None] * len(fusor.members)
    built_in = cache(lambda: list(forecast_built_in(fusor.base, names, panel, request, fusor.context_length)))

    def own_rows() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for own in built_in():
            items = own.adjusted.items
            deciles = windows.kept(own.deciles, items).reshape(len(items), *shape[1:], -1)
            scale = (own.scale / windows.units[1][items, :, None])[..., None].repeat(STEPS, 2)
            yield items, np.concatenate([deciles, windows.kept(own.traits, items, False), scale], -1)

    def other_rows(member: Member) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for own in built_in():
            deciles = forecast_other(member, own, panel, request, None).quantiles
            yield own.adjusted.items, windows.kept(deciles, own.adjusted.items)

    def stored(key: Mapping[str, Any], width: int, parts: Callable[[], Iterator[Any]]) -> np.ndarray:
        def compute(numbers: Any) -> np.ndarray:
            rows = np.full((*shape, width), np.nan, np.float32)
            with collect_warnings(), np.errstate(over="ignore"):
                for items, values in parts():
                    rows[items] = values
            return rows[numbers]

        key, whole = {"windows": windows.digest, **key}, slice(None)
        array = store and store.fill(key, (*shape, width), compute, len(panel), panel.name)
        return (array.read(whole) if array else compute(whole)).reshape(-1, STEPS, width)

    first = stored({"member": base, "members": names}, size + len(TRAITS) + 1, own_rows)
    others = np.empty((len(first), STEPS, len(fusor.others), width), np.float32)
    for place, member in enumerate(fusor.others):
        key = {"member": prints[place], **({"code": None} if _is_published(member) else {"around": base})}
        others[:, :, place] = stored(key, width, partial(other_rows, member))
    return Examples(
        first[..., :size].reshape(len(first), STEPS, -1, width),
        others,
        first[..., size:-1],
        first[:, :1, -1],
        windows.kept(windows.truth).reshape(-1, STEPS).astype(np.float32),
        np.arange(len(panel)).repeat(panel.variates),
    )


def _is_published(member: Member) -> bool:
    """Chronos and TimesFM are slow, so their forecasts outlast timeloom's code and the fusor's own model."""
    model = getattr(member.method, "model", None)
    return isinstance(member.method, Chronos) or (
        isinstance(model, ForeignModel) and bool(model.config.quantile_levels)
    )
