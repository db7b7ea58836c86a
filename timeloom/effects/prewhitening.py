"""What a forecaster would foresee from a series' own past, to be taken out before a regression.

With that left in, any random walk seems to explain any other. Without it only surprises count as evidence,
and they are the very errors that an effect has to lessen.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from timeloom.effects.batches import Peers
from timeloom.effects.filters import by_slot, in_pieces, lagged, last_seen, mean, repeated, smoothed

LEVEL = 8  # The recent level is a mean over this many leads.
FEW_CYCLES = 16
OUTLIER = 1.3  # Huber's threshold, in typical errors.
FADE, FADED = 45, 0.2  # In leads, over which evidence of a response that drifts fades, and to what.
BORROWED_STEPS = 60  # What the peers' memory counts for in a row's own.


@dataclass(frozen=True, eq=False)
class Prewhitener:
    """A stand-in for the forecaster: a fixed cycle, and a linear forecast from `lead` steps before."""

    seen: np.ndarray  # (rows, steps)
    counted: np.ndarray  # Those with enough past before them.
    lead: int
    cycle: int
    season: int  # 0 if the last season is not consulted.
    peers: Peers
    recency: np.ndarray  # (steps,), or a row of them for each: what each counts for, 1 on average.

    @classmethod
    def of(
        cls,
        seen: np.ndarray,
        peers: Peers,
        season: int,
        cycle: int,
        lead: int = 1,
        drifts: np.ndarray | bool = False,
    ) -> Self:
        length = seen.shape[-1]
        season = season if lead < season <= length / 12 else 0
        skipped = lead + season * (seen.sum(-1, keepdims=True) > 4 * season)
        counted = seen & (np.cumsum(seen, -1) > skipped)
        recency = FADED + np.exp(np.arange(-length, 0, dtype=np.float32) * drifts / (FADE * lead))
        return cls(seen, counted, lead, cycle, season, peers, recency / recency.mean(-1, keepdims=True))

    def bridged(self, values: np.ndarray) -> np.ndarray:
        """Carry (rows, columns, steps) over the target's gaps, all alike, so that their relation holds."""
        if self.seen.all():
            return values
        usual, (row, step) = _cycle_means(values, self.seen, self.cycle), np.nonzero(~self.seen)
        last, values = last_seen(self.seen)[row, step], values.copy()
        rest = values[row, :, last] - usual[row, :, last % self.cycle]
        values[row, :, step] = rest + usual[row, :, step % self.cycle]
        return values

    def surprises(self, table: np.ndarray, residuals: np.ndarray, robust: bool = True) -> np.ndarray:
        """What is new in `table`, by the forecast that suits `residuals`, and in their typical errors.

        Both are (rows, columns, steps). Steps not counted are 0. If `robust`, large errors weigh less.
        """
        memory = self._memory(residuals.mean(1))
        errors = np.abs(without_cycle(self._errors(residuals, memory), self.counted, self.cycle))
        typical = np.maximum(1.25 * mean(errors, self.counted[:, None]), 1e-3)
        weights = self.recency * OUTLIER / np.maximum(robust * (errors / typical).mean(1), OUTLIER)
        scale = (self.counted * np.sqrt(weights) / typical.mean(1))[:, None]

        def whitened(
            table: np.ndarray, memory: np.ndarray, counted: np.ndarray, scale: np.ndarray
        ) -> np.ndarray:
            return self._against_earlier_cycles(self._errors(table, memory), counted) * scale

        return in_pieces(whitened, table, memory, self.counted, scale)

    def _predictors(self, values: np.ndarray) -> list[np.ndarray]:
        last = lagged(values, self.lead)
        seasonal = [lagged(values, self.season), lagged(last, self.season)] if self.season else []
        return [last, smoothed(last, LEVEL * self.lead), *seasonal]

    def _memory(self, residual: np.ndarray) -> np.ndarray:
        """(rows, predictors), by least squares."""
        table = np.stack([*self._predictors(residual), residual], 1)
        table = (without_cycle(table, self.counted, self.cycle) * self.counted[:, None]).astype(float)
        gram = table @ table.swapaxes(-1, -2)
        gram /= np.maximum(gram[:, -1:, -1:], 1e-12)
        steps = np.maximum(self.counted.sum(-1), 1)[:, None, None]
        gram += BORROWED_STEPS / steps * self.peers.mean(gram)
        ridge = (1e-6 * gram[:, :1, :1] + 1e-9) * np.eye(gram.shape[-1] - 1)
        return np.linalg.solve(gram[:, :-1, :-1] + ridge, gram[:, :-1, -1:])[..., 0].astype(np.float32)

    def _errors(self, values: np.ndarray, memory: np.ndarray) -> np.ndarray:
        errors, *others = predictors = self._predictors(values)
        for weight, predictor in zip(memory.T, predictors, strict=True):
            predictor *= -weight[:, None, None]
        for other in (*others, values):
            errors += other
        return errors

    def _against_earlier_cycles(self, values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Helmert's contrasts. The mean of only a few cycles would tie held-out steps to the others."""
        steps, cycle = values.shape[-1], self.cycle
        if steps > FEW_CYCLES * cycle:
            return without_cycle(values, counted, cycle)
        values *= counted[:, None]
        totals = np.zeros((*values.shape[:-1], cycle), values.dtype)
        counts = np.zeros((len(values), 1, cycle), values.dtype)
        for start in range(0, steps, cycle):
            now = values[..., start : start + cycle]
            total, count = totals[..., : now.shape[-1]], counts[..., : now.shape[-1]]
            usual = total / np.maximum(count, 1)
            total += now
            now -= usual
            now *= np.sqrt(count / (count + 1))
            count += counted[:, None, start : start + cycle]
        return values


def without_cycle(values: np.ndarray, seen: np.ndarray, cycle: int) -> np.ndarray:
    """`values` (rows, columns, steps) less their mean at each place in the cycle."""
    usual = _cycle_means(values, seen, cycle)
    return values - (usual if cycle == 1 else repeated(usual, seen.shape[-1]))


def _cycle_means(values: np.ndarray, seen: np.ndarray, cycle: int) -> np.ndarray:
    if cycle == 1:
        return mean(values, seen[:, None])
    weights = seen.astype(np.float32)[:, None]
    return by_slot(values * weights, cycle) / np.maximum(by_slot(weights, cycle), 1)
