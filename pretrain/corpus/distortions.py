"""Make a window look like another source's, so that a long run cannot tell its few real sets apart.

Values are (count, span), NaN where missing. No distortion fills a gap.
"""

import numpy as np
from numpy.random import Generator

from pretrain.corpus.windows import Windows
from pretrain.synthetic.processes import coin, log_uniform, normal, some_rows, uniform, wander
from timeloom.periods import DAY, WEEK

LONGEST_REGIME = 2000  # Steps since a change. An older one would teach nothing.
PATCH_LENGTH = 32  # That of the shipped sizes.


def distort(rng: Generator, windows: Windows, context: int) -> np.ndarray:
    """Each window with one distortion. Some also begin later. It may overflow, or leave nothing to score."""
    values, periods = windows
    past = values[:, :context]
    lowest = np.fmin.reduce(past, 1, keepdims=True)
    zero = np.where(lowest < 0, 2 * lowest, 0)
    observed = np.isfinite(past).sum(1, keepdims=True, dtype=np.float32)
    unit = np.nansum(past - zero, 1, keepdims=True) / observed  # np.nanmean would warn of an empty past.
    values = (values - zero) / unit  # From here on, the past is not negative and its mean is 1.

    kind = rng.choice(7, len(values), p=[0.24, 0.2, 0.18, 0.09, 0.14, 0.07, 0.08])
    changed, bent, modulated, censored, counted, closed, thinned = (
        np.flatnonzero(kind == each) for each in range(7)
    )
    values[changed] = _change_regime(rng, values[changed], context)
    values[bent] = values[bent].clip(0) ** log_uniform(rng, len(bent), 0.4, 2.2)
    values[modulated] = _modulate(rng, values[modulated])
    values[censored] = _censor(rng, values[censored], context)
    values[closed] = _close(rng, values[closed], periods[closed])
    values[thinned, :context] = _thin(rng, values[thinned, :context])
    young = some_rows(rng, len(values), 0.15)
    values[young, :context] = _begin_with_one_value(values[young, :context])
    values[counted] = _count(rng, values[counted])
    return values


def _change_regime(rng: Generator, values: np.ndarray, context: int) -> np.ndarray:
    """Up to some step of the past, the series had another size or level, or was another series."""
    count, span = values.shape
    observed = np.isfinite(values[:, :context]).sum(1, keepdims=True)
    is_old = np.arange(span) < context - uniform(rng, count, 0, 1) * np.minimum(observed, LONGEST_REGIME)
    other = np.roll(values, 1, 0)
    old = np.where(coin(rng, count, 0.25) & ~np.isnan(other + values), other, values)
    deviation = np.nansum(np.abs(values[:, :context] - 1), 1, keepdims=True) / observed
    factor = (1 + np.minimum(deviation * log_uniform(rng, count, 1, 15), 6)) ** np.sign(normal(rng, count))
    old = np.where(coin(rng, count, 0.6), old * factor, np.maximum(old + factor - 1, 0))
    return np.where(is_old, old, values)


def _modulate(rng: Generator, values: np.ndarray) -> np.ndarray:
    """The size, or the swing about the mean, grows and shrinks slowly."""
    count, span = values.shape
    drift = (wander(rng, count, span, span / 8, span) + normal(rng, count)).cumsum(1) / span
    factor = np.exp(log_uniform(rng, count, 0.1, 1) * (drift - drift[:, -1:] / 2))
    return np.maximum(np.where(coin(rng, count, 0.7), values * factor, 1 + (values - 1) * factor), 0)


def _censor(rng: Generator, values: np.ndarray, context: int) -> np.ndarray:
    """A sensor saturates, or only what passes a threshold shows."""
    count, past = len(values), values[:, :context]
    is_capped, cut = coin(rng, count, 0.4), uniform(rng, count, 0.05, 0.6)
    rank = np.where(is_capped, 1 - cut / 2, cut) * np.isfinite(past).sum(1, keepdims=True)
    bound = np.take_along_axis(np.sort(past), rank.astype(int).clip(max=context - 1), 1)
    return np.where(is_capped, np.minimum(values, bound), np.maximum(values - bound, 0))


def _count(rng: Generator, values: np.ndarray) -> np.ndarray:
    """Events that come at the series' rate, as one stop's passengers follow a city's."""
    rate = log_uniform(rng, len(values), 0.5, 300) * np.nan_to_num(values).clip(0, 1e4)
    return np.where(np.isnan(values), np.nan, rng.poisson(rate))


def _close(rng: Generator, values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Nothing is recorded for the same part of each day, or of each week."""
    count, span = values.shape
    time = np.arange(span, dtype=np.float32)
    is_closed = np.zeros(values.shape, bool)
    for unit, chance, most in ((DAY, 0.8, 0.55), (WEEK, 0.6, 0.3)):
        period = periods[:, [unit]]
        phase = (time + (uniform(rng, count, 0, 1) * period).round()) % np.maximum(period, 1)
        is_closed |= (
            coin(rng, count, chance) & (period >= 5) & (phase < uniform(rng, count, 0.1, most) * period)
        )
    return np.where(is_closed & ~np.isnan(values), np.where(coin(rng, count, 0.6), np.nan, 0), values)


def _thin(rng: Generator, past: np.ndarray) -> np.ndarray:
    """Only every few steps were recorded, as for a quarterly column of a monthly file.

    The future stays whole, or nothing would teach the steps between.
    """
    count, context = past.shape
    every = rng.choice([2, 3, 4, 6, 7, 12], (count, 1), p=[0.3, 0.3, 0.12, 0.08, 0.12, 0.08])
    return np.where(np.arange(context) % every == rng.integers(every), past, np.nan)


def _begin_with_one_value(past: np.ndarray) -> np.ndarray:
    """Leave one value in the first patch that has any. Else one observation would pass for a constant."""
    first = np.isfinite(past).argmax(1, keepdims=True)
    start = first + (past.shape[1] - 1 - first) % PATCH_LENGTH
    return np.where(np.arange(past.shape[1]) < start, np.nan, past)
