"""Random draws, and processes with no season. A draw is a column (count, 1), and a process (count, length).

Long rows are stretches of a fixed supply of noise, since copying is many times faster than drawing and
filtering. A series adds up several such stretches, each from a random place, so no two series are alike.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy import fft, signal

SUPPLY = 2**20
_WHITE = -3  # An octave of memory so short that nothing is remembered.


def uniform(rng: Generator, count: int, low: float, high: float) -> np.ndarray:
    return rng.uniform(low, high, (count, 1)).astype(np.float32)


def log_uniform(rng: Generator, count: int, low: float, high: float) -> np.ndarray:
    return np.exp(uniform(rng, count, np.log(low), np.log(high)))


def coin(rng: Generator, count: int, chance: float) -> np.ndarray:
    return rng.random((count, 1)) < chance


def some_rows(rng: Generator, count: int, chance: float) -> np.ndarray:
    return np.flatnonzero(coin(rng, count, chance))


def standardize(values: np.ndarray) -> np.ndarray:
    centered = values - values.mean(1, keepdims=True)
    return centered / (np.sqrt(np.square(centered).mean(1, keepdims=True)) + np.float32(1e-6))


def normal(rng: Generator, count: int, length: int = 1) -> np.ndarray:
    if not 16 <= length <= SUPPLY // 16:
        return rng.standard_normal((count, length), dtype=np.float32)
    return _stretches(rng, count, length, _WHITE)


def wander(rng: Generator, count: int, length: int, shortest: float, longest: float) -> np.ndarray:
    """An AR(1) of unit variance a row, which forgets by e in between `shortest` and `longest` steps."""
    memory = log_uniform(rng, count, shortest, longest)
    if length > SUPPLY // 16:
        return remember(normal(rng, count, length), memory)
    octaves = _octaves(memory)
    values = np.empty((count, length), np.float32)
    for octave in set(octaves.tolist()):
        rows = np.flatnonzero(octaves == octave)
        values[rows] = _stretches(rng, len(rows), length, octave)
    return values


def remember(shocks: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Filter each row of shocks into an AR(1) of their variance that forgets by e in about `memory` steps."""
    octaves = _octaves(memory)
    filtered = np.empty_like(shocks)
    for octave in set(octaves.tolist()):
        rows = octaves == octave
        filtered[rows] = autoregress(shocks[rows], 2.0**octave)
    return filtered


def autoregress(shocks: np.ndarray, memory: float) -> np.ndarray:
    """Filter along the second axis, from the steady state so that there is no run-in."""
    keep = np.exp(-1 / memory)
    gain = np.sqrt(1 - keep**2)
    start = np.float32(1 - gain) * shocks[:, :1]
    return signal.lfilter(np.array([gain], "f"), np.array([1, -keep], "f"), shocks, axis=1, zi=start)[0]


def _octaves(memory: np.ndarray) -> np.ndarray:
    """Memories are rounded to powers of two, so that one filter serves many rows."""
    return np.log2(memory[:, 0]).round().clip(_WHITE, 13).astype(int)


def _stretches(rng: Generator, count: int, length: int, octave: int) -> np.ndarray:
    return _windows(octave, length)[rng.integers(SUPPLY - length, size=count)]


@cache
def _windows(octave: int, length: int) -> np.ndarray:
    return sliding_window_view(_supply(octave), length)


@cache
def _supply(octave: int) -> np.ndarray:
    shocks = np.random.default_rng(octave - _WHITE).standard_normal((1, SUPPLY), dtype=np.float32)
    return autoregress(shocks, 2.0**octave)[0]


def shocks(rng: Generator, count: int, length: int) -> np.ndarray:
    """White noise: normal, heavy-tailed, skewed, or in clusters of high and low variance."""
    values = normal(rng, count, length)
    heavy = some_rows(rng, count, 0.3)
    values[heavy] *= np.exp(uniform(rng, len(heavy), 0.2, 0.7) * normal(rng, len(heavy), length) - 0.25)
    skewed = some_rows(rng, count, 0.1)
    values[skewed] = standardize(np.maximum(values[skewed], 0))
    clustered = some_rows(rng, count, 0.25)
    volatility = wander(rng, len(clustered), length, 5, 500)
    values[clustered] *= np.exp(uniform(rng, len(clustered), 0.2, 0.7) * volatility - 0.2)
    return values


def events(rng: Generator, count: int, length: int, fewest: float, most: float) -> np.ndarray:
    """Zero, but for normal jumps at between `fewest` and `most` random times a row on average."""
    rows = np.repeat(np.arange(count), rng.poisson(log_uniform(rng, count, fewest, most)[:, 0]))
    values = np.zeros((count, length), np.float32)
    values[rows, rng.integers(length, size=len(rows))] = normal(rng, len(rows))[:, 0]
    return values


def hold(jumps: np.ndarray) -> np.ndarray:
    """Keep each non-zero value until the next one."""
    latest = np.maximum.accumulate(np.where(jumps != 0, np.arange(jumps.shape[1]), 0), 1)
    return np.take_along_axis(jumps, latest, 1)


def add_gaps(
    rng: Generator, values: np.ndarray, chance: float, memory: tuple[float, float], above: tuple[float, float]
) -> None:
    """Blank a share of the rows wherever an AR(1) of some `memory` is `above` a level. Both are ranges."""
    rows = some_rows(rng, len(values), chance)
    holes = wander(rng, len(rows), values.shape[1], *memory) > uniform(rng, len(rows), *above)
    values[rows] = np.where(holes, np.nan, values[rows])


def level_shifts(rng: Generator, count: int, length: int) -> np.ndarray:
    jumps = events(rng, count, length, 0.7, 10)
    return np.where(coin(rng, count, 0.5), jumps.cumsum(1), hold(jumps))


def trend(rng: Generator, count: int, length: int) -> np.ndarray:
    """Lines, lines that bend, slopes that drift, and growth that speeds up or saturates; unit deviation."""
    time = np.linspace(0, 1, length, dtype=np.float32)
    slope = np.repeat(normal(rng, count), length, 1)
    kind = rng.choice(5, count, p=[0.25, 0.2, 0.3, 0.15, 0.1])
    bent, drifting, compounding, saturating = (np.flatnonzero(kind == each) for each in range(1, 5))
    slope[bent] += hold(events(rng, len(bent), length, 1, 8))
    slope[drifting] += uniform(rng, len(drifting), 0.3, 2) * wander(rng, len(drifting), length, 4, length / 2)
    slope[compounding] *= np.exp(uniform(rng, len(compounding), -4, 5) * time)
    midway = (time - uniform(rng, len(saturating), 0, 0.9)) * log_uniform(rng, len(saturating), 3, 20)
    slope[saturating] /= np.square(np.cosh(midway))
    return standardize(slope.cumsum(1))


def gaussian_process(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draws from a sum of a Matérn kernel and quasi-periodic ones, through their spectra."""
    # Twice the length, or the end would wrap round to the start.
    size = fft.next_fast_len(2 * length, real=True)
    frequency = fft.rfftfreq(size).astype(np.float32)
    smoothness = uniform(rng, count, 0.6, 3)
    power = (1 + np.square(frequency * log_uniform(rng, count, 8, 2 * length + 8))) ** -smoothness
    power /= power.sum(1, keepdims=True)
    for chance in (0.7, 0.3):
        center = 1 / log_uniform(rng, count, 3, length / 5 + 3)
        width = center * log_uniform(rng, count, 0.002, 0.2) + 0.2 / size
        peak = 1 / np.square(1 + np.square((frequency - center) / width))
        power += (
            coin(rng, count, chance) * log_uniform(rng, count, 0.2, 50) * peak / peak.sum(1, keepdims=True)
        )
    spectrum = normal(rng, count, 2 * len(frequency)).view(np.complex64) * np.sqrt(power)
    return standardize(fft.irfft(spectrum, size)[:, :length])
