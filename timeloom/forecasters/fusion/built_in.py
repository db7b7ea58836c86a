"""The built-in members of a per-step fusor: classical methods, and test-time augmentations of one model.

Each takes `MemberInputs` and gives deciles (rows, horizon, 9), with NaN where it abstains. The fusors that
ship have no augmentation, since none earns its time, but stored ones do.
"""

from collections.abc import Callable, Sequence

import numpy as np

from timeloom.forecasters.fusion.classical import (
    autoregression,
    ets,
    seasonal_naive,
    seasonal_quantiles,
    theta,
)
from timeloom.forecasters.fusion.features import TRAITS, Ask, MemberInputs, describe, typical_change
from timeloom.series.grid.season import guess_season

PLAIN, WITHOUT_EFFECTS, PEERS = "plain", "without-effects", "peers"
LEAST_STEPS = 12  # That an augmentation leaves the model.


@np.errstate(all="ignore")  # A member abstains where its arithmetic fails.
def forecast_members(
    names: Sequence[str],
    model: Ask,
    past: np.ndarray,
    plain: np.ndarray,
    periods: np.ndarray,
    season: int | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the first gate reads of `past` (rows, time), given the model's `plain` deciles of it.

    Returns the deciles (rows, horizon, 1 + names, 9), the traits (rows, horizon, traits) and MASE's scale
    (rows, 1). `without-effects` and `peers` need more than a series' own values, and are left NaN.
    """
    deciles = np.full((*plain.shape[:2], 1 + len(names), 9), np.nan)
    traits, scale = np.full((*plain.shape[:2], len(TRAITS)), np.nan, np.float32), np.zeros((len(past), 1))
    past = np.where(np.isfinite(past), past, np.nan)
    seasons = np.array([season or guess_season(row[None, np.isnan(row).argmin() :]) for row in past])
    seasons[np.isnan(past).all(-1)] = 0
    for steps in np.unique(seasons[seasons > 0]).tolist():
        alike = seasons == steps
        rows = MemberInputs(model, past[alike], plain[alike], periods[alike], steps)
        scale[alike, 0] = typical_change(rows.past, steps)
        traits[alike], deciles[alike, :, 0] = describe(rows, scale[alike, 0]), rows.plain
        for place, name in enumerate(names, 1):
            if member := BUILT_IN[name]:
                deciles[alike, :, place] = member(rows)
    return np.where(np.isfinite(deciles), deciles, np.nan), traits, scale


def negated(rows: MemberInputs) -> np.ndarray:
    return -rows.ask(-rows.past, rows.lengths)[..., ::-1]


def recent(rows: MemberInputs) -> np.ndarray:
    """From the last quarter of the past, or its last three seasons."""
    return _shortened(rows, np.maximum(rows.lengths // 4, 3 * rows.season))


def latest(rows: MemberInputs) -> np.ndarray:
    """From so little that a long season is lost, and what the series has just done is all."""
    return _shortened(rows, np.maximum(rows.lengths // 16, min(3 * rows.season // 2, 96)))


def logarithm(rows: MemberInputs) -> np.ndarray:
    """For a past that is never negative. The offset keeps zeros in reach, in any unit."""
    offset = 0.05 * np.nanmean(rows.past, -1, keepdims=True)
    suits = (np.nanmin(rows.past, -1) >= 0) & (offset[:, 0] > 0)
    logs = rows.ask(np.log(np.where(suits[:, None], rows.past + offset, 1)), rows.lengths * suits)
    return np.exp(logs) - offset[..., None]


def coarse(rows: MemberInputs) -> np.ndarray:
    """At a step of about four, which divides the season if any does."""
    return _coarsened(rows, next((steps for steps in (4, 3, 5, 6, 7) if rows.season % steps == 0), 3))


def coarser(rows: MemberInputs) -> np.ndarray:
    """At a step of one season, which hides it. If that is short, of four."""
    return _coarsened(rows, rows.season if rows.season > 7 else 4 * max(rows.season, 2))


@np.errstate(all="ignore")
def peers(rows: MemberInputs) -> tuple[np.ndarray, np.ndarray]:
    """The plain forecast, moved to the sum of those of the rows' common path and of what each adds to it.

    That path is less noisy than any row, so its season is easier to see. Also returns the `PEER_TRAITS`.
    """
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


def _shortened(rows: MemberInputs, lengths: np.ndarray) -> np.ndarray:
    lengths = np.maximum(lengths, LEAST_STEPS)
    return rows.ask(rows.past, np.where(lengths < 0.8 * rows.lengths, lengths, 0))


def _coarsened(rows: MemberInputs, steps: int) -> np.ndarray:
    """The plain forecast, moved to where a forecast of the means of so many `steps` puts them."""
    blocks, count = rows.lengths // steps, len(rows.past)
    blocks = np.where((blocks >= LEAST_STEPS) & (2 * rows.horizon >= steps), blocks, 0)
    if not blocks.any():
        return np.full_like(rows.plain, np.nan)
    means = rows.filled[:, -blocks.max() * steps :].reshape(count, -1, steps).mean(-1)
    wanted = rows.ask(means, blocks, steps).mean(-1)

    # The last block is made whole with the steps of a block, or a season, before.
    path, back = np.hstack([rows.filled, rows.plain.mean(-1)]), max(steps, rows.season)
    lag = np.where(rows.lengths >= back, back, steps)[:, None]
    rest = np.take_along_axis(path, path.shape[-1] - lag + np.arange(-rows.horizon % steps), -1)
    shifts = wanted - np.hstack([path[:, -rows.horizon :], rest]).reshape(count, -1, steps).mean(-1)

    # Lines join the middles of the blocks, from no shift at the last value.
    middles = np.append(-1, np.arange(shifts.shape[-1]) * steps + (steps - 1) / 2)
    place = np.interp(np.arange(rows.horizon), middles, np.arange(len(middles)))
    before, shifts = place.astype(int), np.pad(shifts, ((0, 0), (1, 1)))
    shift = shifts[:, before] + (place - before) * (shifts[:, before + 1] - shifts[:, before])
    return rows.plain + shift[..., None]


# A stored gate has learned each one's errors, so a member that changes takes a new name.
BUILT_IN: dict[str, Callable[[MemberInputs], np.ndarray] | None] = {
    "negated": negated,
    "recent": recent,
    "latest": latest,
    "logarithm": logarithm,
    "coarse": coarse,
    "coarser": coarser,
    "seasonal-naive": seasonal_naive,
    "seasonal-quantiles": seasonal_quantiles,
    "theta": theta,
    "ets": ets,
    "autoregression": autoregression,
    WITHOUT_EFFECTS: None,
    PEERS: None,
}
