"""Fit the effects of events by forward selection.

Events are rare and their effects large. Ridge would shrink those, and held-out blocks have too few of them to
judge by. So the few regressors that the past bears out are chosen, and fitted in full.
"""

from typing import NamedTuple

import numpy as np

from timeloom.effects.batches import FitBatch, Peers
from timeloom.effects.drivers import closed_steps
from timeloom.effects.effect import Effect, Fit, Links
from timeloom.effects.events import ANY_EVENT, TIED, Candidates, occurrence_numbers
from timeloom.effects.filters import by_slot, mean, repeated
from timeloom.effects.prewhitening import Prewhitener, without_cycle

ROUNDS = 4
FEWEST_TRIED, MOST_TRIED = 8, 48  # Candidates in a round, besides those already chosen.
PROMISING = 0.3  # The share of its cost that a candidate must show at a glance, to be tried in earnest.
RIDGE = 0.01
LOG_FAVOUR = 2.0


def fit_events(
    batch: FitBatch, target: np.ndarray, offered: list[Candidates]
) -> tuple[Fit | None, np.ndarray]:
    """The fit, if there is any effect, and (rows, steps): where an event makes the target exactly zero.

    `offered` holds each group's candidates.
    """
    rows, length = target.shape
    links = np.zeros((rows, 2, length + batch.horizon))
    blends, doubt = np.zeros((3, rows, 1)), np.zeros((rows, 1))
    closed = np.zeros((rows, length + batch.horizon), bool)
    for group, candidates in zip(batch.peers.slices(), offered, strict=True):
        peers = Peers(np.zeros(group.stop - group.start, int))
        days = candidates.values[None, (candidates.cost < TIED) & ~candidates.shaped] > 0.5
        closed[group] = closed_steps(batch.target[group], days, peers)
        own = np.where(closed[group, :length], np.nan, target[group])
        if found := _fit_group(batch, own, candidates, peers):
            effect, doubt[group] = found
            links[group], blends[:, group] = effect.links, (effect.share, effect.offset, effect.sparse_mean)
    if not links.any():
        return None, closed
    past, ahead = (Effect(each, *blends) for each in (links[..., :length], links[..., length:].copy()))
    doubts, moved = np.abs(ahead.links) * doubt[..., None], np.abs(links).sum((1, 2))[:, None] > 0
    return Fit(past, ahead, ahead.links[:, :, None], doubts, moved), closed


def _fit_group(
    batch: FitBatch, target: np.ndarray, candidates: Candidates, peers: Peers
) -> tuple[Effect, float] | None:
    """The effect over the past and the horizon, and its standard error as a share of it."""
    seen, length = ~np.isnan(target), target.shape[-1]
    # Weeks drift through the year, so no mean of the 52nd tells what a holiday does.
    season, cycle = (1, 1) if 1 / 27 < batch.steps_a_day < 0.7 else (batch.season, batch.cycle)
    whitener, links = Prewhitener.of(seen, peers, season, cycle), Links.of(target, seen, peers)
    curves = np.zeros((len(target), 2, candidates.values.shape[-1]), np.float32)
    for link in (1, 0):
        curves[:, link] = _shared_and_own(links.scores[:, link], candidates, whitener)
        if not curves.any():
            return None
    effects = curves * links.units[..., None]

    # Each link is judged by its errors on the steps that events move, in the target's own units.
    moved = curves[..., :length].any(1) & seen
    each = [
        Effect(effects[..., :length], link * links.positive, links.offset, links.sparse_mean)
        for link in (0.0, 1.0)
    ]
    remainders = np.nan_to_num(np.stack([effect.remove(target) for effect in each], 1))
    remainders = whitener.bridged((remainders / links.units[:, :1, None]).astype(np.float32))
    errors = whitener.surprises(remainders, remainders, robust=False)
    errors *= np.stack([effect.line()[0] for effect in each], 1)
    added, multiplied = np.log((errors**2 * moved[:, None]).sum((0, 2)) + 1e-9)
    occurrences = occurrence_numbers(moved.any(0))[-1]
    share = (1 + np.tanh((occurrences * (added - multiplied) / 2 + LOG_FAVOUR) / 2)) / 2 * links.positive

    # An effect is in doubt as far as the errors on its steps exceed the usual one, which is 1.
    table = whitener.bridged(np.stack([links.scores[:, 1] - curves[:, 1, :length], curves[:, 1, :length]], 1))
    left, size = (whitener.surprises(table, table[:, :1], robust=False) ** 2 * moved[:, None]).sum((0, 2))
    doubt = np.sqrt((max(left - moved.sum(), 0) + moved.sum() / max(occurrences, 1)) / max(size, 1e-9))
    return Effect(effects, share, links.offset, links.sparse_mean), min(doubt, 1)


class _Selection(NamedTuple):
    weights: np.ndarray  # (rows, candidates)
    profile: np.ndarray  # (rows, steps): how far each step of the week lies from the series' mean.

    def curves(self, candidates: Candidates) -> np.ndarray:
        used = self.weights.any(0)
        weights, values, shaped = self.weights[:, used], candidates.values[used], candidates.shaped[used]
        return (weights * ~shaped) @ values + self.profile * ((weights * shaped) @ values)


def _shared_and_own(scores: np.ndarray, candidates: Candidates, whitener: Prewhitener) -> np.ndarray:
    """(rows, steps): what the rows' mean shows, and then each row's clear departures from that."""
    seen, shared = whitener.seen, np.zeros((len(scores), len(candidates.cost)), np.float32)
    if len(scores) > 1:
        usual = np.zeros((len(scores), 1), np.float32)
        for _ in range(3):  # Rows begin at different times, so each has its level taken out.
            pooled = mean((scores - usual).T, seen.T).T
            usual = mean(scores - pooled, seen)
        alone = Prewhitener.of(
            np.atleast_2d(seen.any(0)), Peers(np.zeros(1, int)), whitener.season, whitener.cycle
        )
        common = _select(pooled, candidates, alone, shared[:1])
        shared = np.pad(shared + common.weights, [(0, 0), (0, 1)])
        # The group's whole curve is one more candidate: a row may have more of it, less, or the opposite.
        values, costs = np.vstack([candidates.values, common.curves(candidates)]), candidates.cost + ANY_EVENT
        candidates = Candidates(values, np.append(costs, ANY_EVENT), np.append(candidates.shaped, False))
    return _select(scores, candidates, whitener, shared).curves(candidates)


def _select(
    scores: np.ndarray, candidates: Candidates, whitener: Prewhitener, given: np.ndarray
) -> _Selection:
    """Add to the `given` weights. Each round estimates the noise anew, from what the last one left."""
    seen, cycle, length = whitener.seen, whitener.cycle, scores.shape[-1]
    values, own = candidates.values[:, :length], np.zeros_like(given)
    found = _Selection(given, np.zeros((len(scores), candidates.values.shape[-1]), np.float32))
    shaped, weights = candidates.shaped, seen.astype(np.float32)
    shapes, sizes = (
        values[shaped],
        np.hstack([weights @ each.T**2 for each in np.array_split(values, -(-len(values) // 8))]),
    )
    for turn in range(ROUNDS):
        if candidates.shaped.any():
            rest = without_cycle((scores - found.curves(candidates)[:, :length])[:, None], seen, 1)[:, 0]
            profile = by_slot(rest * seen, cycle) / np.maximum(by_slot(np.float32(1) * seen, cycle), 1)
            found = found._replace(profile=repeated(profile, found.profile.shape[-1]))
        residuals = whitener.bridged((scores - found.curves(candidates)[:, :length])[:, None])
        errors = whitener.surprises(residuals, residuals, robust=False)[:, 0]
        profile = found.profile[:, :length]
        match = errors @ values.T
        match[:, shaped], sizes[:, shaped] = (errors * profile) @ shapes.T, (seen * profile**2) @ shapes.T**2
        promise = np.where(own != 0, np.inf, match**2 / (sizes + RIDGE))
        promise /= candidates.cost
        width = np.clip(
            (promise > PROMISING).sum(1).max(), FEWEST_TRIED, MOST_TRIED + (own != 0).sum(1).max()
        )
        tried = np.argsort(-promise, kind="stable")[:, :width]
        columns = values[tried] * np.where(candidates.shaped[tried, None], profile[:, None], 1)
        table = np.concatenate([whitener.bridged(columns), residuals], 1)
        table, before = whitener.surprises(table, residuals, robust=False), own != 0
        for row, places in enumerate(tried):
            errors = table[row, -1] + own[row, places] @ table[row, :-1]
            kept = np.flatnonzero(before[row, places]).tolist()
            spans, costs = values[places] * seen[row], candidates.cost[places]
            own[row, places] = _stepwise(table[row, :-1], errors, spans, costs, kept)
        found = found._replace(weights=given + own)
        if (before == (own != 0)).all() and (turn or not given.any()):
            break
    return found


def _stepwise(
    columns: np.ndarray, errors: np.ndarray, spans: np.ndarray, costs: np.ndarray, chosen: list[int]
) -> np.ndarray:
    """The least-squares weights of the columns that earn their cost, added to and dropped from `chosen`."""
    gram, moment = (columns @ columns.T).astype(float), (columns @ errors).astype(float)
    gram += np.diag(RIDGE + 1e-5 * np.diag(gram))  # The products were summed in single precision.
    tried = np.isin(np.arange(len(costs)), chosen)
    while True:
        inverse = np.linalg.inv(gram[np.ix_(chosen, chosen)])
        weights, overlap = inverse @ moment[chosen], gram[:, chosen] @ inverse
        if chosen and (worth := weights**2 / np.diag(inverse) - costs[chosen]).min() < 0:
            chosen.pop(worth.argmin())
            continue
        match = moment - overlap @ moment[chosen]
        size = np.maximum(np.diag(gram) - (overlap * gram[:, chosen]).sum(1), RIDGE)
        gain = np.where(tried, 0, match**2 / size - costs)
        if gain[best := int(gain.argmax())] <= 0:
            return np.bincount(np.array(chosen, int), weights, len(costs))
        tried[best], new = True, columns[best] - overlap[best] @ columns[chosen]
        left = errors - weights @ columns[chosen] - new * match[best] / size[best]
        # The occurrences must agree, or one outlier would pass for an effect.
        numbers = np.maximum(occurrence_numbers(spans[best]), 1)
        scatter = (np.bincount(numbers, new * left) ** 2).sum() * numbers[-1] / max(numbers[-1] - 1, 1)
        if match[best] ** 2 > ANY_EVENT * scatter and numbers[-1] > (costs[best] >= TIED + ANY_EVENT):
            chosen.append(best)
