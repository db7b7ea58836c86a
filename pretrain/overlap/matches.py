"""Grow a seed into the stretch where one series is a multiple of another plus a constant, and weigh it."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FEWEST_POINTS = 16
LEAST_BITS = 50
_MOST_ERROR = 0.3  # As a share of how much one change usually differs from the last.
_BLOCK = 12  # The changes over which one guess from the past must be the best.
_MOST_BITS_A_CHANGE = 8
_ROUNDING = 5e-4  # The most that keeping four digits moves a value by, as a share of it.
_SLACK = 0.06  # What else a copy may be off by, as a share of a typical change.
_MISS_COST = 2  # The agreeing changes that it takes to carry a stretch past a point that disagrees.
_PHRASE = 6  # A run of this many changes that came before is no news.


class Match(NamedTuple):
    """From `start` to `stop`, `scored = scale × copy + offset` at `points` steps."""

    start: int
    stop: int
    points: int
    scale: float
    offset: float
    bits: float

    @property
    def is_copy(self) -> bool:
        return self.points >= FEWEST_POINTS and self.bits >= LEAST_BITS


def grow(copy: np.ndarray, scored: np.ndarray, start: int, stop: int) -> Match:
    """The two series are aligned and equally long, and have one shape from `start` to `stop`."""
    middle, reach = (start + stop) // 2, 32 + stop - start
    agreed = np.arange(start, stop)
    agreed = agreed[np.isfinite(copy[agreed] + scored[agreed])]
    scale = offset = np.nan
    while len(agreed) > 3:
        # The line is fitted anew as the stretch grows, since its error grows far from where it was fitted.
        scale, offset = _fit_line(copy[agreed], scored[agreed])
        near = np.arange(max(middle - reach, 0), min(middle + reach, len(copy)))
        near = near[np.isfinite(copy[near] + scored[near])]
        rounding = _ROUNDING * (np.abs(scored[near]) + np.abs(scale * copy[near]))
        change = _typical_change(scored[agreed])
        agrees = np.abs(scale * copy[near] + offset - scored[near]) <= _SLACK * change + np.minimum(
            rounding, change
        )
        moves = np.diff(scored[near], prepend=np.nan) != 0
        run = _best_run(np.where(agrees, moves, -_MISS_COST), int(np.searchsorted(near, middle)))
        before, agreed = len(agreed), near[run][agrees[run]]
        if len(agreed) <= before:
            break
        reach = max(reach, 4 * int(agreed[-1] - agreed[0]))
    if len(agreed) < FEWEST_POINTS:
        return Match(start, stop, len(agreed), scale, offset, 0.0)
    scale, offset = _fit_line(copy[agreed], scored[agreed])
    bits = _evidence(scale * copy[agreed] + offset, scored[agreed], agreed)
    return Match(int(agreed[0]), int(agreed[-1]) + 1, len(agreed), scale, offset, bits)


def _fit_line(copy: np.ndarray, scored: np.ndarray) -> tuple[float, float]:
    centred = copy - copy.mean()
    scale = float(centred @ (scored - scored.mean()) / (centred @ centred or np.inf))
    return scale, float(scored.mean() - scale * copy.mean())


def _typical_change(values: np.ndarray) -> float:
    sizes = np.sort(np.abs(np.diff(values)))
    sizes = sizes[sizes > 0]
    return float(sizes[len(sizes) // 2]) if len(sizes) else 0.0


def _best_run(gains: np.ndarray, middle: int) -> slice:
    """The run through `middle` with the greatest sum."""
    totals = np.append(0, gains.cumsum())
    return slice(int(totals[: middle + 1].argmin()), len(gains) - int(totals[middle:][::-1].argmax()))


def _evidence(copy: np.ndarray, scored: np.ndarray, steps: np.ndarray) -> float:
    """How many bits of `scored` the copy gives away that its own past does not.

    A change counts by how much closer the copy is than the best of a level, a slope and a curve through
    the points before it. So flat, straight and repeating stretches count for nothing.
    """
    precision, error = 1e-6 * np.abs(scored).max(), float(np.std(copy - scored))
    moves = np.flatnonzero(np.abs(np.diff(scored, prepend=np.inf)) > precision)
    if len(moves) < _BLOCK:
        return 0.0
    changes, waits = np.diff(scored[moves]), np.diff(steps[moves])
    # Counts agree exactly far more easily than measurements do.
    gaps = np.diff(np.sort(np.append(0, np.abs(changes))))
    unit = np.min(gaps[gaps > precision], initial=np.abs(changes).max())
    noise = max(3 * error, unit / 3, precision)

    surprises = np.stack([np.abs(np.diff(changes, order))[2 - order :] for order in range(3)])
    bits = np.log2(np.clip(surprises / noise, 1, 2**_MOST_BITS_A_CHANGE))
    # A series that jumps between a few levels says little, however far apart they are.
    _, kinds, counts = np.unique(
        np.round(np.abs(changes) / (2 * noise)), return_inverse=True, return_counts=True
    )
    bits = np.minimum(bits, np.where(counts > 2, 1 + np.log2(len(changes) / counts), np.inf)[kinds[2:]])
    bits += np.log2(np.minimum(waits[2:], 1 + np.abs(np.diff(waits[1:]))))  # When it came is news too.
    bits *= _is_news(np.round(changes / (2 * noise)) + np.pi * waits)[2:]
    total = np.add.reduceat(bits, np.arange(0, bits.shape[1], _BLOCK), axis=1).min(axis=0).sum()
    return float(total) if error < _MOST_ERROR * np.median(surprises[1]) + precision else 0.0


def _is_news(letters: np.ndarray) -> np.ndarray:
    """False where the phrase that a letter ends has been seen before."""
    phrases = sliding_window_view(letters, _PHRASE) @ np.sqrt([2, 3, 5, 7, 11, 13])
    news = np.arange(len(letters)) < _PHRASE
    news[np.unique(phrases, return_index=True)[1] + _PHRASE - 1] = True
    return news
