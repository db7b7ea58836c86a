"""A member that knows what the model does not: how a series' peers have moved.

Their common path is less noisy than any of them, so its season and trend are easier to forecast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from timeloom.forecasters.gated.views import Rows
from timeloom.forecasters.method import Method, Request
from timeloom.series.panel import Panel

FEWEST_PEERS = 3
LONGEST_PAST = 2048


class Shared(NamedTuple):
    """NaN for a series with no peers."""

    deciles: np.ndarray  # (items, variates, horizon, deciles)
    traits: np.ndarray  # (items, variates, 2), as `features.PEER_TRAITS`


def ask_peers(model: Method, panel: Panel, plain: np.ndarray, request: Request, limit: int | None) -> Shared:
    """Peers are the items that end at one time stamp. Any other could hold a series' future."""
    shared = Shared(np.full_like(plain, np.nan), np.full((*plain.shape[:2], 2), np.nan))
    for items in _cohorts(panel):
        cohort = panel[items]
        pasts = cohort.recent(min(int(cohort.lengths.max()), limit or LONGEST_PAST, LONGEST_PAST))
        pasts[np.isinf(pasts)] = np.nan
        for variate, past in enumerate(pasts.swapaxes(0, 1)):
            varies = np.fmax.reduce(past, -1) > np.fmin.reduce(past, -1)
            if varies.sum() >= FEWEST_PEERS:
                place, season = (items[varies], variate), request.season or 1
                rows = Rows(model, past[varies], plain[place], panel.periods[0], season, request.horizon)
                shared.deciles[place], shared.traits[place] = _around_common_path(rows)
    return shared


def _cohorts(panel: Panel) -> Iterator[np.ndarray]:
    ends = panel.ends
    order = np.argsort(ends, kind="stable")
    for items in np.split(order, np.flatnonzero(np.diff(ends[order])) + 1):
        if len(items) >= FEWEST_PEERS and panel.grids[panel.grid[items[0]]] is not None:
            yield items


def _around_common_path(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The plain forecast, moved to the sum of those of the common path and of what each series adds to it."""
    mean = np.nanmean(rows.past, -1, keepdims=True)
    deviation, is_signed = np.nanstd(rows.past, -1, keepdims=True), np.nanmin(rows.past) < 0

    def scored(values: np.ndarray) -> np.ndarray:
        """Roots even out the noise of counts, and unlike logarithms they take zeros."""
        return np.arcsinh((values - mean) / deviation) if is_signed else np.sqrt(values.clip(0) / mean)

    scores, seen = scored(rows.past), ~np.isnan(rows.past)
    centre = np.nanmean(scores, -1, keepdims=True)
    scores -= centre
    changes = np.nan_to_num(np.diff(scores))
    noise = np.sqrt(np.square(changes).sum(-1, keepdims=True) / seen.sum(-1, keepdims=True))
    weights = seen / np.maximum(noise, np.median(noise) / 2 + 1e-9)
    common = np.nansum(weights * scores, 0) / weights.sum(0)
    loading = (np.nansum(scores * common, -1) / np.nansum(seen * common**2, -1)).clip(0, 2)[:, None]

    pasts = np.vstack([scores - loading * common, common])
    paths = rows.ask(pasts, np.append(rows.lengths, rows.lengths.max())).mean(-1)
    plain = scored(rows.plain.transpose(2, 0, 1))
    moved = plain + paths[:-1] + loading * paths[-1] + centre - plain.mean(0)
    deciles = mean + deviation * np.sinh(moved) if is_signed else mean * moved.clip(0) ** 2

    shocks = changes / np.maximum(noise, 1e-9)
    others = shocks.sum(0) - shocks
    likeness = (changes * others).sum(-1) / np.linalg.norm(changes, axis=-1) / np.linalg.norm(others, axis=-1)
    return deciles.transpose(1, 2, 0), np.stack(np.broadcast_arrays(np.log(len(scores)), likeness), -1)
