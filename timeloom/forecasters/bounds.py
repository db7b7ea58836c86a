"""Keep a forecast within the values that its series can take."""

import math
from typing import Any

import numpy as np

from timeloom.errors import TimeloomError
from timeloom.forecasters.contexts import BATCH_POINTS
from timeloom.series.panel import Bounds, Panel


def check_bounds(bounds: Any) -> Bounds:
    if bounds is None or (isinstance(bounds, str) and bounds == "auto"):
        return None if bounds is None else "auto"
    try:
        low, high = [bounds] if isinstance(bounds, str) else bounds
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise TimeloomError(
            f'bounds must be "auto", None or a pair such as (0, 100) or (0, None), not {bounds!r}.'
        ) from None
    if not low < high:
        raise TimeloomError(
            f"The lower bound must be below the upper one, and they are {low:g} and {high:g}."
        )
    return low, high


def apply_bounds(panel: Panel, point: np.ndarray, quantiles: np.ndarray) -> None:
    """Clip in place. A quantile of the clipped value is the clipped quantile, so no level changes."""
    if isinstance(panel.bounds, tuple):
        point.clip(*panel.bounds, out=point)
        quantiles.clip(*panel.bounds, out=quantiles)
    elif panel.bounds == "auto":
        dipping = np.flatnonzero((point < 0).any((1, 2)) | (quantiles[..., :1] < 0).any((1, 2, 3)))
        floor = np.full(point.shape[:2], -np.inf)
        floor[dipping] = np.where(_ever_negative(panel[dipping]), -np.inf, 0)
        np.maximum(point, floor[..., None], out=point)
        np.maximum(quantiles, floor[..., None, None], out=quantiles)


def _ever_negative(panel: Panel) -> np.ndarray:
    """(items, variates), over the whole past and not only what a model read."""
    found = np.zeros((len(panel), panel.variates), bool)
    order = np.argsort(-panel.lengths, kind="stable")
    while len(order):
        length = max(int(panel.stop[order[0]] - panel.start[order[0]]), 1)
        items, order = np.split(order, [max(BATCH_POINTS // (length * panel.variates), 1)])
        past = panel[items].recent(length)
        found[items] = ((past < 0) & np.isfinite(past)).any(-1)
    return found
