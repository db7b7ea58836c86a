"""Forecast with a per-step fusor. The effects are fitted once, and put around every member."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from timeloom.effects import Adjusted, Explained, Scope, remove_effects
from timeloom.errors import TimeloomError, collect_warnings
from timeloom.forecasters.bounds import apply_bounds
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.contexts import batches
from timeloom.forecasters.exogenous import forecast_panel, join_forecasts, readable, runner
from timeloom.forecasters.fusion.built_in import PEERS, WITHOUT_EFFECTS, forecast_members, peers
from timeloom.forecasters.fusion.features import (
    LEAST_BACKTEST_PAST,
    PEER_TRAITS,
    TRAITS,
    MemberInputs,
    recent_errors,
    with_errors,
)
from timeloom.forecasters.fusion.gate import StepGate, apply_gates, keep_zeros
from timeloom.forecasters.fusion.members import Member
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import DECILES, interpolate
from timeloom.forecasters.running import NoForecastWarning, run_method
from timeloom.series.panel import Panel

FEWEST_PEERS = 3
LONGEST_PEER_PAST = 2048
MOST_STRETCH = 2.0


class BuiltInForecasts(NamedTuple):
    """What the first gate reads of some items. The first member is the base model's plain forecast."""

    adjusted: Adjusted
    plain: Explained
    deciles: np.ndarray  # (items, variates, horizon, members, deciles), NaN where a member abstains
    traits: np.ndarray  # (items, variates, horizon, traits)
    scale: np.ndarray  # (items, variates, 1)
    beyond: Prediction  # What the base model knows of the mean and the tails that its deciles do not show.


@dataclass(eq=False)
class StepFusor(Method):
    """The first gate blends the first of `members` with built-in ones. Each later gate adds the next few."""

    members: Mapping[str, Member]
    gates: Sequence[StepGate]
    name = "fused"
    mixes_variates = True  # One may lead another.

    def __post_init__(self) -> None:
        first, *self.others = self.members.values()
        base = first.method
        is_tied = base and (not base.fits_covariates or (base.columns and base.mixes_variates))
        if base is None or is_tied or not base.has_quantiles:
            raise TimeloomError("A fusor's own model must give quantiles, and forecast a lone series.")
        self.base: Method = base
        self.context_length, self.patch_length = self.base.context_length, self.base.patch_length
        methods = {name: each.method for name, each in list(self.members.items())[1:] if each.method}
        tied = {name: method.columns for name, method in methods.items() if method.columns}
        self.columns = widest = max(tied.values(), key=lambda each: len(each.covariates), default=None)
        if widest and any(each not in (widest, Columns(widest.variates)) for each in tied.values()):
            raise TimeloomError(
                f"{', '.join(tied)} were adapted to different columns. Adapt them to one file."
            )
        self.reads_covariates = bool(widest and widest.covariates)

    @property
    def reads_errors(self) -> bool:
        return any(gate.reads_errors for gate in self.gates)

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        """As a member of another fusor, which has seen to the effects."""
        batch = replace(batch, effects="all" if self.reads_covariates else "none", events=None)
        return Prediction(*self.forecast_panel(batch, request, None)[:2])

    def forecast_panel(
        self, panel: Panel, request: Request, context_length: int | None, explain: bool = False
    ) -> Explained:
        panel, limit = readable(self, panel, request), context_length or self.context_length
        errors = self._backtest(panel, request, limit) if self.reads_errors else None
        parts = (
            (own.adjusted.items, self._blend(own, added, errors, request))
            for own, added in self._offers(panel, request, limit, explain)
        )
        return join_forecasts(parts, panel, request, explain)

    def _offers(
        self, panel: Panel, request: Request, limit: int | None, explain: bool = False
    ) -> Iterator[tuple[BuiltInForecasts, list[Explained]]]:
        for own in forecast_built_in(self.base, self.gates[0].members, panel, request, limit, explain):
            with collect_warnings(NoForecastWarning):  # Others take its weight.
                added = [forecast_other(each, own, panel, request, limit, explain) for each in self.others]
            yield own, added

    def _backtest(self, panel: Panel, request: Request, limit: int | None) -> np.ndarray:
        """Every member's `recent_errors`, (items, variates, members)."""
        errors = np.full((len(panel), panel.variates, len(self.members) + len(self.gates[0].members)), np.nan)
        items, earlier, truth = one_horizon_ago(panel, request.horizon)
        plainly = Request(request.horizon, DECILES, request.season)
        with collect_warnings():  # The forecast itself gives those that matter.
            for own, added in self._offers(earlier, plainly, limit) if len(items) else ():
                deciles = np.concatenate([own.deciles, *(each.quantiles[..., None, :] for each in added)], -2)
                errors[items[own.adjusted.items]] = recent_errors(deciles, truth[own.adjusted.items])
        return errors

    def _blend(
        self, own: BuiltInForecasts, added: Sequence[Explained], errors: np.ndarray | None, request: Request
    ) -> Explained:
        results, built_in = [own.plain, *added], ("", *self.gates[0].members)
        others = np.stack([each.quantiles for each in results], -2)[..., 1:, :]
        traits = own.traits if errors is None else with_errors(own.traits, errors[own.adjusted.items])
        deciles, shares = apply_gates(self.gates, own.deciles, others, traits, own.scale)
        deciles = keep_zeros(deciles, own.deciles[..., 0, :], own.scale)
        self.has_mean = self.base.has_mean  # Only a forecast tells.
        point, quantiles = _beyond_deciles(deciles, own, request.levels, request.mean and self.has_mean)
        used, contributions = np.any([each.used for each in results], 0), own.plain.contributions
        if contributions is not None:
            first, rest = np.split(shares, [len(built_in)], -1)
            with_effects = first[..., np.not_equal(built_in, WITHOUT_EFFECTS)].sum(-1, keepdims=True)
            parts = np.nan_to_num(np.stack([np.asarray(each.contributions) for each in results], -1))
            contributions = (parts * np.concatenate([with_effects, rest], -1)[:, :, None]).sum(-1)
        return own.plain._replace(point=point, quantiles=quantiles, used=used, contributions=contributions)


def one_horizon_ago(panel: Panel, horizon: int) -> tuple[np.ndarray, Panel, np.ndarray]:
    """The items that are long enough to backtest, those as they stood then, and what followed."""
    items = np.flatnonzero(panel.lengths - horizon >= LEAST_BACKTEST_PAST)
    return items, panel.windows(items, panel.lengths[items] - horizon), panel[items].recent(horizon)


def forecast_built_in(
    base: Method,
    names: Sequence[str],
    panel: Panel,
    request: Request,
    limit: int | None,
    explain: bool = False,
) -> Iterator[BuiltInForecasts]:
    """The built-in members of these `names`, for a bounded number of items at a time."""
    whole = replace(request, levels=tuple(sorted({*DECILES, *request.levels})))
    levels, request = request.levels, replace(request, levels=DECILES, mean=False)
    run = runner(base, panel, request, limit)
    held, scope = request.horizon * (len(names) + 1) * len(DECILES), Scope(calendar=panel.effects != "none")
    for adjusted in remove_effects(run, panel, request, scope, explain, held):
        point, quantiles = runner(base, panel, whole, limit)(remainder := adjusted.remainder)
        given = interpolate(quantiles, whole.levels, DECILES)
        forecast = Prediction(given[..., 4] if whole.mean else point, given)
        beyond = _unshown(
            adjusted, Prediction(point, interpolate(quantiles, whole.levels, levels)), given, levels
        )
        deciles, traits, scale = _on_remainder(base, names, remainder, forecast.quantiles, request, limit)
        plain, items = adjusted.restore(forecast), panel[adjusted.items]
        deciles[..., 0, :] = plain.quantiles
        plain.used[: len(panel.names)] |= base.reads(panel)
        moved = (plain.quantiles != forecast.quantiles).any((2, 3)) & np.isfinite(forecast.point[..., 0])
        for place, name in enumerate(names if moved.any() else (), 1):
            own = deciles[..., place, :]
            if name == WITHOUT_EFFECTS:
                own[moved.any(1)] = run(items[moved.any(1)]).quantiles
                own[~moved[..., None] | (np.ptp(plain.quantiles, -1) == 0)] = np.nan  # Closed is closed.
            else:
                own[:] = adjusted.restore(Prediction(own[..., 4], own)).quantiles
        yield BuiltInForecasts(adjusted, plain, _bounded(items, deciles), traits, scale, beyond)


def forecast_other(
    member: Member,
    own: BuiltInForecasts,
    panel: Panel,
    request: Request,
    limit: int | None,
    explain: bool = False,
) -> Explained:
    """Another model's deciles for the items of `own`. One that has none borrows the plain forecast's."""
    method, plain, items = member.method, own.plain, panel[own.adjusted.items]
    if method is None:
        return plain._replace(quantiles=np.full_like(plain.quantiles, np.nan))
    request = replace(request, levels=DECILES if method.has_quantiles else (), mean=False)
    limit = min(filter(None, (limit, member.context_length, method.context_length)), default=None)
    if method.takes_effects and method.fits_covariates:
        point, deciles = runner(method, panel, request, limit)(own.adjusted.remainder)
        deciles = deciles if request.levels else point[..., None].repeat(len(DECILES), -1)
        result = own.adjusted.restore(Prediction(point, deciles))
    else:
        result = forecast_panel(method, items, request, limit, explain)
    if not method.has_quantiles:
        distances = plain.quantiles - plain.point[..., None]
        result = result._replace(quantiles=result.point[..., None] + distances)
    return result._replace(quantiles=_bounded(items, result.quantiles))


def _unshown(adjusted: Adjusted, own: Prediction, deciles: np.ndarray, levels: Sequence[float]) -> Prediction:
    """How far the base model's `own` point and quantiles lie from what its deciles imply, effects and all."""

    def gap(values: np.ndarray, implied: np.ndarray) -> np.ndarray:
        ends = [adjusted.restore(Prediction(each, deciles)).point for each in (values, implied)]
        return np.nan_to_num(ends[0] - ends[1])

    tails = interpolate(deciles, DECILES, levels).copy()
    for place, level in enumerate(levels):
        is_outer = not DECILES[0] <= level <= DECILES[-1]
        tails[..., place] = gap(own.quantiles[..., place], tails[..., place]) if is_outer else 0
    return Prediction(gap(own.point, deciles.mean(-1)), tails)


@np.errstate(all="ignore")
def _beyond_deciles(
    deciles: np.ndarray, own: BuiltInForecasts, levels: Sequence[float], mean: bool
) -> Prediction:
    """The blend at these `levels`, with the base model's tails and skew, stretched as its interval was."""
    floor = 0.1 * np.nan_to_num(own.scale)
    stretch = (np.ptp(deciles, -1) + floor) / (np.ptp(own.deciles[..., 0, :], -1) + floor)
    stretch = np.nan_to_num(stretch, nan=1).clip(0, MOST_STRETCH)
    quantiles = interpolate(deciles, DECILES, levels) + stretch[..., None] * own.beyond.quantiles
    quantiles = np.where(np.less(levels, DECILES[0]), np.minimum(quantiles, deciles[..., :1]), quantiles)
    quantiles = np.where(np.greater(levels, DECILES[-1]), np.maximum(quantiles, deciles[..., -1:]), quantiles)
    point = deciles.mean(-1) + stretch * own.beyond.point if mean else deciles[..., 4]
    return Prediction(point, np.sort(quantiles))


def _on_remainder(
    base: Method, names: Sequence[str], panel: Panel, plain: np.ndarray, request: Request, limit: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`forecast_members` for every series of a panel, and `peers`."""
    shape, ask = plain.shape[:3], partial(_ask, base)
    deciles = np.full((*shape, len(names) + 1, len(DECILES)), np.nan)
    traits, scale = np.full((*shape, len(TRAITS)), np.nan, np.float32), np.zeros((*shape[:2], 1))
    for batch, (items, variates) in batches(panel, base, limit, request.horizon):
        place = items.repeat(variates.shape[1]), variates.ravel()
        given = batch.reshape(variates.size, -1), plain[place], panel.periods[place[0]], request.season
        deciles[place], traits[place], scale[place] = forecast_members(names, ask, *given)
    for items, variate, past in _cohorts(panel, limit) if PEERS in names else ():
        rows = MemberInputs(ask, past, plain[items, variate], panel.periods[items], request.season or 1)
        shared, likeness = peers(rows)
        deciles[items, variate, :, 1 + names.index(PEERS)] = np.where(np.isfinite(shared), shared, np.nan)
        traits[items, variate, :, -len(PEER_TRAITS) :] = likeness[:, None]
    return deciles, traits, scale


def _cohorts(panel: Panel, limit: int | None) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """(items, variate, their pasts) of series that end at one time stamp. Others could hold their future."""
    ends = panel.ends
    order = np.argsort(ends, kind="stable")
    for items in np.split(order, np.flatnonzero(np.diff(ends[order])) + 1):
        if len(items) >= FEWEST_PEERS and panel.grids[panel.grid[items[0]]] is not None:
            longest = min(int(panel.lengths[items].max()), limit or LONGEST_PEER_PAST, LONGEST_PEER_PAST)
            pasts = panel[items].recent(longest)
            pasts[np.isinf(pasts)] = np.nan
            for variate, past in enumerate(pasts.swapaxes(0, 1)):
                varies = np.fmax.reduce(past, -1) > np.fmin.reduce(past, -1)
                if varies.sum() >= FEWEST_PEERS:
                    yield items[varies], variate, past[varies]


def _ask(
    base: Method, past: np.ndarray, lengths: np.ndarray, periods: np.ndarray, horizon: int, season: int
) -> np.ndarray:
    panel = replace(Panel.of(past[:, None], periods=periods), start=past.shape[-1] - lengths)
    with collect_warnings():  # The plain forecast has said it.
        return run_method(base, panel, Request(horizon, DECILES, season), None).quantiles[:, 0]


def _bounded(items: Panel, deciles: np.ndarray) -> np.ndarray:
    flat = deciles.reshape(len(items), items.variates, -1, len(DECILES))
    apply_bounds(items, flat[..., 4], flat)
    return flat.reshape(deciles.shape)
