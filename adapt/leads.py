"""Which variate leads which, and by how much. Amplitude spectra cannot tell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LONGEST_LEAD = 256
SEARCHED_STEPS = 8192
PROOF = 4.5  # A z-score that chance seldom reaches, over all the lags of a pair.


class Leads(NamedTuple):
    """Each is (followers, leaders). A pair with no lead has lag 0, and its correlation there."""

    lags: np.ndarray
    strengths: np.ndarray


def find_leads(items: Sequence[np.ndarray], season: int, context: int) -> Leads:
    """From the correlations of the surprises in each of `items` (variates, time), at every lag."""
    reach = max(min(context // 2, LONGEST_LEAD), 1)
    parts, room = [], SEARCHED_STEPS
    for values in items:
        if room > 0 and values.shape[1]:
            parts.append(np.pad(_surprises(values[:, -room:], season), ((0, 0), (0, reach))))
            room -= values.shape[1]
    surprises = np.hstack(parts).astype(np.float32)
    counts = np.count_nonzero(surprises, 1)
    surprises /= np.maximum(np.linalg.norm(surprises, axis=1, keepdims=True), 1e-6)

    together = surprises @ surprises.T
    lags, strengths = np.zeros(together.shape, np.int64), np.zeros_like(together)
    for lag in range(1, reach + 1):
        found = surprises[:, lag:] @ surprises[:, :-lag].T
        better = np.abs(found) > np.abs(strengths)
        lags[better], strengths[better] = lag, found[better]
    is_proven = np.abs(strengths) * np.sqrt(np.minimum.outer(counts, counts)) > PROOF
    strengths = np.where(is_proven, strengths, together)
    np.fill_diagonal(strengths, 0)
    return Leads(lags * is_proven, strengths)


def _surprises(values: np.ndarray, season: int) -> np.ndarray:
    """What each variate's last steps and last season do not foretell, with outliers tamed. 0 for a gap."""
    lags = sorted({1, 2, 3, *([season, season + 1] if 4 * season < values.shape[1] else [])})
    surprises = np.zeros(values.shape)
    for row, series in zip(surprises, values, strict=True):
        if len(present := series[np.isfinite(series)]) < 8 or not np.ptp(present):
            continue
        scores = np.pad((series - present.mean()) / present.std(), (lags[-1], 0), constant_values=np.nan)
        terms = np.stack([scores[lags[-1] - lag : len(scores) - lag] for lag in (0, *lags)], 1)
        if (seen := np.isfinite(terms).all(1)).sum() > 2 * len(lags):
            target, terms = terms[seen, 0], terms[seen, 1:]
            errors = target - terms @ np.linalg.lstsq(terms, target, rcond=None)[0]
            tamed = np.tanh(errors / max(3 * np.abs(errors).mean(), 1e-6))
            row[seen] = tamed - tamed.mean()
    return surprises
