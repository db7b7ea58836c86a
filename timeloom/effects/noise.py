"""What a forecaster would foresee from a series' own past, to be taken out before a regression.

Without this a random walk seems to explain any other. With it, only surprises count as evidence.
"""

from dataclasses import dataclass

import numpy as np

from timeloom.effects.filters import by_slot, lagged, last_seen, mean, repeated, smoothed

P = dict(lead=0.25, level=4, huber=2.0, phimax=1.0, seas=1, rec=0, ar2=0)


def without_cycle(values: np.ndarray, seen: np.ndarray, cycle: int) -> np.ndarray:
    """`values` (rows, columns, steps) less their mean at each place in the cycle. Gaps hold their last."""
    whole = seen.all()
    counts = np.maximum(by_slot(seen.astype(np.float32), cycle), 1)[:, None]
    usual = by_slot(values if whole else values * seen[:, None], cycle) / counts
    return values - (repeated(usual, seen.shape[-1]) if cycle > 1 else usual)


def bridged(values, seen, cycle):
    if seen.all():
        return values
    rest = without_cycle(values, seen, cycle)
    row, step = np.nonzero(~seen)
    values = values.copy()
    values[row, :, step] += rest[row, :, last_seen(seen)[row, step]] - rest[row, :, step]
    return values


@dataclass(frozen=True, eq=False)
class Memory:
    """A linear forecast from the last value, the recent level and the last season."""

    weights: np.ndarray  # (rows, predictors)
    lag: int
    season: int

    @classmethod
    def fit(cls, residual, weights, lag, season, peers, cycle) -> "Memory":
        predictors = without_cycle(
            np.stack([*_predictors(residual, lag, season), residual], 1), weights > 0, cycle
        ).astype(float)
        predictors, residual = predictors[:, :-1], predictors[:, -1]
        weighted = predictors * weights[:, None] / np.maximum(mean(residual**2, weights), 1e-12)[..., None]
        gram, moment = weighted @ predictors.swapaxes(-1, -2), weighted @ residual[..., None]
        share = 30 / np.maximum(peers.mean(weights.sum(-1)), 30)[:, None, None] * 2
        gram, moment = gram + share * peers.mean(gram), moment + share * peers.mean(moment)
        ridge = (1e-6 * gram[:, :1, :1] + 1e-6) * np.eye(gram.shape[-1])
        return cls(np.linalg.solve(gram + ridge, moment)[..., 0].astype(np.float32), lag, season)

    def surprises(self, values: np.ndarray) -> np.ndarray:
        result = values.copy()
        for weight, predictor in zip(self.weights.T, _predictors(values, self.lag, self.season), strict=True):
            result -= weight[:, None, None] * predictor
        return result


def _predictors(values, lag, season):
    last = lagged(values, lag)
    found = [last, smoothed(last, P["level"] * lag)] + ([lagged(last, 1)] if P["ar2"] else [])
    if season > lag:
        found += [lagged(values, season), lagged(last, season)]
    return found
