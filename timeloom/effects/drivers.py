"""What may move a target, in the one form that the regression reads."""

from dataclasses import dataclass

import numpy as np

from timeloom.effects.panels import Peers

MAX_LEVELS = 32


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
