"""Random processes with no season. Each returns float32 (count, length)."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from pretrain.synthetic.draws import coin, log_uniform, some_rows, standardize, uniform
from pretrain.synthetic.noise import normal, wander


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
