"""The size of an ordinary error at each point of a series, which is the unit of an anomaly's score."""

import numpy as np
from scipy.special import ndtri

_TRIMMED_DEVIATION = 0.9546  # Of a normal variable, within 2.5 deviations.
_SMALL_COUNT = 3


def usual_errors(values: np.ndarray, expected: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The deviation that the model's intervals imply, as far as its errors bear it out. All are (time,)."""
    errors = np.abs(values - expected)
    if not (seen := np.isfinite(errors)).any():
        return np.full_like(errors, np.nan)
    floor = max(
        _noiseless_floor(values[seen], errors[seen]), _count_floor(values[seen], errors[seen]), 1e-300
    )
    large = errors > 4 * np.quantile(errors[seen], 0.75)
    seen[1:] &= ~(large[1:] & large[:-1])  # A run counts once, or it would pass for the usual.
    sizes = errors[seen]
    floor = max(floor, 0.1 * float(np.mean(sizes.clip(max=np.quantile(sizes, 0.98)))))
    relative = np.maximum(widths, floor)
    relative /= np.median(relative[seen])

    def fitted(power: float) -> tuple[float, np.ndarray]:
        shape = relative**power
        scores = sizes / shape[seen]
        # Where errors are mostly zero, the rest must not all look odd.
        least = max(*(np.quantile(scores, [0.9, 0.95]) / [2, 2.4]).tolist(), floor)
        scale = max(float(np.median(scores)) / 0.6745, least)
        for _ in range(3):
            trimmed = scores[scores <= 2.5 * scale]
            scale = max(float(np.sqrt(np.mean(trimmed**2))) / _TRIMMED_DEVIATION, least)
        misfit = np.log(scale * shape[seen]) + (scores / scale).clip(max=3) ** 2 / 2
        return float(misfit.sum()), scale * shape

    best = min(map(fitted, (0.0, 0.5, 1.0)), key=lambda pair: pair[0])[1]
    return np.maximum(best, np.maximum(np.fmax(widths, errors * _is_on_curve(values)) / 2, floor))


def _is_on_curve(values: np.ndarray) -> np.ndarray:
    """The points of a smooth series that go on from the three before. An error there is the model's own."""
    step, bend = (np.abs(np.diff(values, order, prepend=[np.nan] * order)) for order in (1, 3))
    if not (seen := np.isfinite(bend)).any() or np.median(bend[seen]) >= 0.25 * np.median(step[seen]):
        return np.zeros(len(values), bool)
    on_curve = bend <= 2 * np.quantile(bend[seen], 0.75) + 1e-9 * np.abs(values)
    on_curve[1:-3] |= ~on_curve[:-4] & on_curve[4:]  # Just after a break, the three that follow serve.
    return on_curve


def _noiseless_floor(values: np.ndarray, errors: np.ndarray) -> float:
    """With no noise to go by, a small share of a usual step, or of the level where there are no steps."""
    step, level = np.median(np.abs(np.diff(values, prepend=values[0]))), np.abs(values).mean()
    if step > 1e-9 * level:
        return float(0.02 * step)
    return float(max(0.01 * min(np.median(np.abs(values)) or np.inf, errors.max()), 1e-6 * level))


def _count_floor(values: np.ndarray, errors: np.ndarray) -> float:
    """Among small counts or rare sales, an ordinary error scores no more than how seldom it comes."""
    middle, sold = np.median(values), values[values > 0]
    is_count = middle <= _SMALL_COUNT and not (values % 1).any()
    if values.min() < 0 or not (is_count or middle == 0):
        return 0.0
    typical = np.median(sold) if len(sold) >= 5 else float(is_count)
    if typical > _SMALL_COUNT and np.median(errors[values > 0]) < typical / 2:
        return 0.0  # The zeros are foreseen, as those of nights are.
    sizes = np.sort(errors)[::-1][: len(errors) // 3]
    bounds = sizes / ndtri(1 - np.arange(1, len(sizes) + 1) / (2 * len(errors)))
    return float(bounds[1:][sizes[1:] <= 3.5 * typical].max(initial=0.5 * is_count * (middle == 0)))
