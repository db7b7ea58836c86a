"""The scores of a suite folder's protocol, and the seasonal naive forecast that they are set against."""

from collections.abc import Iterable

import numpy as np

from timeloom.evaluation.metrics import HIGH, LOW, MEDIAN
from timeloom.evaluation.suites.windows import Window
from timeloom.forecasters.method import Request
from timeloom.forecasters.naive import repeat_season
from timeloom.forecasters.quantiles import DECILES, decile_losses


def score_deciles(forecasts: Iterable[tuple[Window, np.ndarray]], season: int) -> dict[str, float]:
    """Means over series and windows. Each forecast is (variates, horizon, deciles)."""
    rows = []
    for window, deciles in forecasts:
        for past, truth, quantiles in zip(window.past, window.truth, deciles, strict=True):
            scale, seen = _scale(past, season), np.isfinite(truth)
            if scale > 0 and seen.any():
                excess = truth[seen, None] - quantiles[seen]
                pinball = decile_losses(excess)
                covered = (excess[:, LOW] >= 0) & (excess[:, HIGH] <= 0)
                negative = np.nan if (past < 0).any() else np.mean(quantiles[:, LOW] < 0)
                mase = np.abs(excess[:, MEDIAN]).mean() / scale
                rows.append((mase, 2 * pinball.mean() / scale, covered.sum(), seen.sum(), negative))
    if not rows:
        return dict.fromkeys(("mase", "sql", "covered", "negative"), np.nan)
    mase, sql, covered, points, negative = np.array(rows).T
    negative = negative[~np.isnan(negative)]
    return {
        "mase": float(mase.mean()),
        "sql": float(sql.mean()),
        "covered": float(covered.sum() / points.sum()),
        "negative": float(negative.mean()) if len(negative) else np.nan,
    }


def seasonal_naive(window: Window, season: int) -> np.ndarray:
    """Deciles that no option of a forecaster changes. The last value seen is repeated over a gap."""
    past, seen = window.past, np.isfinite(window.past)
    season = season if past.shape[-1] > season else 1
    first = seen.argmax(axis=-1, keepdims=True)
    latest = np.maximum.accumulate(np.where(seen, np.arange(past.shape[-1]), first), axis=-1)
    point = np.take_along_axis(past, latest, axis=-1)[:, np.arange(window.truth.shape[-1]) % season - season]
    usual = repeat_season(past[None], season, Request(point.shape[-1], DECILES, season))
    return usual.quantiles[0] + (point - usual.point[0])[..., None]


def _scale(past: np.ndarray, season: int) -> float:
    lag = season if len(past) > season else 1
    differences = np.abs(past[lag:] - past[:-lag])
    differences = differences[np.isfinite(differences)]
    return float(differences.mean()) if len(differences) else np.nan
