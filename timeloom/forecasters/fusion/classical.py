"""Members with no network, each fitted to many series at once. Constants come from a grid, not a search."""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from timeloom.forecasters.fusion.features import MemberInputs

DECILES = np.arange(1, 10) / 10
SMOOTHED_STEPS = 160
REGRESSED_STEPS = 1024
REMEMBERED_CYCLES = 24
_LEVEL_GAINS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0])
# The share of the level's correction that goes to the slope, and what a step keeps of the slope.
_NO_TREND, _TRENDS = ((0.0, 0.0),), ((0.0, 0.0), (0.05, 0.98), (0.2, 0.92), (0.5, 0.8))


def _from_last_value(member: Callable[[MemberInputs], np.ndarray]) -> Callable[[MemberInputs], np.ndarray]:
    """A past that ends in a gap is forecast through it. Filled, it would lose its trend and its season."""

    def forecast(rows: MemberInputs) -> np.ndarray:
        gaps, deciles = np.isnan(rows.past)[:, ::-1].argmin(-1), np.empty(rows.plain.shape)
        for gap in np.unique(gaps).tolist():
            past = rows.past[gaps == gap, : rows.past.shape[-1] - gap]
            longer = np.empty((len(past), gap + rows.horizon, 0))  # Only its horizon is read.
            deciles[gaps == gap] = member(replace(rows, past=past, plain=longer))[:, gap:]
        return deciles

    return forecast


def seasonal_naive(rows: MemberInputs) -> np.ndarray:
    """The latest value at each point of the season, or the last value where no season was seen whole."""

    def repeated(season: int) -> np.ndarray:
        cycles = _by_cycle(rows.past, season)[:, ::-1]
        latest = np.take_along_axis(cycles, np.isnan(cycles).argmin(1, keepdims=True), 1)[:, 0]
        point = np.where(np.isnan(latest), rows.filled[:, -1:], latest)
        change = _root_mean_change(rows, season)
        change = np.where(np.isnan(change), np.nan_to_num(_root_mean_change(rows, 1)), change)
        ahead, phase = np.divmod(np.arange(rows.horizon), season)
        return _normal(point[:, phase], change * np.sqrt(ahead + 1))

    return np.where((rows.lengths >= rows.season)[:, None, None], repeated(rows.season), repeated(1))


def seasonal_quantiles(rows: MemberInputs) -> np.ndarray:
    """The deciles of what was seen at the same point of the latest seasons."""
    cycles = np.sort(_by_cycle(rows.past[:, -REMEMBERED_CYCLES * rows.season :], rows.season).swapaxes(1, 2))
    seen = (~np.isnan(cycles)).sum(-1, keepdims=True)
    place = np.maximum(seen - 1, 0) * DECILES
    below, above = (np.take_along_axis(cycles, each(place).astype(int), -1) for each in (np.floor, np.ceil))
    deciles = np.where(seen >= 3, below + place % 1 * (above - below), np.nan)
    return deciles[:, np.arange(rows.horizon) % rows.season]


@_from_last_value
def ets(rows: MemberInputs) -> np.ndarray:
    """Exponential smoothing with a damped trend or none, around an additive season."""
    values = rows.filled[:, -_span(rows) :]
    past_season, next_season = _season(values, rows)
    point, deviation, _ = smooth((values - past_season)[:, -SMOOTHED_STEPS:], rows.horizon, _TRENDS)
    return _normal(point + next_season, deviation)


@_from_last_value
def theta(rows: MemberInputs) -> np.ndarray:
    """Simple smoothing with half the slope of a fitted line. The season multiplies, if all is positive."""
    values = rows.filled[:, -_span(rows) :]
    multiplies = np.nanmin(values, -1, keepdims=True) > 0
    past_season, next_season = _season(np.where(multiplies, np.log(values), values), rows)
    values = np.where(multiplies, values / np.exp(past_season), values - past_season)[:, -SMOOTHED_STEPS:]
    point, deviation, gain = smooth(values, rows.horizon, _NO_TREND)

    time = np.where(np.isnan(values), np.nan, np.arange(values.shape[-1]))
    time -= np.nanmean(time, -1, keepdims=True)
    slope = np.nansum(time * (values - values[:, -1:]), -1) / np.nansum(time**2, -1)
    seen = (~np.isnan(values)).sum(-1, keepdims=True)
    drift = slope[:, None] / 2 * (np.arange(rows.horizon) + (1 - (1 - gain) ** seen) / gain)
    deciles, next_season = _normal(point + drift, deviation), next_season[..., None]
    return np.where(multiplies[..., None], deciles * np.exp(next_season), deciles + next_season)


@_from_last_value
def autoregression(rows: MemberInputs) -> np.ndarray:
    """Ridge regression of each step on the last few, and on those a season, two and seven before."""
    season = rows.season
    seasonal = (season - 1, season, season + 1, 2 * season, 7 * season, 7 * season + 1) if season > 3 else ()
    lags = np.unique([1, 2, 3, 4, *seasonal])
    allowed = 3 * lags <= rows.lengths[:, None]
    lags, allowed = lags[allowed.any(0)], allowed[:, allowed.any(0)]
    if not len(lags):
        return np.full((len(allowed), rows.horizon, len(DECILES)), np.nan)
    values = rows.filled[:, -REGRESSED_STEPS - lags[-1] :]
    fitted = values[:, -REGRESSED_STEPS:]
    mean, unit = np.nanmean(fitted, -1, keepdims=True), np.nanstd(fitted, -1, keepdims=True)
    values = np.pad((values - mean) / unit, ((0, 0), (lags[-1], 0)), constant_values=np.nan)

    steps = np.arange(-fitted.shape[-1], 0)
    terms = np.where(allowed[..., None], values[:, steps - lags[:, None]], 0)
    usable = ~np.isnan(terms.sum(1))
    terms, target = np.where(usable[:, None], terms, 0), np.where(usable, values[:, steps], 0)
    products = terms @ terms.swapaxes(1, 2) + 0.3 * np.eye(len(lags))
    weights = np.linalg.solve(products, terms @ target[..., None]).swapaxes(1, 2)
    errors = target - (weights @ terms)[:, 0]
    noise = np.sqrt(np.square(errors).sum(-1) / (usable.sum(-1) - allowed.sum(-1)))

    # The forecast and the response to one error follow the same recursion.
    paths = np.zeros((len(values), 2, lags[-1] + rows.horizon))
    paths[:, 0, : lags[-1]], paths[:, 1, lags[-1]] = np.nan_to_num(values[:, -lags[-1] :]), 1
    for step in range(lags[-1], paths.shape[-1]):
        paths[..., step] += (paths[..., step - lags] * weights).sum(-1)
    point, response = paths[..., lags[-1] :].swapaxes(0, 1)
    deviation = noise[:, None] * np.sqrt(np.square(response).cumsum(-1))
    return _normal(np.where(allowed[:, :1], mean + unit * point, np.nan), unit * deviation)


def smooth(
    values: np.ndarray, horizon: int, trends: tuple[tuple[float, float], ...]
) -> tuple[np.ndarray, ...]:
    """Holt's method for each of a grid of constants, averaged by how well each foretold (rows, time).

    Returns the forecast and its deviation, each (rows, horizon), and the level's gain, (rows, 1).
    """
    gain = np.tile(_LEVEL_GAINS, len(trends))
    to_slope, damping = np.repeat(trends, len(_LEVEL_GAINS), 0).T
    seen = (~np.isnan(values)).cumsum(-1)
    first = np.take_along_axis(values, (seen == 0).sum(-1, keepdims=True), -1)
    values = np.nan_to_num(values - first)
    least_gain = 1 / np.maximum(seen, 1)  # The level starts as the mean so far.
    level, slope, squares = np.zeros((3, len(values), len(gain)))
    for value, least in zip(values.T[..., None], least_gain.T[..., None], strict=True):
        slope *= damping
        level += slope
        error = value - level
        squares += error * error
        level += np.maximum(gain, least) * error
        slope += gain * to_slope * error

    # Akaike's weights, with half the evidence: real errors are neither normal nor independent.
    count = seen[:, -1:] - 1
    evidence = -count / 4 * np.log(squares + 1e-300) - (damping > 0)
    weights = np.exp(evidence - evidence.max(-1, keepdims=True))
    weights /= weights.sum(-1, keepdims=True)
    reach = (damping[:, None] ** np.arange(1, horizon + 1)).cumsum(-1)
    point = first + (weights * level).sum(-1, keepdims=True) + (weights * slope) @ reach
    carried = np.square(gain[:, None] * (1 + to_slope[:, None] * reach))
    variance = (weights * squares / count) @ (1 + carried.cumsum(-1) - carried)
    return point, np.sqrt(variance), weights @ gain[:, None]


def _root_mean_change(rows: MemberInputs, lag: int) -> np.ndarray:
    squares = np.square(rows.past[:, lag:] - rows.past[:, :-lag])
    return np.sqrt(np.nansum(squares, -1, keepdims=True) / np.isfinite(squares).sum(-1, keepdims=True))


def _span(rows: MemberInputs) -> int:
    return max(SMOOTHED_STEPS, 14 * rows.season)


def _season(values: np.ndarray, rows: MemberInputs) -> tuple[np.ndarray, np.ndarray]:
    """What the season adds to each step of `values` and of the horizon, less what may be chance."""
    season, (count, length) = rows.season, values.shape
    if not 1 < season <= length // 2:
        return np.zeros((count, length)), np.zeros((count, rows.horizon))
    values = values - values[:, -1:]
    sums = np.pad(np.nancumsum(values, -1), ((0, 0), (1, 0)))
    means = (sums[:, season:] - sums[:, :-season]) / season + 0 * values[:, : length - season + 1]
    means = means if season % 2 else (means[:, 1:] + means[:, :-1]) / 2
    cycles = _by_cycle(values - np.pad(means, ((0, 0), (season // 2,) * 2), constant_values=np.nan), season)

    weights = 0.88 ** np.arange(cycles.shape[1])[::-1, None] * ~np.isnan(cycles)
    weights /= weights.sum(1, keepdims=True)
    shape = np.nansum(weights * cycles, 1)
    overlap = np.square(weights).sum(1)
    scatter = np.nansum(weights * np.square(cycles - shape[:, None]), (1, 2))
    chance = scatter / (1 - overlap).sum(-1) * overlap.mean(-1)
    shape -= shape.mean(-1, keepdims=True)
    shape *= np.nan_to_num(1 - chance / np.square(shape).mean(-1)).clip(0, 1)[:, None]
    return shape[:, np.arange(-length, 0) % season], shape[:, np.arange(rows.horizon) % season]


def _by_cycle(values: np.ndarray, season: int) -> np.ndarray:
    """(rows, cycles, season), in which the last cycle ends with the last step."""
    whole = np.pad(values, ((0, 0), (-values.shape[-1] % season, 0)), constant_values=np.nan)
    return whole.reshape(len(values), -1, season)


def _normal(point: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    return point[..., None] + deviation[..., None] * [NormalDist().inv_cdf(level) for level in DECILES]
