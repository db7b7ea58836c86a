"""Covariates made fit for a regression: free of their unit and of gaps, or left out with a reason."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from timeloom.effects.batches import FitBatch
from timeloom.effects.drivers import Driver, indicators
from timeloom.effects.filters import filled, mean

MAX_COVARIATES = 200
MIN_VALUES = 6
STRAY_RANGES, STRAY_SIZES = 100, 5
MOST_FITTED = 32  # Of more covariates, those are fitted whose changes are most like the target's.
REACH = 1.0  # How far past the range that was seen a number is followed, as a share of that range.


class Remark(Enum):
    SPARSE = "has too few values in the past, so it is left out"
    CONSTANT = "never changes in the past, so it is left out"
    UNIQUE = "has a new value at most steps, like an id or free text, so it is left out"
    COUNTER = "only counts the steps, so it is left out"
    UNSEEN = "has a category in the future that the past lacks, which is given no effect"
    COPY = "nearly copies the target: make sure that it is really known ahead"
    STRAY = "has a few past values far outside all its others, which are taken as gaps"
    GAPS = "has gaps, which are given the last value before them"

    @property
    def leaves_out(self) -> bool:
        return self.value.endswith("left out")


class Covariates(NamedTuple):
    drivers: list[Driver]  # Of those that are known ahead.
    numbers: np.ndarray  # (rows, covariates, steps): scores, and 0 for a category or what is left out.
    known: np.ndarray  # (rows, covariates)
    remarks: dict[Remark, np.ndarray]  # (rows, covariates) each.


def read_covariates(batch: FitBatch) -> Covariates:
    raw, length, peers = batch.covariates, batch.length, batch.peers
    categorical = np.isin(np.arange(raw.shape[1]), batch.categorical)
    stray = _stray_values(raw, length) & ~categorical[:, None]
    raw = np.where(stray, np.nan, raw) if stray.any() else raw
    given, observed = ~np.isnan(raw), ~np.isnan(batch.target)[:, None]
    known, seen = given[..., length:].any(-1), given[..., :length] & observed
    count, values = seen.sum(-1), filled(raw)
    sparse = count < MIN_VALUES
    unit, switch, constant = _from_0_to_1(values, seen, batch)

    changes, paired = np.diff(unit[..., :length]), seen[..., 1:] & seen[..., :-1]
    pace = mean(changes, paired)
    changes -= pace
    counter = (mean(np.abs(changes), paired) < 1e-3 * np.abs(pace))[..., 0] & ~categorical
    likeness = _likeness(changes, np.diff(filled(batch.target)), paired)
    unique, unseen = _odd_categories(values, seen, batch)
    # What peers have seen of a category or a switch serves an item that has not.
    shared = (switch | categorical) & (peers.total(1 * ~constant) > 0)
    constant &= ~shared
    usable = ~(sparse | constant | counter | unique)
    remarks = {
        Remark.SPARSE: sparse,
        Remark.CONSTANT: constant,
        Remark.UNIQUE: unique,
        Remark.COUNTER: counter,
        Remark.UNSEEN: usable & known & unseen,
        Remark.COPY: usable & known & ~categorical & (likeness > 0.99),
        Remark.STRAY: usable & stray.any(-1),
        Remark.GAPS: usable & known & ((count < observed.sum(-1)) | ~given[..., length:].all(-1)),
    }
    numbers = _scores(unit, seen, switch, batch) * (usable & ~categorical)[..., None]

    fitted = usable & known
    merit = np.where(categorical, 2, peers.mean(likeness)) * (peers.total(1 * fitted) > 0)
    fitted &= np.argsort(np.argsort(-merit, kind="stable")) < MOST_FITTED
    drivers = []
    for index in np.flatnonzero(fitted.any(0)).tolist():
        kept = fitted[:, index, None, None]
        if categorical[index]:
            columns = indicators(values[:, index], seen[:, index], peers) * kept
            drivers.append(Driver(index, columns, np.ones(len(raw), bool)))
        else:
            column = numbers[:, index, None] * kept
            around = _around(column, batch) if switch[:, index].any() else None
            drivers.append(Driver(index, column, switch[:, index], around=around))
    return Covariates(drivers, numbers, known, remarks)


def _stray_values(raw: np.ndarray, length: int) -> np.ndarray:
    """Where the past lies far outside the range of 96% of it. One error code would flatten an effect."""
    ordered = np.sort(raw[..., :length])
    last = np.maximum(np.isfinite(ordered).sum(-1, keepdims=True) - 1, 0)
    trimmed = np.ceil(0.02 * last).astype(int)
    low, high = (np.take_along_axis(ordered, index, -1) for index in (trimmed, last - trimmed))
    # A price may move by cents for years, and then be halved.
    margin = np.maximum(STRAY_RANGES * (high - low), STRAY_SIZES * np.maximum(high, -low))
    margin = np.where(high > low, margin, np.inf)
    return ((raw > high + margin) | (raw < low - margin)) & (np.arange(raw.shape[-1]) < length)


def _from_0_to_1(values: np.ndarray, seen: np.ndarray, batch: FitBatch) -> tuple[np.ndarray, ...]:
    """Values whose past runs from 0 to 1; whether a group has only two of them; whether a row has one."""
    past, peers = values[..., : batch.length], batch.peers
    low = past.min(-1, keepdims=True, where=seen, initial=np.inf)
    high = past.max(-1, keepdims=True, where=seen, initial=-np.inf)
    lowest, highest = (
        extreme.reduceat(each, peers.firsts)[peers.group]
        for extreme, each in ((np.minimum, low), (np.maximum, high))
    )
    constant = ~(high - low > 1e-12 * np.abs(high))
    switch = peers.total((seen & (past != lowest) & (past != highest)).sum(-1, keepdims=True)) == 0
    low, high = np.where(switch, lowest, low), np.where(switch, highest, high)
    span = np.where(high > low, high - low, np.inf)
    unit = np.clip((values - np.where(high > low, low, 0)) / span, -REACH, 1 + REACH)
    return unit.astype(np.float32), switch[..., 0], constant[..., 0]


def _scores(unit: np.ndarray, seen: np.ndarray, switch: np.ndarray, batch: FitBatch) -> np.ndarray:
    """Standard scores. A switch is 0 in the state that is the commoner in its group, and 1 in the other."""
    past = unit[..., : batch.length]
    centre = mean(past, seen)
    spread = np.maximum(np.sqrt(mean((past - centre) ** 2, seen)), 1e-6)
    usual = batch.peers.mean(centre) > 0.5
    centre = np.where(switch[..., None], usual, centre)
    return (unit - centre) / np.where(switch[..., None], 1 - 2 * centre, spread)


def _likeness(changes: np.ndarray, target: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(rows, covariates): the size of the correlation of centred `changes` with the target's."""
    target = (target / np.maximum(np.abs(target).max(-1, keepdims=True), 1e-300)).astype(np.float32)[:, None]
    spreads = np.sqrt(mean(changes**2, counted) * mean(np.broadcast_to(target**2, changes.shape), counted))
    return (np.abs(mean(changes * target, counted)) / np.maximum(spreads, 1e-12))[..., 0]


def _odd_categories(values: np.ndarray, seen: np.ndarray, batch: FitBatch) -> tuple[np.ndarray, np.ndarray]:
    """(rows, covariates) each: whether the codes are like ids, and whether the future has a new one."""
    unique, unseen = np.zeros((2, *values.shape[:2]), bool)
    for index in batch.categorical:
        codes, counted = values[:, index], seen[:, index]
        ordered = np.sort(np.where(counted, codes[:, : batch.length], np.nan))
        distinct = 1 + (np.diff(ordered) > 0).sum(-1)
        unique[:, index] = distinct > np.maximum(counted.sum(-1) / 2, MIN_VALUES - 1)
        for group in batch.peers.slices():
            unseen[group, index] = ~np.isin(codes[group, batch.length :], ordered[group]).all(-1)
    return unique, unseen


def _around(switch: np.ndarray, batch: FitBatch) -> np.ndarray:
    """The step before and the step after, and on daily data two. Outside what is known, it is off."""
    reach, steps = 2 if round(batch.steps_a_day) == 1 else 1, switch.shape[-1]
    padded = np.pad(switch, [(0, 0), (0, 0), (reach, reach)])
    starts = [start for start in range(2 * reach + 1) if start != reach]
    return np.concatenate([padded[..., start : start + steps] for start in starts], 1) * (1 - switch)
