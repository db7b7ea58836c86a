"""Forecast an item with little or no past from the items that are like it.

Its forecast is a mixture of theirs, each brought to its level. So its interval holds both their own
uncertainty and how far such items differ.
"""

from typing import NamedTuple

import numpy as np

from timeloom.forecasters.moments import SCORES, WEIGHTS
from timeloom.forecasters.quantiles import Distribution, at_scores
from timeloom.series.panel import Panel

LEAST_PAST = 6  # Steps from an item's first value on, from which it is forecast alone.
_PEERS = 48
_LEVEL_STEPS = 24
_MATCH = 4.0  # How many times more a peer counts for each attribute that it shares.
_RECENCY = 0.6 ** np.arange(LEAST_PAST)[::-1]


class _Levels(NamedTuple):
    """What the attributes say of each item's level: of its logarithm, unless some values are negative."""

    is_signed: bool
    base: float
    effects: np.ndarray  # (items, attributes). A peer's are fitted without it.
    doubt: float  # The variance of a peer's level about what they say.


def young_items(panel: Panel) -> np.ndarray:
    """Whether each item's first value lies within its last few steps, or it has no step at all."""
    seen = np.isfinite(panel.recent(2 * LEAST_PAST)).any(1)
    young = seen[:, 1 - LEAST_PAST :].any(1) & ~seen[:, : 1 - LEAST_PAST].any(1)
    young[young] = [not np.isfinite(past[:, : 1 - LEAST_PAST]).any() for past in panel[young].each_past()]
    return young | (panel.lengths == 0)


def forecast_from_peers(panel: Panel, forecast: Distribution, young: np.ndarray) -> None:
    """Replace the forecasts of the `young` items in place. Only items that end at one step are peers."""
    ends = panel.ends
    for end in np.unique(ends[young]):
        items = np.flatnonzero(ends == end)
        past, static = panel[items].recent(_LEVEL_STEPS), panel.static[items]
        past[~np.isfinite(past)] = np.nan
        for variate in range(panel.variates):
            usable = np.isfinite(forecast.point[items, variate, 0]) & ~np.isnan(past[:, variate]).all(-1)
            # If every item is young, only those with no past at all need the others.
            wanted = young[items] if (usable & ~young[items]).any() else young[items] & ~usable
            if not len(peers := np.flatnonzero(usable & ~wanted)):
                continue
            levels, theirs = _fit_levels(past[:, variate], static, peers), past[peers, variate]
            noise = _relative_noise(theirs)
            for row in np.flatnonzero(wanted).tolist():
                scale, shift = _to_level(levels, row, peers, past[row, variate], theirs, noise)
                apart = np.abs(shift) / (np.abs(shift).mean() or 1) + np.abs(np.log(scale.clip(1e-9)))
                likeness = np.log(_MATCH) * (static[peers] == static[row]).sum(-1) - apart
                chosen, weights = _draw(np.exp(likeness - likeness.max()))
                donors = items[peers[chosen]], variate
                _mix(forecast, (items[row], variate), donors, weights, scale[chosen], shift[chosen])


def _fit_levels(past: np.ndarray, static: np.ndarray, peers: np.ndarray) -> _Levels:
    """A ridge regression on the attributes' codes, by backfitting."""
    level = np.nanmean(past[peers], -1)
    if not (is_signed := bool((level < 0).any() or (past[peers] < 0).mean() > 0.05 or not level.any())):
        level = np.log(level + 0.02 * level.mean())
    codes = np.nan_to_num(static + 1).astype(int).T
    counts = [np.bincount(each[peers], minlength=each.max() + 1) for each in codes]
    effects, leverage, errors = np.zeros(codes.shape), np.zeros(codes.shape), level - level.mean()
    for _ in range(10):
        for place, (each, count) in enumerate(zip(codes, counts, strict=True)):
            errors += effects[place, peers]
            effects[place] = (np.bincount(each[peers], errors, len(count)) / (count + 0.5))[each]
            errors -= effects[place, peers]
            leverage[place] = 1 / (count[each] + 0.5)
    errors /= (1 - leverage[:, peers].sum(0)).clip(0.3)
    effects[:, peers] -= leverage[:, peers] * errors
    effects[(leverage > 1) | (codes == 0)] = np.nan  # No peer has that value.
    return _Levels(is_signed, level.mean(), effects.T, float(np.square(errors).mean()))


def _relative_noise(past: np.ndarray) -> float:
    """The variance of one value about its item's level, as a share of that level's square."""
    level = np.nanmean(past, -1)
    return float(np.median(np.nanvar(past, -1) / np.square(level).clip(1e-300)))


def _to_level(
    levels: _Levels, row: int, peers: np.ndarray, own: np.ndarray, theirs: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the shift that bring each peer to the item's level, by its attributes and its values."""
    known = ~np.isnan(levels.effects[row])
    said, said_of_peers = levels.effects[row, known].sum(), np.nansum(levels.effects[peers][:, known], -1)
    own, same_steps = own[-LEAST_PAST:], theirs[:, -LEAST_PAST:]
    weights = _RECENCY * ~np.isnan(own)
    same_steps = np.where(np.isnan(same_steps), np.nanmean(theirs, -1, keepdims=True), same_steps)
    count, own_sum, their_sums = weights.sum(), np.nan_to_num(own) @ weights, same_steps @ weights
    if levels.is_signed:
        return np.ones(len(peers)), (own_sum - their_sums) / count if count else said - said_of_peers
    prior, their_priors = np.exp(levels.base + said), np.exp(levels.base + said_of_peers)
    # The attributes count as so many values: fewer where the item's own contradict them.
    surprise = max((own_sum / count / prior - 1) ** 2 - noise / count, 0) if count else 0
    credit = np.clip(noise / (levels.doubt + surprise + 1e-9), 1e-3, LEAST_PAST)
    scale = (max(own_sum, 0) + credit * prior) / (their_sums.clip(0) + credit * their_priors)
    return scale, np.zeros(len(peers))


def _draw(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All peers if they are few, else a systematic sample. Returns them and their weights, which sum to 1."""
    if len(weights) <= _PEERS:
        return np.arange(len(weights)), weights / weights.sum()
    order = np.argsort(weights, kind="stable")
    drawn = np.searchsorted(weights[order].cumsum(), (np.arange(_PEERS) + 0.5) / _PEERS * weights.sum())
    chosen, counts = np.unique(order[drawn], return_counts=True)
    return chosen, counts / _PEERS


def _mix(
    forecast: Distribution,
    place: tuple[int, int],
    donors: tuple[np.ndarray, int],
    weights: np.ndarray,
    scale: np.ndarray,
    shift: np.ndarray,
) -> None:
    scale, shift = scale[:, None], shift[:, None]
    means = scale * forecast.mean[donors] + shift
    forecast.mean[place] = forecast.point[place] = weights @ means
    apart = np.square(means - forecast.mean[place])
    forecast.variance[place] = weights @ (scale**2 * forecast.variance[donors] + apart)
    if forecast.levels:
        values = (
            scale[..., None] * at_scores(forecast.quantiles[donors], forecast.levels, SCORES)
            + shift[..., None]
        )
        masses = np.outer(weights, WEIGHTS).ravel()
        for step, pooled in enumerate(values.swapaxes(0, 1).reshape(means.shape[1], -1)):
            order = np.argsort(pooled)
            below = masses[order].cumsum() - masses[order] / 2
            forecast.quantiles[(*place, step)] = np.interp(forecast.levels, below, pooled[order])
        forecast.point[place] = forecast.quantiles[place][:, forecast.levels.index(0.5)]
