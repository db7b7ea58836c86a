"""Repeat the last season, or the last value."""

import numpy as np

from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import normal_scores
from timeloom.series.panel import Panel


class SeasonalNaive(Method):
    """Each step repeats the latest value seen at the same point of the season."""

    name = "seasonal-naive"
    takes_effects = False
    has_mean = fits_mean = sees_final_gap = True

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        if request.season:
            return repeat_season(batch.past, request.season, request)
        each = [repeat_season(series[None], request.season_of(series), request) for series in batch.past]
        point, quantiles = zip(*each, strict=True)
        return Prediction(np.concatenate(point), np.concatenate(quantiles))


class Naive(Method):
    """Every step repeats the latest value."""

    name = "naive"
    takes_effects = False
    has_mean = fits_mean = sees_final_gap = True

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        return repeat_season(batch.past, 1, request)


def repeat_season(past: np.ndarray, season: int, request: Request) -> Prediction:
    """Normal intervals, as wide as a typical seasonal difference times the root of the seasons ahead."""
    if past.shape[-1] < season:
        season = 1
    seasons_ahead, phase = np.divmod(np.arange(request.horizon), season)
    point = _last_season(past, season)[..., phase]
    if not request.levels:
        return Prediction.point_only(point)
    spread = _typical_difference(past, season)
    if np.isnan(spread).any():
        spread = np.where(np.isnan(spread), np.nan_to_num(_typical_difference(past, 1)), spread)
    deviation = spread[..., None] * np.sqrt(seasons_ahead + 1)
    return Prediction(point, point[..., None] + deviation[..., None] * normal_scores(request.levels))


def last_observed(values: np.ndarray) -> np.ndarray:
    """The last value along the last axis that is not NaN, or NaN if there is none."""
    newest_first = values[..., ::-1]
    position = np.isnan(newest_first).argmin(axis=-1, keepdims=True)
    return np.take_along_axis(newest_first, position, axis=-1)[..., 0]


def _last_season(past: np.ndarray, season: int) -> np.ndarray:
    """(batch, variates, season). A gap takes its value from an earlier season, or else the latest value."""
    if not np.isnan(past[..., -season:]).any():
        return past[..., -season:]
    whole_seasons = np.pad(past, ((0, 0), (0, 0), (-past.shape[-1] % season, 0)), constant_values=np.nan)
    latest = last_observed(whole_seasons.reshape(*past.shape[:2], -1, season).swapaxes(-1, -2))
    return np.where(np.isnan(latest), last_observed(past)[..., None], latest)


def _typical_difference(past: np.ndarray, lag: int) -> np.ndarray:
    """The root mean square change over `lag` steps, (batch, variates); NaN where no such pair was seen."""
    squares = np.square(past[..., lag:] - past[..., :-lag])
    seen = ~np.isnan(squares)
    with np.errstate(invalid="ignore"):
        return np.sqrt(squares.sum(axis=-1, where=seen) / np.count_nonzero(seen, axis=-1))
