"""Ask each member for its forecast. The effects are fitted once, and put around them all."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from timeloom.effects import Explained
from timeloom.forecasters.bounds import apply_bounds
from timeloom.forecasters.contexts import batches
from timeloom.forecasters.gated import classical, views
from timeloom.forecasters.gated.features import PEER_TRAITS, TRAITS, describe, typical_change
from timeloom.forecasters.gated.peers import ask_peers
from timeloom.forecasters.gated.views import Rows
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import DECILES
from timeloom.forecasters.running import run_method
from timeloom.forecasters.standing_in import FittedItems, each_fitted, forecast_panel
from timeloom.series.grid.season import guess_season
from timeloom.series.panel import Panel

# A stored gate has learned each one's errors, so a member that changes takes a new name.
_MEMBERS: dict[str, Callable[[Rows], np.ndarray]] = {
    "negated": views.negated,
    "recent": views.recent,
    "latest": views.latest,
    "logarithm": views.logarithm,
    "coarse": views.coarse,
    "coarser": views.coarser,
    "seasonal-naive": classical.seasonal_naive,
    "seasonal-quantiles": classical.seasonal_quantiles,
    "theta": classical.theta,
    "ets": classical.ets,
    "autoregression": classical.autoregression,
}
PLAIN, WITHOUT_EFFECTS, PEERS = "plain", "without-effects", "peers"
BUILT_IN = (*_MEMBERS, WITHOUT_EFFECTS, PEERS)


class Poll(NamedTuple):
    """Of some items. The first member is the model's plain forecast."""

    fitted: FittedItems
    plain: Explained
    deciles: np.ndarray  # (items, variates, horizon, members, deciles), NaN where a member abstains
    traits: np.ndarray  # (items, variates, horizon, traits)
    scale: np.ndarray  # (items, variates, 1)


def poll(
    model: Method,
    members: Sequence[str],
    panel: Panel,
    request: Request,
    limit: int | None,
    calendar: bool = True,
    explain: bool = False,
) -> Iterator[Poll]:
    """The built-in `members`, for a bounded number of items at a time. `limit` cuts what they read."""
    request = replace(request, levels=DECILES)
    run = partial(run_method, model, request=request, context_length=limit)
    held = request.horizon * (len(members) + 1) * len(DECILES)
    for fitted in each_fitted(run, panel, request, calendar, explain=explain, held=held):
        forecast = run(fitted.remainder)
        deciles, traits, scale = _on_remainder(model, members, fitted.remainder, forecast, request, limit)
        plain, items = fitted.restore(forecast), panel[fitted.items]
        deciles[..., 0, :] = plain.quantiles
        if (
            moved := (plain.quantiles != forecast.quantiles).any((2, 3)) & np.isfinite(forecast.point[..., 0])
        ).any():
            for place, name in enumerate(members, 1):
                own = deciles[..., place, :]
                if name == WITHOUT_EFFECTS:
                    own[moved.any(1)] = run(items[moved.any(1)]).quantiles
                    own[~moved[..., None] | (np.ptp(plain.quantiles, -1) == 0)] = np.nan  # Closed is closed.
                else:
                    own[:] = fitted.restore(Prediction(own[..., 4], own)).quantiles
        yield Poll(fitted, plain, _bounded(items, deciles), traits, scale)


def ask_other(
    method: Method,
    asked: Poll,
    items: Panel,
    request: Request,
    limit: int | None,
    use_covariates: bool | None = None,
    explain: bool = False,
) -> Explained:
    """Another model's deciles for the `items` of a poll. One that has none borrows the plain forecast's."""
    request = replace(request, levels=DECILES if method.has_quantiles else ())
    limit = min(filter(None, (limit, method.context_length)), default=None)
    if method.takes_effects and not method.reads_covariates:
        forecast = run_method(method, asked.fitted.remainder, request, limit)
        deciles = forecast.quantiles if request.levels else forecast.point[..., None].repeat(len(DECILES), -1)
        result = asked.fitted.restore(Prediction(forecast.point, deciles))
    else:
        result = forecast_panel(method, items, request, limit, use_covariates, explain)
    if not method.has_quantiles:
        distances = asked.plain.quantiles - asked.plain.point[..., None]
        result = result._replace(quantiles=result.point[..., None] + distances)
    return result._replace(quantiles=_bounded(items, result.quantiles))


@np.errstate(all="ignore")  # A member abstains where its arithmetic fails.
def _on_remainder(
    model: Method,
    members: Sequence[str],
    panel: Panel,
    plain: Prediction,
    request: Request,
    limit: int | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shape = (len(panel), panel.variates, request.horizon)
    deciles = np.full((*shape, len(members) + 1, len(DECILES)), np.nan)
    traits, scale = np.full((*shape, len(TRAITS)), np.nan, np.float32), np.zeros((*shape[:2], 1))
    for batch, (items, variates) in batches(panel, model, limit, request.horizon):
        batch = np.where(np.isfinite(batch), batch, np.nan)[:, 0]
        seasons = np.array(
            [request.season or guess_season(row[None, np.isnan(row).argmin() :]) for row in batch]
        )
        seasons[np.isnan(batch).all(-1)] = 0
        for season in np.unique(seasons[seasons > 0]).tolist():
            place = items[seasons == season, 0], variates[seasons == season, 0]
            past = batch[seasons == season]
            rows = Rows(model, past, plain.quantiles[place], panel.periods[0], season, request.horizon)
            scale[(*place, 0)] = typical = typical_change(past, season)
            traits[place] = describe(rows, typical)
            for position, name in enumerate(members, 1):
                if name in _MEMBERS:
                    deciles[(*place, slice(None), position)] = _MEMBERS[name](rows)
    if PEERS in members:
        shared = ask_peers(model, panel, plain.quantiles, request, limit)
        deciles[..., 1 + members.index(PEERS), :] = shared.deciles
        traits[..., -len(PEER_TRAITS) :] = shared.traits[:, :, None]
    return np.where(np.isfinite(deciles), deciles, np.nan), traits, scale


def _bounded(items: Panel, deciles: np.ndarray) -> np.ndarray:
    flat = deciles.reshape(len(items), items.variates, -1, len(DECILES))
    apply_bounds(items, flat[..., 4], flat)
    return flat.reshape(deciles.shape)
