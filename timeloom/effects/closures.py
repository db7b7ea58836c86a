"""States in which the target is exactly zero, such as a shop being closed."""

import numpy as np

from timeloom.effects.drivers import Driver
from timeloom.effects.panels import Panel

SURE = 0.97  # The share of a state's steps that must be zero.
CHANCE = 1e-3  # How likely those zeros may be by chance, given how common zeros are in the other states.


def closures(panel: Panel, drivers: list[Driver]) -> np.ndarray:
    """(rows, steps): the source that makes each step zero, or -1."""
    target, length, peers = panel.target, panel.length, panel.peers
    closed_by = np.full((len(target), length + panel.horizon), -1, np.int16)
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
