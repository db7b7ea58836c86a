"""Covariates made fit for a regression: free of their unit and of gaps, or left out with a reason."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from timeloom.effects.filters import filled, mean
from timeloom.effects.panels import Panel, Peers

MIN_VALUES = 6
MAX_LEVELS = 32
REACH = 0.5  # How far past the range that was seen a number is followed, as a share of that range.


class Remark(Enum):
    CONSTANT = "never changes in the past, so it is left out"
    SPARSE = "has too few values in the past, so it is left out"
    UNIQUE = "has a new value at most steps, like an id or free text, so it is left out"
    COUNTER = "only counts the steps, so it is left out"
    SURPLUS = "is past the limit on the number of covariates, so it is left out"
    UNSEEN = "has a category in the future that the past lacks, which is given no effect"
    GAPS = "has gaps, which hold the last value before them"
    COPY = "nearly copies the target. Make sure that it is really known ahead"

    @property
    def leaves_out(self) -> bool:
        return self.value.endswith("left out")


@dataclass(frozen=True, eq=False)
class Driver:
    """Something that may move the target, over the past and the horizon."""

    source: int  # Its place among the covariates and `SOURCES`.
    values: np.ndarray  # (rows, columns, steps): one column, or one for each category. 0 is the usual state.
    switch: np.ndarray  # (rows,): whether the columns are on or off, and not numbers.
    plain: bool = False  # Whether it is already shaped like its effect, and needs only a weight.
    daily: bool = False  # Whether it holds for whole days.


def known_ahead(panel: Panel) -> np.ndarray:
    """(rows, covariates)."""
    return ~np.isnan(panel.covariates[..., panel.length :]).all(-1)


def covariate_drivers(panel: Panel) -> tuple[list[Driver], dict[Remark, np.ndarray]]:
    """A driver for each covariate that is known ahead, and where each remark holds, (rows, covariates)."""
    raw, length = panel.covariates, panel.length
    known = known_ahead(panel)
    observed = ~np.isnan(panel.target)[:, None]
    seen = ~np.isnan(raw[..., :length]) & observed
    count = seen.sum(-1)
    values = filled(raw)
    past = values[..., :length]
    low = np.where(seen, past, np.inf).min(-1, keepdims=True)
    high = np.where(seen, past, -np.inf).max(-1, keepdims=True)
    sparse = count < MIN_VALUES
    low[sparse] = high[sparse] = 0
    constant = (high - low <= 1e-12 * np.abs(high))[..., 0]
    unit = (values - low) / np.where(constant[..., None], 1, high - low)  # The past runs from 0 to 1.
    changes = np.diff(unit[..., :length])
    paired = seen[..., 1:] & seen[..., :-1]
    pace = mean(changes, paired)
    counter = (mean(np.abs(changes - pace), paired) < 1e-3 * np.abs(pace))[..., 0]
    categorical = np.isin(np.arange(raw.shape[1]), panel.history.categorical)
    remarks = {
        Remark.SPARSE: sparse,
        Remark.CONSTANT: constant & ~sparse,
        Remark.COUNTER: counter & known & ~categorical,
        Remark.UNIQUE: np.zeros_like(known),
        Remark.UNSEEN: np.zeros_like(known),
        Remark.GAPS: known & (count < observed.sum(-1)),
    }
    usable = known & ~sparse & ~constant & ~remarks[Remark.COUNTER]
    numbers, switch = _numbers(unit, seen, usable)
    target = filled(panel.target)[:, None]
    remarks[Remark.COPY] = usable & ~categorical & (_likeness(changes, np.diff(target), paired) > 0.99)

    drivers = []
    for index in np.flatnonzero(usable.any(0)).tolist():
        if not categorical[index]:
            drivers.append(Driver(index, numbers[:, index, None], switch[:, index]))
            continue
        columns, unique, unseen = indicators(values[:, index], seen[:, index], panel.peers)
        remarks[Remark.UNIQUE][:, index], remarks[Remark.UNSEEN][:, index] = unique, unseen & ~unique
        if (kept := usable[:, index] & ~unique).any():
            drivers.append(Driver(index, columns * kept[:, None, None], np.ones(len(raw), bool)))
    return drivers, remarks


def _numbers(unit: np.ndarray, seen: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard scores, or 0 and 1 for a covariate that has two values, with 0 for the more common."""
    past = unit[..., : seen.shape[-1]]
    switch = (((past == 0) | (past == 1)) | ~seen).all(-1)
    centre = mean(past, seen)
    spread = np.sqrt(mean((past - centre) ** 2, seen))
    centre = np.where(switch[..., None], centre > 0.5, centre)
    spread = np.where(switch[..., None], 1 - 2 * centre, np.maximum(spread, 1e-6))
    scores = (np.clip(unit, -REACH, 1 + REACH) - centre) / spread
    return (scores * usable[..., None]).astype(np.float32), switch


def _likeness(first: np.ndarray, second: np.ndarray, counted: np.ndarray) -> np.ndarray:
    second = second / np.maximum(np.abs(second).max(-1, keepdims=True), 1e-300)
    first, second = first - mean(first, counted), second - mean(second, counted)
    spreads = np.sqrt(mean(first**2, counted) * mean(second**2, counted))
    return (np.abs(mean(first * second, counted)) / np.maximum(spreads, 1e-12))[..., 0]


def indicators(codes: np.ndarray, seen: np.ndarray, peers: Peers) -> tuple[np.ndarray, ...]:
    """A column for each of a group's commoner categories but the commonest, (rows, categories, steps).

    Also, for each row, whether the codes are like ids, and whether its future has one that is new.
    """
    rows, length = seen.shape
    levels = np.full((rows, MAX_LEVELS), np.nan)
    unique, unseen = np.zeros(rows, bool), np.zeros(rows, bool)
    for first, size in zip(peers.firsts.tolist(), peers.sizes.tolist(), strict=True):
        group = slice(first, first + size)
        found, where, counts = np.unique(
            codes[group, :length][seen[group]], return_index=True, return_counts=True
        )
        unique[group] = len(found) > max(seen[group].sum(-1).max() / 2, MIN_VALUES)
        unseen[group] = ~np.isin(codes[group, length:], found).all(-1)
        others = found[np.lexsort((where, -counts))][1 : MAX_LEVELS + 1]
        levels[group, : len(others)] = others
    levels = levels[:, : max((~np.isnan(levels)).sum(-1).max(), 1)]
    return (codes[:, None] == levels[..., None]).astype(np.float32), unique, unseen
