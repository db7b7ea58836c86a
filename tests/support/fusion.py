"""Small series and members for the tests of fusion."""

import numpy as np

from fuse import fuse
from timeloom.series import Series, SeriesSet

QUICK = {"training.steps": 20, "training.learning_rate": 0.1, "fusor.penalties": [0.001]}


def as_series(values, season=12, name="series"):
    return SeriesSet([Series(values)], tuple("abcdef"[: len(values)]), season, name)


def cycles(variates=2, length=400, seed=0):
    rng = np.random.default_rng(seed)
    waves = np.sin(2 * np.pi * np.arange(length) / 12 + rng.uniform(0, 6, (variates, 1)))
    return as_series(5 + waves + 0.2 * rng.normal(size=waves.shape))


def regimes(variates=1, length=3000, seed=0, unit=1.0):
    """By turns a cycle, which seasonal naive suits, and a walk, which naive suits."""
    rng, steps = np.random.default_rng(seed), np.arange(length)
    is_cycle = steps // 150 % 2 == 0
    walk = (0.3 * rng.normal(size=(variates, length)) * ~is_cycle).cumsum(-1)
    values = 30 + walk + np.sin(2 * np.pi * steps / 12) * is_cycle + 0.02 * rng.normal(size=walk.shape)
    return as_series(unit * values)


def quick_fuse(files, models=("linear", "seasonal-naive", "naive"), overrides=None, **arguments):
    arguments = {"horizon": 6, "context": 24, "split": "0.5,0.3,0.2"} | arguments
    return fuse(files, models, overrides=QUICK | (overrides or {}), **arguments)


class Recent:
    """Forecasts the mean of the last few steps, and counts the windows that it is given."""

    def __init__(self, steps=3, fingerprint=None, stop_after=np.inf):
        self.steps, self.fingerprint, self.stop_after, self.windows = steps, fingerprint, stop_after, 0

    def predict(self, context, prediction_length):
        if self.windows >= self.stop_after:
            raise KeyboardInterrupt
        self.windows += len(context)
        return context[..., -self.steps :].mean(-1, keepdims=True).repeat(prediction_length, -1)
