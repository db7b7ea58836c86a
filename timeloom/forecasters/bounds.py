"""Keep a forecast within the values that its series can take."""

import math
from typing import Any

import numpy as np

from timeloom.errors import TimeloomError
from timeloom.forecasters.contexts import BATCH_POINTS
from timeloom.series.panel import Bounds, Panel

_MOST_RETURNS = 0.03  # The share of a count's values that may be negative.
_SHORTEST_COUNT = 8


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
    if panel.bounds:
        dipping = (point < 0).any((1, 2)) | (quantiles[..., :1] < 0).any((1, 2, 3))
        low, high = limits(panel, dipping)
        point.clip(low, high, out=point)
        quantiles.clip(low[..., None], high[..., None], out=quantiles)


def limits(panel: Panel, asked: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each series can be, (items, variates, 1).

    With bounds of "auto" only the items that are `asked` for get a floor, since that reads their whole past.
    """
    ends = panel.bounds if isinstance(panel.bounds, tuple) else (-np.inf, np.inf)
    low, high = (np.full((len(panel), panel.variates, 1), end, float) for end in ends)
    order = np.arange(len(panel))[asked if panel.bounds == "auto" else slice(0)]
    order = order[np.argsort(-panel.lengths[order], kind="stable")]
    while len(order):
        length = max(int(panel.stop[order[0]] - panel.start[order[0]]), 1)
        items, order = np.split(order, [max(BATCH_POINTS // (length * panel.variates), 1)])
        low[items, :, 0] = np.where(_has_floor(panel[items].recent(length)), 0, -np.inf)
    if panel.bounds == "auto" and (is_new := panel.lengths == 0).any() and not is_new.all():
        low[is_new] = low[~is_new].min(0)
    return low, high


def _has_floor(past: np.ndarray) -> np.ndarray:
    """Whether each series (..., time) is never negative, or is a count with a stray return."""
    seen = np.isfinite(past)
    negative = (past < 0) & seen
    has_floor = ~negative.any(-1)
    past, seen, negative = past[~has_floor], seen[~has_floor], negative[~has_floor]
    is_count = ((past == past.round()) | ~seen).all(-1) & (seen.sum(-1) >= _SHORTEST_COUNT)
    is_rare = negative.sum(-1) <= np.maximum(_MOST_RETURNS * seen.sum(-1), 1)
    is_stray = ~(negative[:, 1:] & negative[:, :-1]).any(-1)
    is_falling_through = negative[:, -1] & (past[:, -4:][:, 1:] < past[:, -4:][:, :-1]).all(-1)
    has_floor[~has_floor] = is_count & is_rare & is_stray & ~is_falling_through
    return has_floor
