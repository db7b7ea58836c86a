"""Whole series: seasons, trends and noise put together, then observed as counts, bounded or with gaps."""

import numpy as np
from numpy.random import Generator

from pretrain.synthetic import processes
from pretrain.synthetic.processes import (
    coin,
    log_uniform,
    normal,
    remember,
    some_rows,
    standardize,
    uniform,
    wander,
)
from pretrain.synthetic.seasons import SHORT_LENGTH, seasons


def generate(rng: Generator, count: int, length: int) -> np.ndarray:
    """`count` series of `length` points, float32, NaN in their gaps.

    Short series lean to the trends and seasons of business data, long ones to those of sensors and demand.
    """
    drawn = max(length, 16)
    families = (operational, economic, smooth, switching)
    shares = [0.22, 0.68, 0.08, 0.02] if length <= SHORT_LENGTH else [0.78, 0.1, 0.09, 0.03]
    counts = rng.multinomial(count, shares)
    values = np.concatenate(
        [family(rng, rows, drawn) for family, rows in zip(families, counts, strict=True)], dtype=np.float32
    )
    return observe(rng, standardize(values))[rng.permutation(count), :length]


def operational(rng: Generator, count: int, length: int, season: np.ndarray | None = None) -> np.ndarray:
    """Load, traffic, weather: a season about a level that strays, slowly and fast, and mostly returns."""
    season = (seasons(rng, count, length) if season is None else season) * coin(rng, count, 0.9)
    unrest = np.where(
        coin(rng, count, 0.25), log_uniform(rng, count, 0.005, 0.2), log_uniform(rng, count, 0.15, 2)
    )
    noise = log_uniform(rng, count, 0.1, 1) * processes.shocks(rng, count, length) * coin(rng, count, 0.8)
    quick = remember(processes.shocks(rng, count, length), log_uniform(rng, count, 1, 24))
    smoothed = some_rows(rng, count, 0.35)
    quick[smoothed] = standardize(remember(quick[smoothed], log_uniform(rng, len(smoothed), 1, 6)))
    noise += uniform(rng, count, 0.2, 1) * quick
    # Busy hours are often the noisy ones.
    noise *= np.exp(coin(rng, count, 0.4) * uniform(rng, count, 0, 0.5) * season.clip(-2, 2))
    level = uniform(rng, count, -0.2, 1).clip(0) * wander(rng, count, length, 16, 200)
    level += log_uniform(rng, count, 0.2, 2) * wander(rng, count, length, 200, 4000)
    level += (
        coin(rng, count, 0.2) * log_uniform(rng, count, 0.5, 3) * processes.level_shifts(rng, count, length)
    )
    trend = coin(rng, count, 0.2) * log_uniform(rng, count, 0.1, 4) * processes.trend(rng, count, length)
    return season + unrest * (noise + level) + trend


def economic(rng: Generator, count: int, length: int, season: np.ndarray | None = None) -> np.ndarray:
    """Sales, output, prices: a state-space level with drift, a season and noise, often multiplied."""
    walk = processes.shocks(rng, count, length)
    momentum = some_rows(rng, count, 0.35)
    walk[momentum] = remember(walk[momentum], log_uniform(rng, len(momentum), 0.7, 8))
    level = log_uniform(rng, count, 0.1, 2) * standardize(walk.cumsum(1)) * coin(rng, count, 0.85)
    level += coin(rng, count, 0.75) * log_uniform(rng, count, 0.4, 4) * processes.trend(rng, count, length)
    level += coin(rng, count, 0.15) * 0.5 * processes.level_shifts(rng, count, length)
    level += coin(rng, count, 0.4) * log_uniform(rng, count, 0.05, 0.6) * wander(rng, count, length, 2, 30)
    level = standardize(level)
    height = log_uniform(rng, count, 0.03, 2)
    season = coin(rng, count, 0.68) * height * (seasons(rng, count, length) if season is None else season)
    noise = height * log_uniform(rng, count, 0.1, 2) * coin(rng, count, 0.9)
    values = level + season + noise * processes.shocks(rng, count, length)
    growth = uniform(rng, count, 0.1, 0.8) / np.maximum(height, 0.8)
    return np.where(coin(rng, count, 0.5), np.exp((growth * values).clip(-8, 8)), values)


def smooth(rng: Generator, count: int, length: int) -> np.ndarray:
    """Gaussian processes, and the clean lines and cycles that people try first."""
    values = processes.gaussian_process(rng, count, length)
    clean = some_rows(rng, count, 0.4)
    line = (
        np.linspace(-1, 1, length, dtype=np.float32)
        * normal(rng, len(clean))
        * log_uniform(rng, len(clean), 1, 8)
    )
    period = log_uniform(rng, len(clean), 4, length / 5 + 4)
    wave = np.sin(2 * np.pi * (np.arange(length, dtype=np.float32) / period + uniform(rng, len(clean), 0, 1)))
    kind = rng.integers(3, size=(len(clean), 1))
    values[clean] = line * (kind != 0) + wave * (kind != 1)
    return values + coin(rng, count, 0.6) * log_uniform(rng, count, 0.01, 0.7) * normal(rng, count, length)


def switching(rng: Generator, count: int, length: int) -> np.ndarray:
    """Machines: levels that hold until they are set anew."""
    levels = processes.hold(processes.events(rng, count, length, 2, length / 8))
    return levels + log_uniform(rng, count, 0.005, 0.5) * processes.shocks(rng, count, length)


def observe(rng: Generator, values: np.ndarray) -> np.ndarray:
    count, length = values.shape

    rows = some_rows(rng, count, 0.15)
    spikes = processes.events(rng, len(rows), length, 0.5, length / 60 + 1)
    spikes = np.where(coin(rng, len(rows), 0.6), np.abs(spikes), spikes)
    values[rows] += log_uniform(rng, len(rows), 1, 6) * remember(spikes, log_uniform(rng, len(rows), 0.2, 4))

    rows = some_rows(rng, count, 0.04)
    outage = wander(rng, len(rows), length, 20, 300) > uniform(rng, len(rows), 1.5, 2.5)
    values[rows] = np.where(outage, values[rows].min(1, keepdims=True), values[rows])

    kind = rng.choice(6, count, p=[0.72, 0.1, 0.06, 0.03, 0.05, 0.04])
    skewed, floored, bounded, counted, rounded = (np.flatnonzero(kind == each) for each in range(1, 6))
    values[skewed] = np.exp(uniform(rng, len(skewed), 0.2, 0.9) * values[skewed].clip(-6, 6))
    values[floored] = np.maximum(values[floored], uniform(rng, len(floored), -1.2, 0.5))
    values[bounded] = np.tanh(
        values[bounded] * uniform(rng, len(bounded), 0.5, 2) + normal(rng, len(bounded))
    )
    rate = np.exp(uniform(rng, len(counted), 0.2, 1.2) * values[counted].clip(-4, 4))
    values[counted] = rng.poisson(log_uniform(rng, len(counted), 0.05, 30) * rate)
    values[rounded] = np.round(values[rounded] * log_uniform(rng, len(rounded), 1, 8))

    processes.add_gaps(rng, values, 0.08, memory=(0.02, 40), above=(0.7, 2.2))
    return values
