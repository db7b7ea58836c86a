"""Seasonal patterns at calendar periods, their nestings, and periods of no calendar."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft

from pretrain.synthetic.processes import (
    autoregress,
    coin,
    log_uniform,
    normal,
    some_rows,
    standardize,
    uniform,
    wander,
)

SHORT_LENGTH = 512


@dataclass(frozen=True)
class Calendar:
    period: float  # 0 for a random one
    nested: float  # Periods in the next cycle up: 7 days in a week. 0 for none.
    short_share: float  # How often it is drawn for series up to SHORT_LENGTH, and for longer ones.
    long_share: float


CALENDARS = (
    Calendar(4, 0, 20, 0.5),  # quarters
    Calendar(12, 0, 45, 3),  # months
    Calendar(52.18, 0, 5, 2),  # weeks
    Calendar(7, 52.18, 9, 8),  # days
    Calendar(5, 52.18, 2, 1),  # business days
    Calendar(365.25, 0, 0, 3),  # days with no week
    Calendar(24, 7, 9, 48),  # hours
    Calendar(48, 7, 1, 7),  # half hours
    Calendar(96, 7, 0.5, 6),  # quarter hours
    Calendar(144, 7, 0, 3),  # ten minutes
    Calendar(288, 7, 0, 4),  # five minutes
    Calendar(60, 24, 0.5, 1.5),  # minutes, or seconds
    Calendar(12, 24, 0, 1),  # five minutes within hours
    Calendar(8, 7, 0.5, 1),  # three hours
    *[Calendar(0, 0, 2.5, 3)] * 4,
)


def seasons(rng: Generator, count: int, length: int) -> np.ndarray:
    """(count, length) of about unit deviation."""
    shares = np.array([each.short_share if length <= SHORT_LENGTH else each.long_share for each in CALENDARS])
    picks = rng.choice(len(CALENDARS), count, p=shares / shares.sum())
    values = np.empty((count, length), np.float32)
    for pick in np.unique(picks):
        calendar, rows = CALENDARS[pick], np.flatnonzero(picks == pick)
        period = calendar.period or random_period(rng, length)
        values[rows] = season_of(rng, len(rows), length, period, calendar.nested)
    return values


def cycle_shapes(rng: Generator, count: int, size: int) -> np.ndarray:
    """One cycle a row, (count, size): smooth, peaked, rough, on and off, ramped or cut off at night."""
    harmonic = np.arange(size // 2 + 1, dtype=np.float32)
    decay = np.where(coin(rng, count, 0.7 if size <= 12 else 0.15), 0.3, 1) * uniform(rng, count, 0.8, 3)
    amplitudes = np.maximum(harmonic, 1) ** -decay
    shapes = standardize(
        fft.irfft(normal(rng, count, 2 * len(harmonic)).view(np.complex64) * amplitudes, size)
    )
    phase = np.arange(size, dtype=np.float32) / size + uniform(rng, count, 0, 1)
    wave = np.sin(2 * np.pi * phase)
    kind = rng.choice(6, count, p=[0.48, 0.14, 0.17, 0.1, 0.09, 0.02])
    waved, peaked, switched, sunlit, ramped = (np.flatnonzero(kind == each) for each in range(1, 6))
    first, second = uniform(rng, count, 0, 1), uniform(rng, count, 0, 1)
    shapes[waved] = wave[waved] + (0.45 * first[waved] - 0.15).clip(0) * shapes[waved]
    shapes[peaked] = np.exp((0.4 + 0.9 * first[peaked]) * shapes[peaked])
    edge = (wave[switched] + 1.2 * first[switched] - 0.6) * 2 * 15 ** second[switched]
    shapes[switched] = np.tanh(edge) + 0.15 * shapes[switched]
    shapes[sunlit] = np.maximum(wave[sunlit] + 0.7 * first[sunlit] - 0.4, 0) ** (1 + second[sunlit])
    shapes[ramped] = phase[ramped] % 1
    return standardize(shapes)


def random_period(rng: Generator, length: int) -> float:
    period = float(np.exp(rng.uniform(np.log(3), np.log(max(length / 6, 4)))))
    return round(period) if rng.random() < 0.6 else period


def season_of(rng: Generator, count: int, length: int, period: float, nested: float) -> np.ndarray:
    size = int(period) if period == int(period) else max(round(period), 256)
    time = np.arange(length) + rng.integers(10 * size)
    phase, cycle = (time % period * (size / period)).astype(int), (time // period).astype(int)
    cycle -= cycle[0]
    usual, other = np.split(cycle_shapes(rng, 2 * count, size).take(phase, 1), 2)
    # The series' steadiness governs every kind of change, so that some repeat almost exactly.
    change = coin(rng, count, 0.85) * log_uniform(rng, count, 0.04, 0.6)
    values = usual
    if nested == 7:
        values = _add_week(rng, usual, other, cycle, change)
    elif nested:
        rows = some_rows(rng, count, 0.6)
        values[rows] += log_uniform(rng, len(rows), 0.2, 4) * season_of(
            rng, len(rows), length, period * nested, 0
        )

    strength = wander(rng, count, length, period / 2, period * 60)
    values = values * np.exp(0.8 * change * strength)
    values += change * uniform(rng, count, 0, 1) * _drifting_shape(rng, count, length, round(period))
    switching = some_rows(rng, count, 0.06)
    regime = wander(rng, len(switching), length, period * 10, period * 200) > 0.5
    values[switching] = np.where(regime, 0.4 * values[switching] + 0.5 * other[switching], values[switching])
    return standardize(values)


def _add_week(
    rng: Generator, usual: np.ndarray, other: np.ndarray, day: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Give weekends and holidays their own height and shape, and each weekday a little of its own."""
    count, days = len(usual), day[-1] + 1
    week = 0.12 * normal(rng, count, 7)
    week[:, 5:] += np.hstack([uniform(rng, count, 0, 1.5).clip(0, 1), np.ones((count, 1))])
    weekday = (np.arange(days) + rng.integers(7, size=(count, 1))) % 7
    holiday = rng.random((count, days)) < 0.04 * change
    off = (np.where(holiday, 1, np.take_along_axis(week, weekday, 1)) * coin(rng, count, 0.55)).take(day, 1)
    depth = log_uniform(rng, count, 0.1, 1)
    weekend = uniform(rng, count, 0, 0.7) * other - (usual - usual.min(1, keepdims=True)) * uniform(
        rng, count, 0, 1
    )
    return usual + off * depth * (weekend + 0.4 * normal(rng, count))


def _drifting_shape(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """A seasonal state: each phase remembers its own past, as in Holt-Winters or a seasonal AR."""
    cycles = -(-length // period)
    noise = wander(rng, count, cycles * period, 0.02 * period, 0.3 * period).reshape(count, cycles, period)
    return autoregress(noise, log_uniform(rng, 1, 1.5, 40).item()).reshape(count, cycles * period)[:, :length]
