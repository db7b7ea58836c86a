"""Families that imitate one field each, given seasons (count, length) and their periods (count, 1)."""

import numpy as np
from numpy.random import Generator
from scipy import signal

from pretrain.synthetic import processes
from pretrain.synthetic.processes import coin, log_uniform, normal, remember, some_rows, uniform, wander

FURTHEST_LOG = 12.0


def sales(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Units sold: a season and promotions that multiply, stock-outs, and products that start and end."""
    count, length = season.shape
    log_rate = log_uniform(rng, count, 0.03, 0.45) * season.clip(-5, 8) + _log_level(rng, count, length, 0.5)
    promoted = wander(rng, count, length, 0.3, 6) > uniform(rng, count, 0.6, 2.2)
    depth = coin(rng, count, 0.45) * log_uniform(rng, count, 0.2, 1.8)
    log_rate += promoted * depth * (1 + 0.4 * wander(rng, count, length, 1, 4))
    rate = log_uniform(rng, count, 0.2, 2000) * np.exp(log_rate.clip(-6, 5))
    rate *= ~(coin(rng, count, 0.2) & (wander(rng, count, length, 4, 200) > uniform(rng, count, 0.5, 2)))
    return _count(rng, rate, log_uniform(rng, count, 0.03, 0.5))


def arrivals(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Small counts, such as passengers or spare parts, often with hours in which nothing comes."""
    count, length = season.shape
    busy = np.exp(coin(rng, count, 0.85) * uniform(rng, count, 0.1, 1) * season.clip(-4, 4))
    closing = some_rows(rng, count, 0.4)
    busy[closing] = (season[closing] - uniform(rng, len(closing), -1.2, 0.2)).clip(0)
    rate = log_uniform(rng, count, 0.08, 40) * busy * np.exp(_log_level(rng, count, length, 0.4).clip(-4, 3))
    counts = _count(rng, rate, log_uniform(rng, count, 0.05, 0.9))
    lumpy = some_rows(rng, count, 0.15)
    counts[lumpy] *= np.exp(uniform(rng, len(lumpy), 0.3, 1) * normal(rng, len(lumpy), length))
    return counts


def outbreaks(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Cases of a disease: a wave in most cycles, early or late, small or large, and little in between."""
    count, length = season.shape
    cycle = np.where((cycle >= 12) & coin(rng, count, 0.8), cycle, log_uniform(rng, count, 12, 200))
    turns = np.arange(length, dtype=np.float32) / cycle + uniform(rng, count, 0, 1)
    wave = turns.astype(int)

    def of_each_wave() -> np.ndarray:
        return np.take_along_axis(normal(rng, count, wave.max() + 1), wave, 1)

    late = turns - wave - 0.5 - (log_uniform(rng, count, 0.02, 0.1) * of_each_wave()).clip(-0.2, 0.2)
    width = log_uniform(rng, count, 0.03, 0.13) * np.exp(0.2 * of_each_wave())
    bell = np.cosh((late / width * np.where(late < 0, 1, uniform(rng, count, 0.6, 1.1))).clip(-9, 9)) ** -2
    height = log_uniform(rng, count, 3, 3000) * np.exp(uniform(rng, count, 0.2, 1) * of_each_wave())
    between = log_uniform(rng, count, 0.002, 1) * np.where(coin(rng, count, 0.4), height[:, :1], 1)
    rate = (height * bell + between) * np.exp(0.5 * _log_level(rng, count, length, 0.5).clip(-4, 4))
    return _count(rng, rate, log_uniform(rng, count, 0.03, 0.4))


def bursts(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Page views, floods, latencies: a calm level, and jumps of any size that die away."""
    count, length = season.shape
    level = coin(rng, count, 0.8) * log_uniform(rng, count, 0.03, 0.6) * season.clip(-4, 4)
    level += _log_level(rng, count, length, 0.6)
    level += log_uniform(rng, count, 0.01, 0.3) * remember(
        processes.shocks(rng, count, length), log_uniform(rng, count, 0.2, 4)
    )
    jumps = processes.events(rng, count, length, length / 400 + 0.5, length / 12)
    jumps = np.abs(jumps) ** uniform(rng, count, 1, 3)
    memory = log_uniform(rng, count, 0.3, 6)
    decay = remember(jumps, memory) * np.sqrt(1 + memory / 2)
    decay += uniform(rng, count, 0, 0.6) * remember(jumps, 8 * memory)
    return np.exp(level.clip(-6, 6)) * (1 + log_uniform(rng, count, 0.3, 5) * decay)


def shifts(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """A plant or a household: idle and steady, or at work and erratic, at about the usual hours."""
    count, length = season.shape
    whim = log_uniform(rng, count, 0.03, 1) * wander(rng, count, length, 2, 100)
    working = season + whim > uniform(rng, count, -0.5, 0.9)
    load = log_uniform(rng, count, 0.05, 0.6) * wander(rng, count, length, 0.5, 12)
    load += uniform(rng, count, 0, 0.4) * season.clip(-3, 3) + _log_level(rng, count, length, 0.3)
    appliance = wander(rng, count, length, 1, 8) + 0.5 * season > uniform(rng, count, 1, 3)
    idle = wander(rng, count, length, 0.3, 3) + wander(rng, count, length, 30, 1000)
    idle *= coin(rng, count, 0.8) * log_uniform(rng, count, 0.002, 0.08)
    return idle + np.exp(load.clip(-4, 3)) * (
        working + coin(rng, count, 0.5) * appliance * uniform(rng, count, 0, 4)
    )


def clean(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Waves, on and off cycles, ramps and lines, of any period and with little noise or none."""
    count, length = season.shape
    time = np.arange(length) + rng.integers(10_000, size=(count, 1))

    def wave(period: np.ndarray) -> np.ndarray:
        period = np.where(coin(rng, count, 0.75) | (period < 4), period.round(), period)
        phase, duty = (time % period / period).astype(np.float32), uniform(rng, count, 0.03, 0.97)
        shapes = [np.sin(2 * np.pi * phase + 1), 2 * (phase < duty), 2 * phase, 4 * np.abs(phase - 0.5)]
        return np.choose(rng.choice(4, (count, 1), p=[0.45, 0.37, 0.09, 0.09]), shapes)

    values = wave(np.where(coin(rng, count, 0.25), cycle, log_uniform(rng, count, 2, length / 2.5)))
    values += (
        coin(rng, count, 0.15)
        * log_uniform(rng, count, 0.2, 2)
        * wave(log_uniform(rng, count, 2, length / 3))
    )
    line = coin(rng, count, 0.25) * log_uniform(rng, count, 0.3, 20) * np.sign(normal(rng, count))
    values = values * ((line == 0) | coin(rng, count, 0.7)) + line * np.linspace(0, 1, length)
    return values + coin(rng, count, 0.6) * log_uniform(rng, count, 0.005, 0.4) * normal(rng, count, length)


def add_faults(rng: Generator, values: np.ndarray) -> np.ndarray:
    """A few series get a wrong reading or two, or gaps."""
    count, length = values.shape
    rows = some_rows(rng, count, 0.08)
    spikes = processes.events(rng, len(rows), length, 0.7, 4)
    ranges = np.nanmax(values[rows], 1, keepdims=True) - np.nanmin(values[rows], 1, keepdims=True)
    values[rows] += 2 * ranges * np.where(spikes < -1, spikes / 2, np.abs(spikes))
    processes.add_gaps(rng, values, 0.06, memory=(0.02, 40), above=(0.7, 2.2))
    return values


def _log_level(rng: Generator, count: int, length: int, most: float) -> np.ndarray:
    level = log_uniform(rng, count, most / 12, most / 1.5) * wander(rng, count, length, 2, 60)
    level += log_uniform(rng, count, most / 6, 1.5 * most) * wander(rng, count, length, 60, 3000)
    return level + coin(rng, count, 0.2) * most * processes.level_shifts(rng, count, length)


def _count(rng: Generator, rate: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Poisson counts whose rate is itself uncertain, as real counts' is."""
    return rng.poisson(rate * np.exp(scatter * normal(rng, *rate.shape))).astype(np.float32)


def compounding(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Users, prices, a cooling oven: a rate of growth or decay that holds, drifts, fades or is set anew."""
    count, length = season.shape
    # Most live for only a part of the window, or a long window would never hold a brisk rate.
    life = np.where(coin(rng, count, 0.75), log_uniform(rng, count, 4 + length / 16, length), length)
    time = np.arange(length, dtype=np.float32) - uniform(rng, count, 0, 0.4) * (length - life)
    is_alive = (time >= 0) & (time <= life)
    log_change = np.where(coin(rng, count, 0.3), uniform(rng, count, 4, 11), log_uniform(rng, count, 0.5, 8))
    rate = log_change / life * np.where(coin(rng, count, 0.5), 1, -1)
    rates = rate * (
        1 + coin(rng, count, 0.5) * log_uniform(rng, count, 0.1, 1) * wander(rng, count, length, 2, 400)
    )
    rows = some_rows(rng, count, 0.2)
    rates[rows] += rate[rows] * processes.hold(processes.events(rng, len(rows), length, 0.7, 4))
    rows = some_rows(rng, count, 0.2)
    turn = ((time / life)[rows].clip(0, 1) - uniform(rng, len(rows), 0.1, 1)) * log_uniform(
        rng, len(rows), 4, 15
    )
    rates[rows] /= 1 + np.exp(turn)

    noise = remember(processes.shocks(rng, count, length), log_uniform(rng, count, 0.1, 4))
    roughness = coin(rng, count, 0.92) * log_uniform(rng, count, 0.002, 0.12)
    steps = rates + coin(rng, count, 0.35) * np.abs(rate) * log_uniform(rng, count, 0.2, 3) * normal(
        rng, count, length
    )
    seasonal = coin(rng, count, 0.45) * log_uniform(rng, count, 0.02, 0.35) * season.clip(-4, 4)
    level = np.exp((steps * is_alive).cumsum(1).clip(-FURTHEST_LOG, FURTHEST_LOG) + seasonal)
    is_relative = coin(rng, count, 0.75)
    values = level + roughness * noise * np.where(is_relative, level, np.exp(rate * life / 2))
    values += coin(rng, count, 0.12) * log_uniform(rng, count, 0.05, 5)
    rows = some_rows(rng, count, 0.25)
    fewest = log_uniform(rng, len(rows), 0.2, 100)
    values[rows] = rng.poisson(fewest * values[rows].clip(0) / level[rows].min(1, keepdims=True))
    values[coin(rng, count, 0.2) & (rng.random(values.shape, np.float32) < 1.2 / life)] = 0  # An outage.
    is_before_launch = coin(rng, count, 0.35) & (time < 0) & (time >= -life)
    return np.where(is_alive, values, np.where(is_before_launch, 0, np.nan)).astype(np.float32)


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


def walking(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Prices: plain random walks. Without enough of them, all that wanders is expected to come back."""
    count, length = season.shape
    steps = np.where(coin(rng, count, 0.6), normal(rng, count, length), processes.shocks(rng, count, length))
    return steps.cumsum(1) + coin(rng, count, 0.5) * log_uniform(rng, count, 1, 30) * np.float32(length**0.5)


def intermittent(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Spare parts: orders that come at random, for a few units each, as in Croston's model."""
    count, length = season.shape
    drift = coin(rng, count, 0.5) * uniform(rng, count, 0.1, 0.6) * wander(rng, count, length, 8, 400)
    chance = log_uniform(rng, count, 0.03, 0.7) * np.exp(drift)
    more = coin(rng, count, 0.85) * log_uniform(rng, count, 0.2, 30)
    sizes = 1 + rng.poisson(more * np.exp(uniform(rng, count, 0, 0.7) * normal(rng, count, length)))
    return (sizes * (rng.random((count, length), np.float32) < chance)).astype(np.float32)


def resonant(rng: Generator, season: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Business cycles, control loops, swell: autoregressions with complex roots, whose phase drifts."""
    count, length = season.shape
    values = processes.shocks(rng, count, length)
    for rows in np.array_split(np.arange(count), min(count, 12)):
        period = float(np.exp(rng.uniform(np.log(2.5), np.log(length / 6 + 3))))
        radius = np.exp(-1 / (period * np.exp(rng.uniform(-1.5, 2))))
        roots = [1, -2 * radius * np.cos(2 * np.pi / period), radius**2]
        values[rows] = signal.lfilter([1, rng.uniform(-0.8, 0.8)], roots, values[rows], axis=1)
    values = processes.standardize(values) + coin(rng, count, 0.4) * log_uniform(rng, count, 0.2, 3) * season
    values += coin(rng, count, 0.5) * log_uniform(rng, count, 0.2, 3) * wander(rng, count, length, 20, 2000)
    return values + coin(rng, count, 0.6) * log_uniform(rng, count, 0.03, 0.7) * normal(rng, count, length)
