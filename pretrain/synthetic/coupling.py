"""Make the series of a group depend on one another, whatever source they came from.

Targets are (groups, variates, time) and covariates (groups, covariates, time), float32 with NaN for missing.
"""

import numpy as np
from numpy.random import Generator

from pretrain.synthetic import processes
from pretrain.synthetic.processes import coin, log_uniform, normal, remember, some_rows, uniform, wander

LONGEST_LAG = 200


def couple(rng: Generator, targets: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets with effects on them, and the covariates as they are seen. Empty ones are made up."""
    groups, variates, length = targets.shape
    if variates > 1:
        targets = _share_moves(rng, targets)
    if not (count := covariates.shape[1]):
        return targets, covariates
    drivers = covariates.reshape(-1, length).copy()
    is_empty = np.isnan(drivers).all(1)
    drivers[is_empty] = _made_up(rng, int(is_empty.sum()), length)
    is_present = np.arange(count) < rng.integers(1, count + 1, (groups, 1))
    is_present = rng.permuted(is_present, axis=1).reshape(-1, 1) | ~is_empty[:, None]

    responses = _responses(rng, drivers).reshape(groups, count, length)
    joint = some_rows(rng, groups, 0.15)  # One covariate's effect is larger while another is high.
    responses[joint, 0] *= 1 + np.tanh(responses[joint, -1])
    matters = is_present & (rng.random((groups * count, 1)) < uniform(rng, groups, 0.1, 1).repeat(count, 0))
    sizes = matters * log_uniform(rng, groups * count, 0.1, 2) * np.where(coin(rng, len(matters), 0.5), 1, -1)
    by_target = 1 + 0.5 * normal(rng, groups * variates * count).reshape(groups, variates, count)
    effects = (by_target * sizes.reshape(groups, 1, count).astype(np.float32)) @ responses
    targets = _with_effects(rng, targets.reshape(-1, length), effects.reshape(-1, length))
    targets = targets.reshape(groups, variates, length)

    # While a rare switch is on, a shop is closed or a machine is off.
    switch = drivers[::count]
    is_switch = ((switch == 0) | (switch == 1)).all(1, keepdims=True) & (switch.mean(1, keepdims=True) < 0.3)
    is_closed = is_switch & is_present[::count] & coin(rng, groups, 0.12) & (switch == 1)
    lowest = np.fmin(np.fmin.reduce(targets, 2, keepdims=True), 0)
    targets = np.where(is_closed[:, None] & ~np.isnan(targets), lowest, targets)
    seen = np.where(is_present, _as_seen(rng, drivers), np.float32("nan"))
    return targets, seen.reshape(groups, count, length)


def _share_moves(rng: Generator, targets: np.ndarray) -> np.ndarray:
    """Let the others take up the first target's moves, at once or later, a little or wholly."""
    groups, variates, length = targets.shape
    others = targets[:, 1:].reshape(-1, length)
    count = len(others)
    lags = coin(rng, count, 0.3) * min(LONGEST_LAG, length / 4) ** uniform(rng, count, 0, 1)
    leader = _delayed(_z_scores(targets[:, 0])[0].repeat(variates - 1, 0), lags)
    leader *= np.where(coin(rng, count, 0.85), 1, -1).astype(np.float32)
    own, mean, deviation = _z_scores(others)
    noise = coin(rng, count, 0.5) * log_uniform(rng, count, 0.05, 1) * processes.shocks(rng, count, length)
    mixed = mean + deviation * (
        leader + coin(rng, count, 0.85) * log_uniform(rng, count, 0.05, 3) * own + noise
    )
    is_linked = coin(rng, count, 0.75) & ~np.isnan(others)
    return np.concatenate([targets[:, :1], np.where(is_linked, mixed, others).reshape(groups, -1, length)], 1)


def _made_up(rng: Generator, count: int, length: int) -> np.ndarray:
    """Events, prices and weather."""
    kind = rng.choice(4, count, p=[0.2, 0.22, 0.23, 0.35])
    dated, spells, priced, smooth = (np.flatnonzero(kind == each) for each in range(4))
    values = np.empty((count, length), np.float32)
    values[dated] = processes.events(rng, len(dated), length, 2, length / 10 + 3) != 0
    values[spells] = wander(rng, len(spells), length, 0.3, 40) > uniform(rng, len(spells), 0, 2)
    listed = processes.hold(processes.events(rng, len(priced), length, 0.5, length / 12 + 1))
    is_cut = wander(rng, len(priced), length, 0.3, 6) > uniform(rng, len(priced), 0.5, 2.5)
    depth = uniform(rng, len(priced), 0.05, 0.3) * np.exp(0.3 * wander(rng, len(priced), length, 1, 8))
    values[priced] = np.exp(log_uniform(rng, len(priced), 0.01, 0.15) * listed - is_cut * depth)
    weather = wander(rng, len(smooth), length, 0.5, 300)
    rows = some_rows(rng, len(smooth), 0.5)
    weather[rows] = remember(weather[rows], log_uniform(rng, len(rows), 1, 16))
    rows = some_rows(rng, len(smooth), 0.2)  # Rain.
    weather[rows] = np.maximum(weather[rows] - uniform(rng, len(rows), 0.3, 1.3), 0) ** 1.5
    values[smooth] = weather
    return values


def _responses(rng: Generator, drivers: np.ndarray) -> np.ndarray:
    """How a target may follow each driver: straight, bent or by a switch; at once, late or slowly."""
    count, length = drivers.shape
    values = _z_scores(drivers)[0]
    past_knot = values - 0.7 * normal(rng, count)
    kind = rng.choice(5, count, p=[0.55, 0.14, 0.13, 0.12, 0.06])
    hinged, bowed, saturating, switched = (np.flatnonzero(kind == each) for each in range(1, 5))
    values[hinged] = np.maximum(past_knot[hinged] * np.sign(normal(rng, len(hinged))), 0) * 1.5
    values[bowed] = np.abs(past_knot[bowed]) * 1.5
    values[saturating] = np.tanh(past_knot[saturating] * uniform(rng, len(saturating), 0.7, 3)) * 1.5
    values[switched] = 2 * (past_knot[switched] > 0)
    values -= values.mean(1, keepdims=True)

    rows = some_rows(rng, count, 0.25)
    share = uniform(rng, len(rows), -0.3, 1)  # Below zero, a promotion is followed by a dip.
    values[rows] += share * (
        remember(values[rows], log_uniform(rng, len(rows), 1, 24)) - values[rows] * (share > 0)
    )
    rows = some_rows(rng, count, 0.2)
    longest = np.where(coin(rng, len(rows), 0.5), 0.02, 1) * min(LONGEST_LAG, length / 4)
    values[rows] = _delayed(values[rows], np.maximum(longest, 2) ** uniform(rng, len(rows), 0, 1))
    rows = some_rows(rng, count, 0.5)
    values[rows] *= 1 + log_uniform(rng, len(rows), 0.1, 0.5) * wander(rng, len(rows), length, 1, 500)
    return values


def _with_effects(rng: Generator, targets: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Add them, or multiply a series that is never negative. Counts stay counts."""
    count = len(targets)
    scores, mean, deviation = _z_scores(targets)
    # An effect may be as small as a series' change in a step, or as large as all that it does.
    step = np.minimum(np.abs(np.diff(scores)).mean(1, keepdims=True) + 0.01, 1)
    effects = effects * deviation * step ** uniform(rng, count, 0, 1)
    is_positive = ~(targets < 0).any(1, keepdims=True)
    factors = np.exp((effects / (np.abs(mean) + deviation)).clip(-3, 3))
    changed = np.where(is_positive & coin(rng, count, 0.65), targets * factors, targets + effects)
    changed = np.where(is_positive, np.maximum(changed, 0), changed)
    are_counts = np.flatnonzero(~(targets % 1 > 0).any(1))
    changed[are_counts] = np.floor(changed[are_counts] + rng.random(changed[are_counts].shape, np.float32))
    return changed


def _as_seen(rng: Generator, drivers: np.ndarray) -> np.ndarray:
    """With noise, with gaps, or from a late start."""
    count, length = drivers.shape
    rows = some_rows(rng, count, 0.12)
    noise = log_uniform(rng, len(rows), 0.05, 0.8) * wander(rng, len(rows), length, 0.2, 20)
    drivers[rows] += _z_scores(drivers[rows])[2] * noise
    processes.add_gaps(rng, drivers, 0.1, memory=(0.02, 40), above=(0.3, 2.2))
    is_early = np.arange(length) < coin(rng, count, 0.1) * uniform(rng, count, 0.1, 0.9) * length
    return np.where(is_early, np.float32("nan"), drivers)


def _z_scores(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each row, zero where it is missing; and its mean and deviation."""
    observed = ~np.isnan(values)
    count = np.maximum(observed.sum(1, keepdims=True), 1)
    filled = np.where(observed, values, 0).astype(np.float64)
    mean = filled.sum(1, keepdims=True) / count
    centered = (filled - mean) * observed
    deviation = np.sqrt(np.square(centered).sum(1, keepdims=True) / count) + 1e-20
    return (centered / deviation).astype(np.float32), mean.astype(np.float32), deviation.astype(np.float32)


def _delayed(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, (np.arange(values.shape[1]) - lags.astype(int)).clip(0), 1)
