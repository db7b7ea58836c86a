"""Gaussian noise, white or with a memory. Each function returns float32 (count, length).

Long rows are stretches of a fixed supply of noise, since copying is many times faster than drawing and
filtering. A series adds up several such stretches, each from a random place, so no two series are alike.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy import signal

from pretrain.synthetic.draws import log_uniform

SUPPLY = 2**20
_WHITE = -3  # An octave of memory so short that nothing is remembered.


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
