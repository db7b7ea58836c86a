"""Exponential smoothing, Theta, Croston's method and TSB, fitted to each series by statsforecast."""

from collections.abc import Callable
from typing import Any

import numpy as np

from timeloom.errors import warn
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.naive import repeat_season
from timeloom.forecasters.quantiles import DECILES, interpolate
from timeloom.series.panel import Panel

_FITTED_STEPS = 1000  # Both methods forget faster than this, and the time to fit grows with the length.
_FITTED_SEASONS = 4
_LONGEST_SMOOTHED_SEASON = 24
_WIDEST = 4  # Times seasonal naive's interval.
_INTERVALS = (20, 40, 60, 80)
_DECILE_KEYS = ("lo-80", "lo-60", "lo-40", "lo-20", "mean", "hi-20", "hi-40", "hi-60", "hi-80")


def exponential_smoothing(season: int, errors: str = "Z") -> Any:
    from statsforecast.models import MSTL, AutoETS

    # ETS estimates a state for each step of the season, so a long season is taken out by loess instead.
    if season > _LONGEST_SMOOTHED_SEASON:
        return MSTL(season_length=season, trend_forecaster=AutoETS(model=f"{errors}ZN"))
    return AutoETS(season_length=season, model=f"{errors}ZZ")


def theta(season: int) -> Any:
    from statsforecast.models import AutoTheta

    return AutoTheta(season_length=season)


def croston(season: int) -> Any:
    from statsforecast.models import CrostonClassic

    return CrostonClassic()


def tsb(season: int) -> Any:
    from statsforecast.models import TSB

    return TSB(alpha_d=0.1, alpha_p=0.1)


STATISTICAL: dict[str, Callable[..., Any]] = {
    "ets": exponential_smoothing,
    "theta": theta,
    "croston": croston,
    "tsb": tsb,
}


class Statistical(Method):
    """Fits the named model to each series. Where that fails, seasonal naive stands in, with a warning."""

    has_mean = fits_mean = sees_final_gap = True

    def __init__(self, name: str) -> None:
        self.name, self.build = name, STATISTICAL[name]
        # Croston's and TSB give a rate alone, and stay plain, as planners know them.
        self.has_quantiles = self.takes_effects = self.build not in (croston, tsb)

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        point, quantiles = zip(*(self.forecast_one(series, request) for series in batch.past), strict=True)
        return Prediction(np.concatenate(point), np.concatenate(quantiles))

    def forecast_one(self, series: np.ndarray, request: Request) -> Prediction:
        season = request.season_of(series)
        try:
            return Prediction(*(part[None, None] for part in self._fit(series[0], season, request)))
        except Exception:  # statsforecast raises the bare class, among others.
            message = f"{self.name} could not fit a short or odd series, so seasonal naive stands in."
            warn(message)
            return repeat_season(series[None], season, request)

    def _fit(self, values: np.ndarray, season: int, request: Request) -> tuple[np.ndarray, np.ndarray]:
        values, gap = _without_gaps(values, max(_FITTED_STEPS, _FITTED_SEASONS * season))
        if values.min() == values.max():
            deciles = np.full((request.horizon, len(DECILES)), values[0])
            return deciles[:, 0], interpolate(deciles, DECILES, request.levels)
        season, steps = season if len(values) > 2 * season else 1, gap + request.horizon
        is_ets = self.build is exponential_smoothing
        point, deciles = _deciles(self.build(season), values, steps, is_ets or bool(request.levels))
        # Errors in proportion to the level grow without limit after a spike, while additive ones cannot.
        if is_ets and _explodes(deciles, values, season):
            point, deciles = _deciles(exponential_smoothing(season, "A"), values, steps, True)
        if not np.isfinite(deciles).all():
            raise FloatingPointError("the fit diverged")
        return point[gap:], interpolate(deciles[gap:], DECILES, request.levels)


def _deciles(model: Any, values: np.ndarray, steps: int, intervals: bool) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        result = model.forecast(values, steps, level=list(_INTERVALS) if intervals else None)
    keys = _DECILE_KEYS if intervals else ("mean",) * len(DECILES)
    return result["mean"], np.sort(np.stack([np.asarray(result[key]) for key in keys], axis=-1))


def _explodes(deciles: np.ndarray, values: np.ndarray, season: int) -> bool:
    """Whether the 80% interval is far wider than seasonal naive's, and than all that the series has done."""
    naive = repeat_season(values[None, None], season, Request(len(deciles), (0.1, 0.9))).quantiles
    return not np.ptp(deciles, axis=-1).max() <= max(_WIDEST * np.diff(naive).max(), np.ptp(values))


def _without_gaps(values: np.ndarray, limit: int) -> tuple[np.ndarray, int]:
    """At most `limit` steps up to the last value, with lines across the gaps, and the steps missing after."""
    seen = np.flatnonzero(~np.isnan(values))
    steps = np.arange(max(seen[0], seen[-1] + 1 - limit), seen[-1] + 1)
    return np.interp(steps, seen, values[seen]), len(values) - 1 - int(seen[-1])
