"""Exogenous regressors, in the one form that the fit reads, and the states in which a target is zero."""

from dataclasses import dataclass

import numpy as np

from timeloom.effects.batches import FitBatch, Peers

MAX_LEVELS = 32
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
    around: np.ndarray | None = (
        None  # (rows, columns, steps): the steps just before and after a switch is on.
    )
    doubt: np.ndarray | None = None  # (rows, horizon): the standard error of a future that was forecast.

    @property
    def flanked(self) -> np.ndarray:
        """(rows,): where `around` holds."""
        return self.switch & (self.around is not None)


def indicators(codes: np.ndarray, seen: np.ndarray, peers: Peers) -> np.ndarray:
    """(rows, categories, steps): a column for each of a group's commoner categories but the commonest."""
    levels = np.full((len(codes), MAX_LEVELS), np.nan)
    for group in peers.slices():
        past = codes[group, : seen.shape[-1]][seen[group]]
        found, first, counts = np.unique(past, return_index=True, return_counts=True)
        others = found[np.lexsort((first, -counts))][1 : MAX_LEVELS + 1]
        levels[group, : len(others)] = others
    levels = levels[:, : max((~np.isnan(levels)).sum(-1).max(), 1)]
    return (codes[:, None] == levels[..., None]).astype(np.float32)


def closures(batch: FitBatch, drivers: list[Driver]) -> np.ndarray:
    """(rows, steps): the source that makes each step exactly zero, as closing a shop does, or -1."""
    target, length, peers = batch.target, batch.length, batch.peers
    closed_by = np.full((len(target), length + batch.horizon), -1, np.int16)
    zero = target == 0
    if not zero.any():
        return closed_by
    seen = ~np.isnan(target)
    for driver in drivers:
        if not driver.switch.any():
            continue
        on = driver.values > 0.5
        states = np.concatenate([on, ~on.any(1, keepdims=True)], 1) & driver.switch[:, None, None]
        steps = (states[..., :length] & seen[:, None]).sum(-1)
        zeros = (states[..., :length] & zero[:, None]).sum(-1)
        others = seen.sum(-1, keepdims=True) - steps
        elsewhere = (zero.sum(-1, keepdims=True) - zeros + 0.5) / (others + 1)
        surprise = np.where(others > 0, -zeros * np.log(elsewhere), 0)
        own = (zeros >= SURE * steps) & (others > 0)
        shared = (peers.total(zeros) >= SURE * peers.total(steps)) & (peers.total(surprise) > -np.log(CHANCE))
        shut = own & (shared | (surprise > -np.log(CHANCE)))
        closed_by[(states & shut[..., None]).any(1)] = driver.source
    return closed_by
