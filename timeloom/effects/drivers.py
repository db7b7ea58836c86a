"""Exogenous regressors, in the one form that the fit reads, and the states in which a target is zero."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from timeloom.effects.batches import FitBatch, Peers

REACH = 1.0  # How far past the range that was seen a regressor is followed, as a share of that range.
SURE = 0.97  # The share of a state's steps that must be zero.
CHANCE = 1e-3  # How likely those zeros may be by chance, given how common zeros are in the other states.


@dataclass(frozen=True, eq=False)
class Driver:
    """Values over the past and the horizon, free of any unit. 0 is the usual state, and has no effect."""

    source: int  # Its place among the covariates and `SOURCES`.
    values: np.ndarray  # (rows, columns, steps), in single precision.
    switch: np.ndarray  # (rows,): whether the columns are on or off, and not numbers.
    plain: bool = False  # Whether it has its effect's shape already, and needs no bends or delays.
    prior: float = 1.0
    around: np.ndarray | None = None  # (rows, columns, steps): just before and after a switch is on.
    usual: np.ndarray | None = None  # (rows, columns): their values in an explanation's baseline, if not 0.
    doubt: np.ndarray | None = None  # (rows, horizon): the standard error of an unknown future, in spreads.

    @property
    def flanked(self) -> np.ndarray:
        """(rows,): where `around` holds."""
        return self.switch & (self.around is not None)

    def without(self, rows: np.ndarray) -> Self:
        if not rows.any():
            return self
        kept = ~rows[:, None, None]
        return replace(
            self, values=self.values * kept, around=None if self.around is None else self.around * kept
        )


def within_reach(columns: np.ndarray, length: int, peers: Peers) -> np.ndarray:
    """Clip the future in place. A wet week takes a mean of rain far past all that was fitted."""
    past, ahead = columns[..., :length], columns[..., length:]
    low, high = peers.extremes(past.min(-1, keepdims=True), past.max(-1, keepdims=True))
    np.clip(ahead, low - REACH * (high - low), high + REACH * (high - low), out=ahead)
    return columns


def closures(batch: FitBatch, drivers: list[Driver]) -> np.ndarray:
    """(rows, steps): the source that makes each step exactly zero, as closing a shop does, or -1."""
    closed_by = np.full((len(batch.items), batch.length + batch.horizon), -1, np.int16)
    for driver in (each for each in drivers if each.switch.any()):
        states = np.concatenate([driver.values == 1, ~driver.values.any(1, keepdims=True)], 1)
        states &= driver.switch[:, None, None]
        closed_by[closed_steps(batch.target, states, batch.peers)] = driver.source
    return closed_by


def closed_steps(target: np.ndarray, states: np.ndarray, peers: Peers) -> np.ndarray:
    """(rows, steps): where one of `states` (rows, states, steps) holds in which the target has been zero."""
    zero, seen, past = target == 0, ~np.isnan(target), states[..., : target.shape[-1]]
    if not zero.any():
        return np.zeros((len(target), states.shape[-1]), bool)
    steps, zeros = (past & seen[:, None]).sum(-1), (past & zero[:, None]).sum(-1)
    others = seen.sum(-1, keepdims=True) - steps
    elsewhere = (zero.sum(-1, keepdims=True) - zeros + 0.5) / (others + 1)
    surprise = np.where(others > 0, -zeros * np.log(elsewhere), 0)
    own = (zeros >= SURE * steps) & (others > 0)
    shared = (peers.total(zeros) >= SURE * peers.total(steps)) & (peers.total(surprise) > -np.log(CHANCE))
    return (states & (own & (shared | (surprise > -np.log(CHANCE))))[..., None]).any(1)
