"""The columns of the regression: the shapes that a driver's effect may take."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from timeloom.effects.batches import FitBatch, Peers
from timeloom.effects.covariates import QUIET
from timeloom.effects.drivers import Driver, within_reach
from timeloom.effects.filters import in_pieces, lagged, mean, quantiles_of, smoothed

LONG = 100  # A shorter past bears little more than straight lines.
SHORT_PRIOR = 0.08
SWITCH_PRIOR = 10.0  # A rare event may move a series by many times its spread.
BEND_PRIOR = 0.3
MEMORY_PRIOR = 0.4
DETAIL_PRIOR = 0.1
DRIFT_PRIOR = 0.05
DRIFTS = (0.06, 0.25)  # Shares of the past, over which a response may have grown or shrunk.
MEMORIES = (2.5, 24, 96)
WAVES = 2


class TermBlock(NamedTuple):
    owner: int  # The driver's index.
    prior: np.ndarray  # (rows,): the variance expected of a weight, where a straight line's is 1.
    values: np.ndarray  # (rows, columns, steps)
    instant: bool = False  # Whether it depends only on the driver's value at that step.


@dataclass(frozen=True, eq=False)
class Terms:
    values: np.ndarray  # (rows, columns, steps)
    owned: np.ndarray  # (drivers, columns)
    prior: np.ndarray  # (rows, columns)
    instant: np.ndarray  # (columns,)

    @classmethod
    def of(cls, blocks: list[TermBlock], drivers: int, batch: FitBatch) -> Self:
        owner, prior, values, instant = zip(*(block for block in blocks if block.prior.any()), strict=True)
        widths = [each.shape[1] for each in values]
        return cls(
            within_reach(np.concatenate(values, 1), batch.length, batch.peers),
            np.repeat(owner, widths) == np.arange(drivers)[:, None],
            np.repeat(np.stack(prior, 1), widths, 1),
            np.repeat(instant, widths),
        )

    def effects(self, weights: np.ndarray, steps: slice = slice(None)) -> np.ndarray:
        """(rows, drivers, steps), from weights (rows, columns)."""
        return (weights[:, None].astype(np.float32) * self.owned) @ self.values[..., steps]


def first_blocks(drivers: list[Driver], batch: FitBatch, seen: np.ndarray) -> Iterator[TermBlock]:
    """Enough to tell whether a driver matters: a line, two bends, its recent mean, an event's neighbours."""
    room = 1.0 if batch.length >= LONG else SHORT_PRIOR
    shaped = [driver for driver in drivers if not driver.plain]
    numeric = [driver for driver in shaped if not driver.switch.all()]
    # All drivers at once, since a lone row's arrays are too small to be worth a call each.
    bends, means = {}, {}
    if numeric:
        values = np.concatenate([driver.values for driver in numeric], 1)
        bends = dict(zip(numeric, _bends(values, seen, [0.3, 0.7], batch.peers).swapaxes(0, 1), strict=True))
    if shaped:
        columns = [driver.values[:, :6] for driver in shaped]
        recent = in_pieces(partial(smoothed, memory=8 if batch.length > 1000 else 3), np.hstack(columns))
        means = dict(
            zip(shaped, np.split(recent, np.cumsum([each.shape[1] for each in columns]), 1), strict=False)
        )
    for owner, driver in enumerate(drivers):
        prior = np.where(driver.switch, SWITCH_PRIOR, 1.0) * driver.prior
        yield TermBlock(owner, prior, driver.values, instant=True)
        if driver.around is not None:
            yield TermBlock(owner, DETAIL_PRIOR * room * prior * driver.switch, driver.around)
        if driver in bends:
            yield TermBlock(owner, BEND_PRIOR * room * ~driver.switch, bends[driver], instant=True)
        if driver in means:
            yield TermBlock(owner, MEMORY_PRIOR * room * prior, means[driver])


def further_blocks(
    drivers: list[Driver],
    curves: np.ndarray,
    strength: np.ndarray,
    batch: FitBatch,
    seen: np.ndarray,
    cycle: int,
) -> Iterator[TermBlock]:
    """Delays and interactions of the first fit's `curves` (rows, drivers, steps), where `strength` is not 0.

    Building on its fitted curve, and not on each of a driver's columns, keeps these few.
    """
    length, steps, season = batch.length, curves.shape[-1], batch.season
    total = curves.sum(1, keepdims=True)
    total = 2 * np.tanh(_in_spreads(total - mean(total[..., :length], seen[:, None]), seen, batch.peers) / 2)
    waves = [_waves(season, steps, 3 if season < 8 else WAVES)] if 1 < season < length / 4 else []
    waves += [_waves(cycle, steps, 1)] if cycle > season else []
    ages = np.arange(length, length - steps, -1, dtype=np.float32).clip(0)
    lately = np.exp(-ages / (length * np.array(DRIFTS, np.float32)[:, None]))
    for owner, driver in enumerate(drivers):
        prior, numeric = strength[:, owner], ~driver.switch
        if (driver.plain and driver.around is None) or not prior.any():
            continue
        curve = _in_spreads(curves[:, owner, None], seen, batch.peers)
        if not driver.plain:
            neighbours = np.concatenate([lagged(curve, -1), lagged(curve, 1)], 1)
            yield TermBlock(owner, DETAIL_PRIOR * prior * ~driver.flanked, neighbours)
        if length < LONG:
            continue
        if numeric.any():
            bends = _bends(driver.values, seen, [0.1, 0.5, 0.9], batch.peers)[:, 0]
            yield TermBlock(owner, BEND_PRIOR * prior * numeric, bends)
        if numeric.any() and not driver.plain:
            usual = curve[..., length - length // 10 : length].mean(-1, keepdims=True)
            yield TermBlock(owner, DRIFT_PRIOR * prior * numeric, (curve - usual) * lately)
        for memory in MEMORIES:
            if 16 * memory <= length and not driver.plain:
                yield TermBlock(owner, MEMORY_PRIOR * prior, smoothed(curve, memory))
        for factor in (*waves, total):
            yield TermBlock(owner, DETAIL_PRIOR * prior, curve * factor)


def _in_spreads(values: np.ndarray, seen: np.ndarray, peers: Peers) -> np.ndarray:
    """A row that has seen little or nothing of a driver is measured by its peers, whose weights it gets."""
    squares = mean(values[..., : seen.shape[-1]] ** 2, seen[:, None])
    spread = np.sqrt(np.maximum(squares, peers.mean(squares)))
    return values / np.where(spread > 1e-6, spread, np.inf)


def _bends(values: np.ndarray, seen: np.ndarray, levels: list[float], peers: Peers) -> np.ndarray:
    """(rows, columns, levels, steps): a bend at each quantile of `values`, less its straight part.

    The extremes do not count: most days have no rain.
    """
    length, counted, values = seen.shape[-1], seen[:, None, None], values[:, :, None]
    past = values[..., :length]
    # A row that has seen little of the driver gets its peers' bends, since it gets their weights.
    own = partial(peers.borrowed, needy=mean((past - mean(past, counted)) ** 2, counted) < QUIET**2)
    inside = counted & (past > past.min(-1, keepdims=True)) & (past < past.max(-1, keepdims=True))
    bends = values - own(quantiles_of(past, inside, levels)).swapaxes(-1, -2)
    np.abs(bends, out=bends)
    bends -= own(mean(bends[..., :length], counted))
    bends -= values * own(
        mean(bends[..., :length] * past, counted) / np.maximum(mean(past**2, counted), 1e-9)
    )
    bends *= own(0.5 / np.maximum(np.sqrt(mean(bends[..., :length] ** 2, counted)), 0.2))
    return bends


def _waves(period: int, steps: int, count: int) -> np.ndarray:
    angles = 2 * np.pi / period * np.arange(1, min(count, period // 2) + 1)[:, None] * np.arange(steps)
    return np.concatenate([np.sin(angles), np.cos(angles)]).astype(np.float32)
