"""The cross-time cross-variate correlation (DualWeaver's eq. 21): do the variates have anything to share?"""

from collections.abc import Sequence

import numpy as np

from timeloom.series import SeriesSet, Split

PATCH_LENGTHS = (32, 64, 96, 128)
WEAK = 0.005  # Between the paper's figures for Weather (0.0007) and for ETT (0.024 to 0.042).


def cross_variate_correlation(values: np.ndarray, patch_lengths: Sequence[int] = PATCH_LENGTHS) -> float:
    """The mean correlation of any patch of one variate with any patch of another, in (variates, time).

    NaN with one variate, or less than one patch.
    """
    variates, length = values.shape
    means = []
    for patch in patch_lengths:
        if variates > 1 and patch <= length:
            patches = np.ma.masked_invalid(values[:, : length - length % patch].reshape(variates, -1, patch))
            scores = (patches - patches.mean(-1, keepdims=True)) / patches.std(-1, keepdims=True)
            # The mean of the products over all pairs of patches is the product of the mean patches.
            typical = np.ma.filled(scores, 0).mean(1)
            total = np.square(typical.sum(0)).sum() - np.square(typical).sum()
            means.append(total / (patch * variates * (variates - 1)))
    return float(np.mean(means)) if means else np.nan


def describe_correlation(series: SeriesSet, split: Split) -> str:
    """The measure on the training part, and what it suggests."""
    parts = [item.values[:, : split.parts(item.length, series.name).train.stop] for item in series.items]
    figures = [figure for figure in map(cross_variate_correlation, parts) if np.isfinite(figure)]
    if not figures:
        return (
            f"{series.name}: a cross-variate correlation needs two variates or more, and "
            f"{PATCH_LENGTHS[0]} steps to train on. With one variate, try --method lora."
        )
    figure = float(np.mean(figures))
    verdict = (
        "The variates share few recurring shapes, so expect little of dualweaver beyond what lora gives."
        if abs(figure) < WEAK
        else "The variates share recurring shapes, so mixing them may pay."
    )
    return f"{series.name}: the cross-variate correlation is {figure:.4f}. {verdict}"
