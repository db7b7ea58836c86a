"""Covariates made fit for a regression: free of their unit and of blanks, or left out with a reason."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from timeloom.effects.batches import BATCH_POINTS, FitBatch, Peers
from timeloom.effects.drivers import Driver, within_reach
from timeloom.effects.filters import filled, imputed, mean, quantiles_of
from timeloom.effects.prewhitening import without_cycle

MAX_COVARIATES = 200
MOST_FITTED = 32
MAX_LEVELS = 32
MIN_VALUES = 6
STRAY_RANGES, STRAY_SIZES = 100, 5
OFTEN_BLANK = 0.25  # The share of blanks from which they are a column's ordinary state, and not gaps.
QUIET = 1 / 3  # An item whose covariate moves less than this, against its peers', is measured by theirs.
_NOTHING = re.compile(r"no|n|none|false|off|0|-|normal|regular|no[ _-].+", re.IGNORECASE)


class Remark(Enum):
    SPARSE = "has too few values in the past, so it is left out"
    CONSTANT = "never changes in the past, so it is left out"
    UNIQUE = "has a new value at most steps, like an id or free text, so it is left out"
    COUNTER = "only counts the steps, so it is left out"
    CROWDED = f"is not among the {MOST_FITTED} covariates that move most with the target, so it is left out"
    UNSEEN = "has a category in the future that the past lacks, which is given no effect of its own"
    OUTSIDE = "has a planned value outside the range of its past, so its effect there is a guess"
    COPY = "nearly copies the target: make sure that it is really known ahead"
    STRAY = "has a few past values far outside all its others, which are taken as gaps"
    GAPS = "has blank cells, where its expected value stands in"

    @property
    def leaves_out(self) -> bool:
        return self.value.endswith("left out")


class Covariates(NamedTuple):
    drivers: list[Driver]  # Of those that are known ahead.
    numbers: np.ndarray  # (rows, covariates, steps): scores, and 0 for a category or what is left out.
    known: np.ndarray  # (rows, covariates)
    remarks: dict[Remark, np.ndarray]  # (rows, covariates) each.


def read_covariates(batch: FitBatch, explain: bool) -> Covariates:
    raw, length, peers, names = batch.covariates, batch.length, batch.peers, batch.panel.names
    categorical = np.isin(names, list(batch.panel.categories))
    stray = _stray_values(raw, length) & ~categorical[:, None]
    raw = np.where(stray, np.nan, raw) if stray.any() else raw
    given, observed = ~np.isnan(raw), ~np.isnan(batch.target)[:, None]
    seen = given[..., :length] & observed
    scores, switch, constant, outside = _scores(raw, seen, peers)

    # Blanks before a column's first value only say that it was not yet recorded, unless it has just one.
    recorded = observed & (np.maximum.accumulate(seen, -1) | constant[..., None])
    steps, count = peers.total(recorded.sum(-1)), peers.total(seen.sum(-1))
    share = steps / np.maximum(peers.total(observed.sum(-1)), 1)
    occasional = (count > 0) & (count < (1 - OFTEN_BLANK * (1 + (share < 0.5))) * steps)
    known = given[..., length:].any(-1) | (occasional & np.isin(names, batch.panel.known))
    scores, doubt = imputed(np.where(occasional[..., None] & ~given, 0, scores), length, batch.cycle)

    changes, paired = np.diff(scores[..., :length]), seen[..., 1:] & seen[..., :-1]
    pace = mean(changes, paired)
    counter = (mean(np.abs(changes - pace), paired) < 1e-3 * np.abs(pace))[..., 0]
    counter &= ~(categorical | switch | occasional)
    unique, unseen = _odd_categories(raw, seen, batch)
    sparse = peers.extremes(seen.sum(-1), seen.sum(-1))[1] < MIN_VALUES
    usable = ~(sparse | constant | counter | unique)
    numbers = within_reach(scores * (usable & ~categorical)[..., None], length, peers)

    def drivers_of(index: int) -> Iterator[Driver]:
        if (flagged := occasional[:, index] & known[:, index]).any():
            on = (given[:, index] & flagged[:, None])[:, None].astype(np.float32)
            yield Driver(index, on, np.ones(len(on), bool), around=_around(on, batch))
        if not (kept := usable[:, index] & known[:, index]).any():
            return
        if categorical[index]:
            columns, errors = _indicators(raw[:, index], seen[:, index], occasional[:, index], batch)
            driver = Driver(index, columns, np.ones(len(raw), bool), doubt=errors.max(1))
        else:
            columns, on_off = numbers[:, index, None], switch[:, index]
            around = _around(columns, batch) if on_off.any() else None
            driver = Driver(index, columns, on_off, around=around, doubt=doubt[:, index])
        if explain:
            # A shop that is open on most days does not have "closed" for its baseline.
            past = np.where(seen[:, index] & (batch.target != 0), raw[:, index, :length], np.nan)
            is_usual = past == usual_value(past, batch.panel.categories.get(names[index], ()))
            usual = columns[np.arange(len(raw)), :, is_usual.argmax(-1)]
            driver = replace(driver, usual=usual * (kept & is_usual.any(-1) & ~occasional[:, index])[:, None])
        yield driver.without(~kept)

    fitted = (usable | occasional) & known
    crowded = np.zeros_like(fitted)
    if fitted.sum(-1).max() > MOST_FITTED:
        merits = _relevance(chain.from_iterable(map(drivers_of, range(len(names)))), batch)
        crowded = fitted & (np.argsort(np.argsort(-merits, kind="stable")) >= MOST_FITTED)
    drivers = [
        driver.without(crowded[:, index])
        for index in np.flatnonzero((fitted & ~crowded).any(0)).tolist()
        for driver in drivers_of(index)
    ]
    likeness = _correlations(changes - pace, np.diff(filled(batch.target)), paired)
    skips_steps = bool(batch.grid and batch.grid.closed)  # A plan has no rows for those.
    has_gaps = (seen != observed).any(-1) | ~(given[..., length:].all(-1) | skips_steps)
    remarks = {
        Remark.SPARSE: sparse & ~occasional,
        Remark.CONSTANT: constant & ~occasional,
        Remark.UNIQUE: unique & ~occasional,
        Remark.COUNTER: counter,
        Remark.CROWDED: crowded,
        Remark.UNSEEN: usable & known & unseen,
        Remark.OUTSIDE: usable & known & ~categorical & outside,
        Remark.COPY: usable & known & ~categorical & ~switch & (likeness > 0.99),
        Remark.STRAY: usable & stray.any(-1),
        Remark.GAPS: usable & known & ~occasional & has_gaps,
    }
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


def _scores(raw: np.ndarray, seen: np.ndarray, peers: Peers) -> tuple[np.ndarray, ...]:
    """Standard scores, with NaN for blanks. A switch is 0 in its group's commoner state, and 1 in the other.

    Then, (rows, covariates) each: whether a group has at most two values, whether no item's changes, and
    whether the future leaves their range.
    """
    past = raw[..., : seen.shape[-1]]
    low = past.min(-1, keepdims=True, where=seen, initial=np.inf)
    high = past.max(-1, keepdims=True, where=seen, initial=-np.inf)
    still = ~(high - low > 1e-12 * np.abs(high))
    low, high = np.nan_to_num(peers.extremes(low, high), posinf=0, neginf=0)
    switch = peers.total((seen & (past != low) & (past != high)).sum(-1, keepdims=True)) == 0
    span = np.where(high > low, high - low, np.inf)
    unit = np.clip((raw - low) / span, -1e3, 1e3)
    outside = (np.abs(unit[..., seen.shape[-1] :] - 0.5) > 0.55).any(-1)

    past = np.where(seen, unit[..., : seen.shape[-1]], 0)
    centre = peers.borrowed(mean(past, seen), seen.sum(-1, keepdims=True) == 0)
    spread = np.sqrt(mean((past - centre) ** 2, seen)) * ~still
    if not peers.alone:
        # A price moves in proportion to its level.
        median = quantiles_of(past, seen, [0.5])
        size = np.where((low > 0) & (high > low), median + low / span, 1)
        theirs = peers.borrowed(spread / size, np.ones_like(still), ~still) * size
        quiet = spread < QUIET * theirs
        spread = np.where(quiet, theirs, spread)
        middle = (median - centre) / np.maximum(spread, 1e-12)
        centre += (middle - peers.borrowed(middle, quiet)) * spread  # Its usual value scores as theirs does.
    mostly_high = peers.total(((past - 0.5) * seen).sum(-1, keepdims=True)) > 0
    centre = np.where(switch, mostly_high, centre)
    scores = (unit - centre) / np.where(switch, 1 - 2 * centre, np.where(spread > 0, spread, np.inf))
    return scores.astype(np.float32), switch[..., 0], (peers.total(1 * ~still) == 0)[..., 0], outside


def usual_value(past: np.ndarray, labels: Sequence[str] = ()) -> np.ndarray:
    """(rows, 1): a covariate's value in an explanation's baseline, from its `past` with NaN for blanks.

    For a category, it is one such as "none", or else the commonest. For a number, it is 0 if the number often
    rests there, or else the median.
    """
    seen = ~np.isnan(past)
    if labels:
        counts = np.stack([np.bincount(row[row >= 0].astype(int), minlength=len(labels)) for row in past])
        nothing = np.array([bool(_NOTHING.fullmatch(str(label))) for label in labels])
        return (counts + nothing * (counts > 0) * past.shape[-1]).argmax(-1)[:, None]
    rests = (mean(1.0 * (past == 0), seen) > 0.05) & ~(past < 0).any(-1, keepdims=True)
    return np.where(rests, 0, quantiles_of(past, seen, [0.5]))


def _indicators(
    codes: np.ndarray, seen: np.ndarray, occasional: np.ndarray, batch: FitBatch
) -> tuple[np.ndarray, np.ndarray]:
    """A column for each of a group's commoner categories but the commonest, and the doubt in its blanks."""
    levels = np.full((len(codes), MAX_LEVELS), np.nan)
    for group in batch.peers.slices():
        found, counts = np.unique(past := codes[group, : batch.length][seen[group]], return_counts=True)
        earliness = np.bincount(np.searchsorted(found, past), np.nonzero(seen[group])[1], len(found))
        others = found[np.lexsort((earliness, -counts))][1 : MAX_LEVELS + 1]
        levels[group, : len(others)] = others
    levels = levels[:, : max((~np.isnan(levels)).sum(-1).max(), 1)]
    unknown = (np.isnan(codes) & ~occasional[:, None])[:, None]
    columns = np.where(unknown, np.nan, codes[:, None] == levels[..., None]).astype(np.float32)
    return imputed(columns, batch.length, batch.cycle)


def _relevance(drivers: Iterator[Driver], batch: FitBatch) -> np.ndarray:
    """(rows, covariates): by how many standard errors their changes explain more than chance would."""
    seen, merits = ~np.isnan(batch.target), np.full(batch.covariates.shape[:2], -np.inf)
    paired = seen[:, 1:] & seen[:, :-1]
    target = without_cycle(np.diff(filled(batch.target))[:, None], paired, batch.cycle)[:, 0]
    while some := list(islice(drivers, max(BATCH_POINTS // seen.size, 1))):
        changes = np.diff(np.hstack([driver.values[..., : batch.length] for driver in some]))
        squares = _correlations(without_cycle(changes, paired, batch.cycle), target, paired[:, None]) ** 2
        squares = squares * paired.sum(-1, keepdims=True)
        firsts = np.cumsum([0, *(driver.values.shape[1] for driver in some[:-1])])
        total, count = (
            batch.peers.total(np.add.reduceat(each, firsts, 1)) for each in (squares, 1 * (squares > 0))
        )
        merit = np.where(count > 0, (total - count) / np.sqrt(2 * count + 1e-9), -np.inf)
        np.maximum.at(merits.T, [driver.source for driver in some], merit.T)
    return merits


def _correlations(changes: np.ndarray, target: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(rows, columns): of centred `changes` with the target's."""
    target = (target / np.maximum(np.abs(target).max(-1, keepdims=True), 1e-300)).astype(np.float32)[:, None]
    spreads = np.sqrt(mean(changes**2, counted) * mean(np.broadcast_to(target**2, changes.shape), counted))
    return (mean(changes * target, counted) / np.maximum(spreads, 1e-12))[..., 0]


def _odd_categories(values: np.ndarray, seen: np.ndarray, batch: FitBatch) -> tuple[np.ndarray, np.ndarray]:
    """(rows, covariates) each: whether the codes are like ids, and whether the future has a new one."""
    unique, unseen = np.zeros((2, *values.shape[:2]), bool)
    for index in np.flatnonzero(np.isin(batch.panel.names, list(batch.panel.categories))):
        (past, ahead), counted = np.split(values[:, index], [batch.length], -1), seen[:, index]
        ordered = np.sort(np.where(counted, past, np.nan))
        distinct = 1 + (np.diff(ordered) > 0).sum(-1)
        unique[:, index] = distinct > np.maximum(counted.sum(-1) / 2, MIN_VALUES - 1)
        for group in batch.peers.slices():
            unseen[group, index] = ~(np.isin(ahead[group], ordered[group]) | np.isnan(ahead[group])).all(-1)
    return unique, unseen


def _around(switch: np.ndarray, batch: FitBatch) -> np.ndarray:
    """The step before and the step after, and on daily data two. Outside what is known, it is off."""
    reach, steps = 2 if round(batch.steps_a_day) == 1 else 1, switch.shape[-1]
    padded = np.pad(switch, [(0, 0), (0, 0), (reach, reach)])
    starts = [start for start in range(2 * reach + 1) if start != reach]
    return np.concatenate([padded[..., start : start + steps] for start in starts], 1) * (1 - switch)
