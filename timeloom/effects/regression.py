"""Fit the drivers' effects on a batch: first a few terms for all of them, then more for those that matter."""

from dataclasses import replace

import numpy as np

from timeloom.effects.batches import FitBatch, Peers
from timeloom.effects.cross_validation import FOLDS, Folds
from timeloom.effects.drivers import Driver
from timeloom.effects.effect import Effect, Fit, Links
from timeloom.effects.filters import mean, quantiles_of
from timeloom.effects.prewhitening import Prewhitener
from timeloom.effects.terms import Terms, first_blocks, further_blocks

LEAD = 0.25  # Surprises are measured this far into the horizon. One step ahead hides slow effects.
FIRST_PROOF = 3.0  # The held-out z-score from which there is any effect,
FURTHER_PROOF = 1.0  # and that from which one that is proven gets refined.
FIRST_PENALTY = 5.0
FURTHER_PENALTY = 2.0
OWN_PENALTY = 6.0  # How much harder an item's departure from its peers is penalised.
MOST_REFINED = 8
LINK_MARGIN = 0.03  # The lead in held-out error by which one link gets most of the blend.
LOG_FAVOUR = 1.0
CARRY_OVER = 0.15  # Of a covariate's largest effect: less, at its usual value, is left in the baseline.


def fit_effects(batch: FitBatch, target: np.ndarray, drivers: list[Driver], explain: bool) -> Fit | None:
    """`target` is (rows, length). None if no row has any effect. It has `parts` only to `explain`."""
    seen, peers, length = ~np.isnan(target), batch.peers, batch.length
    lead = max(round(LEAD * min(batch.stride, length / 16)), 1)
    whitener = Prewhitener.of(seen, peers, batch.season, batch.cycle, lead, _drifts(drivers, peers))
    links = Links.of(target, seen, peers)
    scores = whitener.bridged(links.scores)

    def refined(terms: Terms, weights: np.ndarray, penalty: float) -> tuple[np.ndarray, Folds]:
        columns = whitener.bridged(terms.values[..., :length])
        residuals = scores - weights[:, -1].swapaxes(-1, -2).astype(np.float32) @ columns
        table = whitener.surprises(np.concatenate([columns, scores], 1), residuals)
        folds = Folds.deal(table, 2, whitener.counted.sum(-1), 2 * whitener.lead, peers)
        penalties = penalty * whitener.lead / np.maximum(terms.prior, 1e-15)
        rare = terms.instant & (terms.prior > 1)  # Switches, and the days that the calendar picked out.
        if not peers.alone:
            weights = weights + folds.common_step(weights, penalties, terms.owned, _proof(weights, peers))
            for kind in batch.kinds:
                proof = np.full(len(target), FIRST_PROOF)
                weights = weights + replace(folds, peers=kind).common_step(
                    weights, penalties, terms.owned, proof
                )
            weights = folds.overruled(weights, terms.owned, rare)
        penalties *= np.where(peers.accompanied, OWN_PENALTY, 1)[:, None]
        weights = weights + folds.own_step(weights, penalties, terms.owned, _proof(weights, peers))
        return folds.overruled(weights, terms.owned, rare), folds

    blocks = list(first_blocks(drivers, batch, seen))
    terms = Terms.of(blocks, len(drivers), batch)
    first, _ = refined(terms, np.zeros((len(target), FOLDS + 1, terms.values.shape[1], 2)), FIRST_PENALTY)
    if not first.any():
        return None

    usual = first[:, -1].mean(-1)
    curves, strength = terms.effects(usual * terms.instant), _strength(terms.effects(usual, slice(length)))
    blocks += further_blocks(drivers, curves, strength, batch, seen, whitener.cycle)
    terms = Terms.of(blocks, len(drivers), batch)
    first = np.pad(first, [(0, 0), (0, 0), (0, terms.values.shape[1] - first.shape[2]), (0, 0)])
    weights, folds = refined(terms, first, FURTHER_PENALTY)
    weights *= _proven(first, peers)[:, None, None, None]  # The others get no second chance.

    share = _share_of_logs(folds, weights, links) * links.positive
    weights[..., 1] *= links.positive[..., None]
    units = links.units[..., None]
    effects = np.stack([terms.effects(weights[:, -1, :, link]) for link in (0, 1)], 1)
    past, ahead = effects[..., :length], effects[..., length:]
    variance = _jackknife(terms, weights, length, lead)
    for index, driver in enumerate(drivers):
        if driver.doubt is not None and driver.doubt.any():
            spread = past[:, :, index].var(-1, keepdims=True)
            variance += np.where(spread > 1e-12, spread, peers.mean(spread)) * driver.doubt[:, None] ** 2
    parts = [_over_baseline(effects[:, :, at], each, seen) for at, each in enumerate(drivers) if explain]
    return Fit(
        Effect(past.sum(2) * units, share, links.offset, links.sparse_mean),
        Effect(ahead.sum(2) * units, share, links.offset, links.sparse_mean),
        np.stack(parts, 2) * units[..., None] if explain else None,
        np.sqrt(variance) * units,
        (np.abs(weights[:, -1]).sum(-1) * (terms.prior > 0)) @ terms.owned.T > 0,
    )


def _over_baseline(effect: np.ndarray, driver: Driver, seen: np.ndarray) -> np.ndarray:
    """The horizon of `effect` (rows, 2, steps), less what it is while the driver has its usual value."""
    length = seen.shape[-1]
    if driver.plain:
        return effect[..., length:]
    away = np.abs(driver.values - (0 if driver.usual is None else driver.usual[..., None])).sum(1)
    nearest = seen & (away[:, :length] <= quantiles_of(away[:, :length], seen, [0.05]))
    effect = effect - mean(effect[..., :length], nearest[:, None])
    slight = np.abs(effect) < CARRY_OVER * np.abs(effect).max(-1, keepdims=True)
    return np.where((away == 0)[:, None] & slight, 0, effect)[..., length:]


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


def _share_of_logs(folds: Folds, weights: np.ndarray, links: Links) -> np.ndarray:
    """(rows, 1): more for the link with the lesser held-out errors. In a tie, effects tend to multiply."""
    after, before = (np.abs(errors).sum((1, 3)) + 1e-9 for errors in (folds.errors(weights), folds.targets))
    total = folds.peers.total
    # Half by how far they fell, and half by their size in the target's units, as Box and Cox would have it.
    left = np.log(total(after) / total(before) * total(after * links.stretch)) / 2
    return (1 + np.tanh(((left[:, :1] - left[:, 1:]) / LINK_MARGIN + LOG_FAVOUR) / 2)) / 2


def _jackknife(terms: Terms, weights: np.ndarray, length: int, lead: int) -> np.ndarray:
    """(rows, 2, horizon): the variance of how the effect changes from now on."""
    recent = terms.values[..., max(length - 2 * lead, 0) : length].mean(-1, keepdims=True)
    changes = weights[:, :-1].swapaxes(-1, -2) @ (terms.values[..., length:] - recent)[:, None]
    return (FOLDS - 1) * changes.var(1)


def _drifts(drivers: list[Driver], peers: Peers) -> np.ndarray:
    """(rows, 1). A response to weather or a price drifts. Of a holiday, last year's is all there is."""
    used = np.stack([each.values.any((1, 2)) for each in drivers], 1)
    plain, switch = np.array([each.plain for each in drivers]), np.stack([each.switch for each in drivers], 1)
    has_plain, has_numbers = (peers.total((used & kind).sum(1)) > 0 for kind in (plain, ~switch))
    return (has_numbers & ~has_plain)[:, None]
