"""How often each series is drawn: by frequency, set and item, and by how well it fills a shape."""

from collections import defaultdict

import numpy as np

from pretrain.corpus.config import Balance
from pretrain.corpus.sets.panels import SetPart
from timeloom.periods import YEAR

# The fewest steps in a year of each class. Six-hourly data count as hourly, and fortnightly data as weekly.
_LEAST_STEPS_A_YEAR = {
    "subhourly": 8767,
    "hourly": 366,
    "daily": 100,
    "weekly": 25,
    "monthly": 5,
    "quarterly": 1.5,
    "yearly": 1e-9,
    "unknown": 0,
}


def frequency_class(part: SetPart) -> str:
    return next(name for name, least in _LEAST_STEPS_A_YEAR.items() if part.periods[YEAR] >= least)


def series_weights(parts: list[SetPart], balance: Balance, resample: float) -> np.ndarray:
    """A weight for each series of each part in turn, before the shape of the window has its say."""
    classes = [frequency_class(part) for part in parts]
    points: dict[tuple[str, bool], dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for part, frequency in zip(parts, classes, strict=True):
        points[frequency, part.averaged][part.name] += int(part.lengths.sum())
    weights = []
    for part, frequency in zip(parts, classes, strict=True):
        share = balance.frequencies[frequency]
        if part.averaged:
            share *= resample
        elif (frequency, True) in points:
            share *= 1 - resample
        sets = points[frequency, part.averaged]
        share *= sets[part.name] ** balance.set_power / sum(size**balance.set_power for size in sets.values())
        share *= part.lengths.sum() / sets[part.name]  # A set may have two steps in one class.
        _, items, variates = np.unique(part.rows, return_inverse=True, return_counts=True)
        weights.append(share / len(variates) / variates[items])
    return np.concatenate(weights)


def fit_to_context(lengths: np.ndarray, context: int, min_fill: float) -> np.ndarray:
    """The share of a context that each series fills, or 0 if that is under `min_fill`."""
    fill = np.minimum(lengths / context, 1)
    return np.where(fill >= min_fill, fill, 0)
