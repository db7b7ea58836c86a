"""Families that grow, decay or wander without bound, given seasons (count, length) and their periods."""

import numpy as np
from numpy.random import Generator
from scipy import signal

from pretrain.synthetic import processes
from pretrain.synthetic.draws import coin, log_uniform, some_rows, standardize, uniform
from pretrain.synthetic.noise import normal, remember, wander

FURTHEST_LOG = 12.0


def compounding(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Users, prices, a cooling oven: a rate of growth or decay that holds, drifts, fades or is set anew."""
    count, length = season.shape
    time = np.arange(length, dtype=np.float32)
    rate = log_uniform(rng, count, 0.3, 9) / length * np.where(coin(rng, count, 0.62), 1, -1)
    rates = rate * (
        1 + coin(rng, count, 0.5) * log_uniform(rng, count, 0.1, 1) * wander(rng, count, length, 2, 400)
    )
    rows = some_rows(rng, count, 0.2)
    rates[rows] += rate[rows] * processes.hold(processes.events(rng, len(rows), length, 0.7, 4))
    rows = some_rows(rng, count, 0.2)
    turn = (time / length - uniform(rng, len(rows), 0.1, 1)) * log_uniform(rng, len(rows), 4, 15)
    rates[rows] /= 1 + np.exp(turn)

    noise = remember(processes.shocks(rng, count, length), log_uniform(rng, count, 0.1, 4))
    roughness = coin(rng, count, 0.92) * log_uniform(rng, count, 0.002, 0.12)
    steps = rates + coin(rng, count, 0.35) * np.abs(rate) * log_uniform(rng, count, 0.2, 3) * normal(
        rng, count, length
    )
    seasonal = coin(rng, count, 0.45) * log_uniform(rng, count, 0.02, 0.35) * season.clip(-4, 4)
    level = np.exp(steps.cumsum(1).clip(-FURTHEST_LOG, FURTHEST_LOG) + seasonal)
    is_relative = coin(rng, count, 0.75)
    values = level + roughness * noise * np.where(is_relative, level, np.median(level, axis=1, keepdims=True))
    return (values + coin(rng, count, 0.12) * log_uniform(rng, count, 0.05, 5)).astype(np.float32)


def drifting(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Indices, rates and meters: random walks with or without drift, and lines under noise."""
    count, length = season.shape
    steps = np.where(coin(rng, count, 0.5), normal(rng, count, length), processes.shocks(rng, count, length))
    rows = some_rows(rng, count, 0.3)
    steps[rows] = remember(steps[rows], log_uniform(rng, len(rows), 0.5, 8))
    drift = coin(rng, count, 0.5) * log_uniform(rng, count, 0.02, 3) * np.where(coin(rng, count, 0.7), 1, -1)
    values = (steps * np.where(coin(rng, count, 0.3) & (drift != 0), 0.05, 1) + drift).cumsum(1)
    values += coin(rng, count, 0.45) * log_uniform(rng, count, 0.2, 8) * normal(rng, count, length)
    values += coin(rng, count, 0.3) * log_uniform(rng, count, 0.5, 20) * season
    lift = coin(rng, count, 0.7) * (np.ptp(values, axis=1, keepdims=True) * log_uniform(rng, count, 0.05, 10))
    return (values - values.min(1, keepdims=True) * (lift > 0) + lift).astype(np.float32)


def resonant(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Business cycles, control loops, swell: autoregressions with complex roots, whose phase drifts."""
    count, length = season.shape
    values = processes.shocks(rng, count, length)
    for rows in np.array_split(np.arange(count), min(count, 12)):
        period = float(np.exp(rng.uniform(np.log(2.5), np.log(length / 6 + 3))))
        radius = np.exp(-1 / (period * np.exp(rng.uniform(-1.5, 2))))
        roots = [1, -2 * radius * np.cos(2 * np.pi / period), radius**2]
        values[rows] = signal.lfilter([1, rng.uniform(-0.8, 0.8)], roots, values[rows], axis=1)
    values = standardize(values) + coin(rng, count, 0.4) * log_uniform(rng, count, 0.2, 3) * season
    values += coin(rng, count, 0.5) * log_uniform(rng, count, 0.2, 3) * wander(rng, count, length, 20, 2000)
    return values + coin(rng, count, 0.6) * log_uniform(rng, count, 0.03, 0.7) * normal(rng, count, length)


def blank_stretches(rng: Generator, values: np.ndarray) -> np.ndarray:
    """Runs of missing rows in a few series, so that some origins come right after one."""
    count, length = values.shape
    rows = some_rows(rng, count, 0.08)
    holes = wander(rng, len(rows), length, 4, 48) > uniform(rng, len(rows), 0.4, 1.2)
    values[rows] = np.where(holes, np.nan, values[rows])
    return values
