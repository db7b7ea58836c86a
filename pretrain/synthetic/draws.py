"""Random columns, one value a series, that broadcast over time."""

import numpy as np
from numpy.random import Generator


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
