"""Fit the drivers' effects on a batch: first a few terms for all of them, then more for those that matter."""

from typing import NamedTuple

import numpy as np

from timeloom.effects.batches import FitBatch, Peers
from timeloom.effects.cross_validation import FOLDS, Folds
from timeloom.effects.drivers import Driver
from timeloom.effects.effect import Effect
from timeloom.effects.filters import filled, mean
from timeloom.effects.prewhitening import Prewhitener
from timeloom.effects.terms import Terms, first_blocks, further_blocks

FIRST_PROOF = 2.5  # The held-out z-score from which there is any effect,
FURTHER_PROOF = 1.0  # and that from which one that is proven gets refined.
FIRST_PENALTY = 5.0
FURTHER_PENALTY = 2.0
OWN_PENALTY = 6.0  # How much harder an item's departure from its peers is penalised.
MOST_REFINED = 8
LINK_MARGIN = 0.03  # The lead in held-out error by which one link gets most of the blend.
LOG_FAVOUR = 1.0
ZERO_OFFSET = 2.0


class Fit(NamedTuple):
    past: Effect
    ahead: Effect
    parts: np.ndarray  # (rows, 2, drivers, horizon): each driver's part of the links ahead.
    doubts: np.ndarray  # (rows, 2, horizon): the links' standard errors.
    moved: np.ndarray  # (rows, drivers): which have any effect.


class Links(NamedTuple):
    """The target as it is and in logarithms, where effects that multiply add."""

    scores: np.ndarray  # (rows, 2, steps), centred and scaled.
    units: np.ndarray  # (rows, 2): what a score of 1 stands for.
    offset: np.ndarray  # (rows, 1): added before the logarithm.
    positive: np.ndarray  # (rows, 1). If not, the second link repeats the first, and is not used.


def fit_effects(batch: FitBatch, target: np.ndarray, drivers: list[Driver]) -> Fit | None:
    """`target` is (rows, length). None if no row has any effect."""
    seen, peers, length = ~np.isnan(target), batch.peers, batch.length
    # A response to weather or a price drifts. A holiday is rare, and last year's is all there is to go by.
    drifts = all(not each.plain for each in drivers) and not all(each.switch.all() for each in drivers)
    whitener, links = Prewhitener.of(batch, seen, drifts), _links(target, seen, peers)
    scores = whitener.bridged(links.scores)

    def refined(terms: Terms, weights: np.ndarray, penalty: float) -> tuple[np.ndarray, Folds]:
        columns = whitener.bridged(terms.values[..., :length])
        residuals = scores - weights[:, -1].swapaxes(-1, -2).astype(np.float32) @ columns
        table = whitener.surprises(np.concatenate([columns, scores], 1), residuals)
        folds = Folds.deal(table, 2, whitener.counted.sum(-1), 2 * whitener.lead, peers)
        penalties = penalty * whitener.lead / np.maximum(terms.prior, 1e-15)
        if not peers.alone:
            weights = weights + folds.common_step(weights, penalties, terms.owned, _proof(weights, peers))
        penalties *= np.where(peers.accompanied, OWN_PENALTY, 1)[:, None]
        return weights + folds.own_step(weights, penalties, terms.owned, _proof(weights, peers)), folds

    blocks = list(first_blocks(drivers, batch, seen))
    terms = Terms.of(blocks, len(drivers), length)
    first, _ = refined(terms, np.zeros((len(target), FOLDS + 1, terms.values.shape[1], 2)), FIRST_PENALTY)
    if not first.any():
        return None

    usual = first[:, -1].mean(-1)
    curves, strength = terms.effects(usual * terms.instant), _strength(terms.effects(usual, slice(length)))
    blocks += further_blocks(drivers, curves, strength, batch, seen, whitener.cycle)
    terms = Terms.of(blocks, len(drivers), length)
    first = np.pad(first, [(0, 0), (0, 0), (0, terms.values.shape[1] - first.shape[2]), (0, 0)])
    weights, folds = refined(terms, first, FURTHER_PENALTY)
    weights *= _proven(first, peers)[:, None, None, None]  # The others get no second chance.

    share = _share_of_logs(folds, weights) * links.positive
    weights[..., 1] *= links.positive[..., None]
    parts = np.stack([terms.effects(weights[:, -1, :, link], slice(length, None)) for link in (0, 1)], 1)
    past = weights[:, -1].swapaxes(-1, -2).astype(np.float32) @ terms.values[..., :length]
    doubts, units = _doubts(terms, weights, drivers, length, whitener.lead), links.units[..., None]
    parts = parts * units[..., None]
    return Fit(
        Effect(past * units, share, links.offset),
        Effect(parts.sum(2), share, links.offset),
        parts,
        doubts * units,
        (np.abs(weights[:, -1]).sum(-1) * (terms.prior > 0)) @ terms.owned.T > 0,
    )


def _links(target: np.ndarray, seen: np.ndarray, peers: Peers) -> Links:
    values = filled(target)
    size = np.maximum(mean(np.abs(values), seen), 1e-300)
    values = values / size
    lowest = values.min(-1, keepdims=True)
    # Near zero a logarithm would blow up noise, the more so for counts that are often zero.
    offset = 0.1 * (lowest < 0.1) + ZERO_OFFSET * mean(1.0 * (values == 0), seen)
    logs = np.where(lowest >= 0, np.log(np.maximum(values, 0) + offset), values)
    scores = np.stack([values, logs], 1)
    scores -= mean(scores, seen[:, None])
    variance = mean(scores**2, seen[:, None])
    # Items that are never negative share one unit, so that a common weight is a common percentage.
    alike = peers.total(1.0 * (lowest < 0))[..., None] == 0
    spread = np.maximum(np.sqrt(np.where(alike, peers.mean(variance), variance)), 1e-12)
    units = spread[..., 0] * np.concatenate([size, np.ones_like(size)], 1)
    return Links((scores / spread).astype(np.float32), units, offset * size, lowest >= 0)


def _proven(weights: np.ndarray, peers: Peers) -> np.ndarray:
    """(rows,): whether a row has an effect already, or a good part of its group has."""
    own = weights.any((1, 2, 3))
    return own | (peers.mean(np.where(own, 1.0, 0.0)) > 0.5)


def _proof(weights: np.ndarray, peers: Peers) -> np.ndarray:
    return np.where(peers.mean(np.where(weights.any((1, 2, 3)), 1.0, 0.0)) > 0.5, FURTHER_PROOF, FIRST_PROOF)


def _strength(effects: np.ndarray) -> np.ndarray:
    """(rows, drivers): 1 for the largest effect, less for smaller ones, and 0 past the largest few."""
    size = effects.std(-1)
    least = np.sort(size)[:, -MOST_REFINED:][:, :1]
    return (size >= least) * (size / np.maximum(size.max(-1, keepdims=True), 1e-12)) ** 0.3


def _share_of_logs(folds: Folds, weights: np.ndarray) -> np.ndarray:
    """(rows, 1): more for the link whose held-out errors fell more. In a tie, effects tend to multiply."""
    after, before = (np.abs(errors).sum((1, 3)) + 1e-9 for errors in (folds.errors(weights), folds.targets))
    left = np.log(folds.peers.total(after) / folds.peers.total(before))
    return (1 + np.tanh(((left[:, :1] - left[:, 1:]) / LINK_MARGIN + LOG_FAVOUR) / 2)) / 2


def _doubts(terms: Terms, weights: np.ndarray, drivers: list[Driver], length: int, lead: int) -> np.ndarray:
    """The jackknife's standard error of how the effect changes from now on, and that of forecast drivers."""
    recent = terms.values[..., max(length - 2 * lead, 0) : length].mean(-1, keepdims=True)
    changes = weights[:, :-1].swapaxes(-1, -2) @ (terms.values[..., length:] - recent)[:, None]
    variance = (FOLDS - 1) * changes.var(1)
    for driver, owned in zip(drivers, terms.owned, strict=True):
        if driver.doubt is not None:
            variance += (weights[:, -1, owned.argmax(), :, None] * driver.doubt[:, None]) ** 2
    return np.sqrt(variance)
