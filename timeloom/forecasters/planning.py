"""From each step's quantiles to what a planner orders against: means, totals over items and over time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from timeloom.effects import Explained
from timeloom.errors import collect_warnings
from timeloom.forecasters.bounds import limits
from timeloom.forecasters.cold_start import forecast_from_peers
from timeloom.forecasters.method import Method, Request
from timeloom.forecasters.moments import moments
from timeloom.forecasters.paths import Run, error_shares
from timeloom.forecasters.quantiles import Distribution
from timeloom.series.panel import Panel
from timeloom.totals.hierarchy import Hierarchy, reconcile, sum_members
from timeloom.totals.over_time import PROCESSES, cumulative_quantiles, cumulative_variance

_TOTAL_STEPS = 8192  # Of a total's past.
_LEVEL_STEPS = 64
_CHUNK_VALUES = 2**22
# A total's variance is its members' times their number to this power. 0 would trust every level alike.
_TRUST = -0.75


@dataclass(frozen=True, eq=False)
class Planning:
    """What is wanted of a panel besides each item's own forecast of each step."""

    point: str | None = None  # "mean" or "median", or else the model's own.
    cumulative: bool = False
    hierarchy: Hierarchy | None = None
    young: np.ndarray | None = None  # Whether each item is forecast from its peers.
    launches: np.ndarray | None = None  # The steps of the horizon before each item is on offer.
    steps: np.ndarray | None = None  # (items, horizon): how far ahead each lies, if some steps are skipped.

    def __bool__(self) -> bool:
        has_arrays = self.young is not None or self.steps is not None
        return bool(self.point or self.cumulative or self.hierarchy or has_arrays)

    def forecast(self, run: Run, method: Method, panel: Panel, request: Request, explain: bool) -> Explained:
        """The items, and then the totals. `request` has no levels, or at least those of sample paths."""
        request = replace(request, mean=bool(self.point == "mean" or self.cumulative or self.hierarchy))
        panel, wanted = replace(panel, season=request.season), request
        if self.steps is not None:
            request = replace(request, horizon=int(self.steps.max()) + 1)
        low, high = limits(panel)
        forecast, result = _distribution(run, method, panel, request, explain, low, high)
        added, panels = result.contributions, [panel]
        if self.young is not None:
            forecast_from_peers(panel, forecast, self.young)
            forecast = forecast.clipped(low, high)
        if self.launches is not None:
            for item in np.flatnonzero(self.launches):
                for part in forecast[:4]:
                    part[item, :, : self.launches[item]] = 0
        if self.hierarchy:
            summed = partial(sum_members, self.hierarchy.members)
            counted = (panel.lengths > 0)[:, None] & np.isfinite(forecast.mean[..., 0])
            panels.append(
                _panel_of_totals(panel, self.hierarchy, counted, request.horizon, bool(method.columns))
            )
            with collect_warnings():  # The items' forecast has given them.
                totals, _ = _distribution(run, method, panels[1], request, False, summed(low), summed(high))
            forecast = _reconciled(self.hierarchy.members, forecast, totals, counted, low, high)
            low, high = np.vstack([low, summed(low)]), np.vstack([high, summed(high)])
            added = None if added is None else np.vstack([added, summed(added)])
        if self.steps is not None:
            ahead = np.pad(self.steps, [(0, len(low) - len(panel)), (0, 0)], "edge")[:, None]
            point, mean, variance = (np.take_along_axis(part, ahead, 2) for part in forecast[:3])
            quantiles = np.take_along_axis(forecast.quantiles, ahead[..., None], 2)
            forecast = Distribution(point, mean, variance, quantiles, forecast.levels)
            added = None if added is None else np.take_along_axis(added, ahead[:, None], 3)
        if self.cumulative:
            steps = np.arange(1, wanted.horizon + 1)
            low, high = low * steps, high * steps
            forecast = self._cumulated(run, panels, wanted, forecast, low)
            added = None if added is None else added.cumsum(-1)
        point, mean, _, quantiles, levels = forecast.clipped(low, high)
        if self.point == "median" and levels:
            point = quantiles[..., levels.index(0.5)]
        elif request.mean:
            point = mean
        return result._replace(point=point, quantiles=quantiles, contributions=added)

    def _cumulated(
        self, run: Run, panels: list[Panel], request: Request, forecast: Distribution, low: np.ndarray
    ) -> Distribution:
        mean = forecast.mean.cumsum(-1)
        if not request.levels:
            return forecast._replace(point=mean, mean=mean)
        shares, season = error_shares(run, panels[0], request)
        shares[panels[0].lengths == 0] = np.array(PROCESSES) == "constant"  # A new item's level is the doubt.
        if self.hierarchy:
            own, _ = error_shares(run, panels[1], replace(request, season=season))
            theirs = sum_members(self.hierarchy.members, shares)
            has_past = panels[1].lengths[:, None, None] > 0
            shares = np.vstack([shares, np.where(has_past, own, theirs / theirs.sum(-1, keepdims=True))])
        deviations = np.sqrt(forecast.variance)
        variance = cumulative_variance(deviations, shares, season)
        quantiles = cumulative_quantiles(mean, variance, deviations, forecast.quantiles, request.levels, low)
        return Distribution(mean, mean, variance, quantiles, request.levels)


def _distribution(
    run: Run, method: Method, panel: Panel, request: Request, explain: bool, low: np.ndarray, high: np.ndarray
) -> tuple[Distribution, Explained]:
    """Each item's own forecast within its bounds, and NaN for one that has no past."""
    has_past = panel.lengths > 0
    has_past[-1] |= not has_past.any()  # The method then gives NaN, in the right shape.
    result = run(panel[has_past], request, explain)

    def of_all(values: np.ndarray, blank: float) -> np.ndarray:
        whole = np.full((len(panel), *values.shape[1:]), blank)
        whole[has_past] = values
        return whole

    point, quantiles = of_all(result.point, np.nan), of_all(result.quantiles, np.nan)
    mean, variance = point.copy(), np.square(point)  # With no quantiles, errors are taken as in proportion.
    if request.levels:
        given = mean if request.mean and method.has_mean else None
        mean, variance = moments(panel, quantiles, request.levels, low, high, given)
        mean = given if given is not None and method.fits_mean else mean
    added = None if result.contributions is None else of_all(result.contributions, 0.0)
    forecast = Distribution(point, mean, variance, quantiles, request.levels)
    return forecast.clipped(low, high), result._replace(contributions=added)


def _panel_of_totals(
    panel: Panel, hierarchy: Hierarchy, counted: np.ndarray, horizon: int, is_tied: bool
) -> Panel:
    """Each total's past, like for like: where up to half of it is missing, the rest stands for that.

    Its covariates are its members' average, by their size. `is_tied` keeps text as the model learned it.
    """
    length, members = int(min(panel.lengths.max(), _TOTAL_STEPS)), hierarchy.members.tocsc()
    count, covariates = len(hierarchy.keys), len(panel.names) * (panel.covariates is not None)
    sums, present = np.zeros((2, count, panel.variates, length))
    beside, weights = np.zeros((2, count, covariates, length + horizon))
    labels = {name: each for name, each in panel.categories.items() if is_tied or len(each) > 2}
    texts = [row for row, name in enumerate(panel.names[:covariates]) if name in labels]
    whole, squares = np.zeros((count, panel.variates, 1)), np.zeros_like(beside[:, texts])
    size = max(_CHUNK_VALUES // ((length + horizon) * (panel.variates + covariates)), 1)
    for start in range(0, len(panel), size):
        items = slice(start, start + size)
        rows = np.unique(members[:, items].indices)
        add = partial(_add_members, rows, members[:, items].tocsr()[rows])
        past = panel[items].recent(length)
        seen = np.isfinite(past) & counted[items, :, None]
        past[~seen] = 0
        recent = seen * np.where(np.arange(length) < length - _LEVEL_STEPS, 1e-6, 1)
        level = (recent * np.abs(past)).sum(-1, keepdims=True) / recent.sum(-1, keepdims=True).clip(1e-300)
        level += 1e-100 * counted[items, :, None]  # An item of zeros is there all the same.
        add(sums, past)
        add(present, seen * level)
        add(whole, level)
        if covariates:
            values = panel[items].beside(length, horizon)
            weight = np.isfinite(values) * level.mean(1, keepdims=True)
            values[~np.isfinite(values)] = 0
            add(beside, weight * values)
            add(weights, weight)
            add(squares, (weight * values**2)[:, texts])
    with np.errstate(invalid="ignore", divide="ignore"):
        sums = np.where(present > whole / 2, sums * (whole / present), np.nan)
        beside /= weights
        agree = squares / weights[:, texts] - beside[:, texts] ** 2 < 1e-4
    beside[:, texts] = np.where(agree, beside[:, texts].round(), np.nan)
    beside = beside.astype(np.float32)  # Rounding must not make a flag that all members share seem to vary.
    totals = panel[np.full(count, panel.lengths.argmax())].holding(sums, beside if covariates else None)
    seen = np.asarray(np.isfinite(sums).any(1))
    seen[:-1][hierarchy.members.sum(1)[:-1] == 1] = False  # The total of one item is that item's forecast.
    return replace(
        totals,
        start=np.where(seen.any(-1), seen.argmax(-1), length),
        static=np.empty((count, 0)),
        categories=labels,
        bounds="auto" if panel.bounds else None,
    )


def _add_members(rows: np.ndarray, members: Any, sums: np.ndarray, values: np.ndarray) -> None:
    sums[rows] += (members @ values.reshape(len(values), -1)).reshape(len(rows), *values.shape[1:])


def _reconciled(
    members: Any,
    items: Distribution,
    totals: Distribution,
    counted: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> Distribution:
    """The items and then the totals, with means that add up.

    A total keeps the spread of its own forecast, which allows for errors that go together. The members that
    its own forecast does not count, such as new items, are added as independent.
    """
    means, parts = items.mean.copy(), []
    for variate, is_counted in enumerate(counted.T):
        is_direct = np.isfinite(totals.mean[:, variate, 0])
        own = members.multiply(is_counted).multiply(is_direct[:, None]).tocsr()
        other = members - own
        mean, variance = np.nan_to_num(items.mean[:, variate]), np.nan_to_num(items.variance[:, variate])
        direct = np.nan_to_num(totals.mean[:, variate])
        trust = own.sum(1).clip(1)[:, None] ** _TRUST
        moved = reconcile(
            own, mean, variance, direct, trust * (own @ variance), low[:, variate], high[:, variate]
        )
        means[is_counted, variate] = moved[is_counted]

        apart = np.nan_to_num(totals.quantiles[:, variate] - direct[..., None])
        theirs = items.quantiles[:, variate] - mean[..., None]
        apart = apart * np.abs(apart) + sum_members(other, theirs * np.abs(theirs))
        total = direct + other @ mean
        total_variance = np.nan_to_num(totals.variance[:, variate]) + other @ variance
        parts.append((total, total_variance, total[..., None] + np.sign(apart) * np.sqrt(np.abs(apart))))
    total, variance, quantiles = (np.stack(each, 1) for each in zip(*parts, strict=True))
    summed = sum_members(members, means)
    summed[sum_members(members, np.isfinite(means[..., 0])) == 0] = np.nan
    totals = Distribution(total, total, variance, quantiles, items.levels).moved(
        summed, sum_members(members, low)
    )
    point, mean, variance, quantiles = map(
        np.vstack, zip(items.moved(means, low)[:4], totals[:4], strict=True)
    )
    return Distribution(point, mean, variance, quantiles, items.levels)
