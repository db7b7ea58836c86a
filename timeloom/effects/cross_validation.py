"""Ridge regression that keeps of each driver's effect as much as held-out parts of the past bear out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from timeloom.effects.batches import Peers
from timeloom.effects.filters import CACHED_VALUES

FOLDS = 5
MOST_TRUST = 1.2  # Ridge shrinks, so a fit may deserve a little more than its own size.
LUCK = 0.6  # Neighbouring blocks agree a little by chance, and that adds up over many items.
SOLO = 1.0  # The further proof that an item needs for an effect that its peers lack.
PER_DRIVER = 0.8  # The further proof for each e-fold of drivers that were tried.
MOST_CHANGE = 3.0  # In times the fitted effect. What was fitted as next to nothing is no guide.
LEAST_SIZE = 0.01  # A column that the cycle foretells has next to none, and would get any weight.
CLEAR = 5.0  # The z-score from which a row's own evidence overrules its peers and the penalty.
SHUT = 1e13  # The penalty from which a weight is as good as 0.


class HeldOutMatch(NamedTuple):
    """How the drivers' held-out effects match the errors. Each starts (rows, links)."""

    overlap: np.ndarray  # (drivers, drivers): the effects' products with each other.
    match: np.ndarray  # (drivers,): their products with the errors.
    chance: np.ndarray  # (drivers, drivers): the covariance of `match`, were all steps unrelated.
    runs: np.ndarray  # (drivers, runs): what each run of steps adds to the noise in `match`.
    steps: np.ndarray  # (rows,): how many count.

    def trust(self, proof: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A weight for each driver's effect, and from 0 to 1 how far their joint z-score passes `proof`."""
        chances = np.stack([self.chance, self.runs @ self.runs.swapaxes(-1, -2)])
        chance = np.einsum("...dd->...d", chances).max(0)
        size = np.maximum(np.einsum("...dd->...d", self.overlap), 1e-20)
        trust = np.ones_like(self.match)
        # Breiman's garrote, by coordinate descent: a weight shrinks by 1 - 1 / z², and is 0 below z = 1.
        # The weakest goes first, so that the order of the user's columns does not matter.
        order, others = np.argsort(self.match / np.sqrt(size)), np.indices(trust.shape[:-1], sparse=True)
        turns = (*others, np.moveaxis(order, -1, 0))
        drivers = [(*others, each) for each in turns[-1]]
        each = zip(drivers, self.match[turns], self.overlap[turns], chance[turns], size[turns], strict=True)
        for driver, match, overlap, luck, own in list(each) * 3:
            trust[driver] = 0
            rest = np.maximum(match - (overlap * trust).sum(-1), 1e-30)
            trust[driver] = np.minimum(np.maximum((rest - luck / rest) / own, 0), MOST_TRUST)
        variance = (trust[..., None, :] @ chances @ trust[..., None]).max(0)[..., 0, 0]
        score = (trust * self.match).sum(-1) / np.sqrt(np.maximum(variance, 1e-30))
        steps = np.maximum(self.steps[:, None], 1)
        score = np.sign(score) * np.sqrt(steps * np.log1p(score**2 / steps))  # From Student's t.
        tried = np.maximum((size > 1e-12).sum(-1), 1)
        sure = np.clip(score - proof[:, None] - PER_DRIVER * np.log(tried), 0, 1)[..., None]
        return trust * sure * (size > 1e-12), sure

    def pooled(self, peers: Peers) -> "HeldOutMatch":
        """Runs add up at equal times, so that a shock which all the items share counts once."""
        return HeldOutMatch(*map(peers.sum, self))


@dataclass(frozen=True, eq=False)
class Folds:
    """A regression whose steps are dealt to folds, in blocks of time.

    Its weights are (rows, folds + 1, columns, links): fitted without each fold, and then on all.
    """

    columns: np.ndarray  # (rows, folds, columns, steps)
    targets: np.ndarray  # (rows, folds, links, steps)
    counts: np.ndarray  # (rows,): the steps that count.
    run: int  # Errors further apart than this are taken as unrelated.
    peers: Peers

    @classmethod
    def deal(cls, table: np.ndarray, links: int, counts: np.ndarray, run: int, peers: Peers) -> Self:
        """`table` (rows, columns + links, steps) ends in the targets."""
        rows, width, steps = table.shape
        rounds = min(max(steps // (4 * FOLDS * run), 1), 4)
        run = min(run, -(-steps // (2 * FOLDS)))
        size = -(-steps // (FOLDS * rounds * run)) * run
        dealt = np.zeros((rows, FOLDS, width, rounds, size), table.dtype)
        for block, stop in enumerate(range(steps, 0, -size)):
            part, turn = table[..., max(stop - size, 0) : stop], block // FOLDS
            # Each round starts at another fold, or a yearly event could fall to the same one every time.
            dealt[:, (block + 2 * turn) % FOLDS, :, turn, : part.shape[-1]] = part
        joined = dealt.reshape(rows, FOLDS, width, -1)
        return cls(joined[:, :, :-links], joined[:, :, -links:], counts, run, peers)

    @cached_property
    def gram(self) -> np.ndarray:
        return _without_each(self.columns @ self.columns.swapaxes(-1, -2))

    @cached_property
    def moment(self) -> np.ndarray:
        return _without_each(self.columns @ self.targets.swapaxes(-1, -2))

    def errors(self, weights: np.ndarray) -> np.ndarray:
        """The held-out errors, shaped as the targets."""
        return self.targets - _by_link(weights) @ self.columns

    def common_step(
        self, weights: np.ndarray, penalty: np.ndarray, owned: np.ndarray, proof: np.ndarray
    ) -> np.ndarray:
        """What all of a group add to their weights. `owned` (drivers, columns) marks each driver's."""
        peers = self.peers
        moment = peers.sum(self.moment - self.gram @ weights) * (peers.sizes > 1)[:, None, None, None]
        penalty = np.sqrt(peers.sizes)[:, None] * peers.sizes[:, None] / peers.sum(1 / penalty)
        step = _ridge(peers.sum(self.gram), moment, penalty)[peers.group]
        trust, _ = self._evidence(weights, step, owned).pooled(peers).trust(proof[peers.firsts])
        return _weighted(step, trust[peers.group], owned)

    def own_step(
        self, weights: np.ndarray, penalty: np.ndarray, owned: np.ndarray, proof: np.ndarray
    ) -> np.ndarray:
        """What each row adds to its weights: on its own evidence, or as far as such steps help its peers."""
        peers, accompanied = self.peers, self.peers.accompanied
        step = _ridge(self.gram, self.moment - self.gram @ weights, penalty)
        evidence = self._evidence(weights, step, owned)
        trust, sure = evidence.trust(proof + SOLO * accompanied)
        if not peers.alone:
            luck = LUCK * np.sqrt(np.einsum("...dd->...d", evidence.chance) * max(self.run / 2, 1))
            usual, _ = evidence._replace(match=evidence.match - luck).pooled(peers).trust(proof[peers.firsts])
            trust = trust + (1 - sure) * usual[peers.group] * accompanied[:, None, None]
        return _weighted(step, trust, owned)

    def overruled(self, weights: np.ndarray, owned: np.ndarray, rare: np.ndarray) -> np.ndarray:
        """Where a row's own errors leave no doubt, neither its peers nor the penalty hold it back.

        It may clearly have more of a fitted effect, less, or the opposite. Or one of the columns that
        are `rare` (rows, columns) may have an effect on too few steps for held-out blocks to prove.
        """
        owned = np.vstack([owned, owned.any(0)])  # Drivers that move together can only be judged together.
        flags = np.flatnonzero(rare.any(0))
        states = (self.columns[:, :, flags] * rare[:, None, flags, None])[:, :, None]
        states = np.broadcast_to(states, (*self.targets.shape[:3], *states.shape[3:]))
        limit = np.append(np.full(len(owned), MOST_CHANGE), np.full(len(flags), np.inf))
        for _ in range(3):
            effects, errors = np.concatenate([self._effects(weights, owned), states], 3), self.errors(weights)
            size = np.einsum("rfldt,rfldt->rld", effects, effects) + LEAST_SIZE
            match = (effects @ errors[..., None]).sum(1)[..., 0]
            change = np.clip(match / size, -limit, limit).astype(np.float32)
            gain = change * (2 * match - change * size)
            left = np.maximum((errors**2).sum((1, 3))[..., None] - gain, 1e-9)
            proof = gain * self.counts[:, None, None] / left
            if proof.max() < CLEAR**2:
                break
            # The runs of steps must also agree with each other.
            effects *= errors[..., None, :] - change[:, None, ..., None] * effects
            runs = effects.reshape(*effects.shape[:-1], -1, self.run).sum(-1)
            proof = np.minimum(proof, match**2 / np.maximum((runs**2).sum((1, -1)), 1e-12))
            best = np.arange(len(limit)) == proof.argmax(-1)[..., None]
            change *= best * (1 - (CLEAR**2 / np.maximum(proof, CLEAR**2)) ** 2)
            if not change.any():
                break
            weights = weights + _weighted(weights, change[..., : len(owned)], owned)
            weights[:, :, flags] += change[:, None, :, len(owned) :].swapaxes(-1, -2)
        return weights

    def _effects(self, weights: np.ndarray, owned: np.ndarray) -> np.ndarray:
        """(rows, folds, links, drivers, steps): each driver's held-out effect."""
        rows, _, columns, links = weights.shape
        split = _by_link(weights)[..., None, :] * owned.astype(np.float32)
        return (split.reshape(rows, FOLDS, -1, columns) @ self.columns).reshape(
            rows, FOLDS, links, len(owned), -1
        )

    def _evidence(self, weights: np.ndarray, step: np.ndarray, owned: np.ndarray) -> HeldOutMatch:
        effects, errors = self._effects(step, owned), self.errors(weights)
        rows, _, links, _, _ = effects.shape
        overlap = (effects @ effects.swapaxes(-1, -2)).sum(1, dtype=float)
        match = (effects @ errors[..., None]).sum(1, dtype=float)[..., 0]
        # Noise is judged by what the effects leave, or a large and rare one would be its own doubt.
        useful = np.clip(match.sum(-1) / np.maximum(overlap.sum((-1, -2)), 1e-20), 0, 1)
        left = errors - useful[:, None, :, None].astype(np.float32) * effects.sum(3)
        noise = np.einsum("rflt,rflt->rl", left, left) / np.maximum(self.counts, 1)[:, None]
        effects *= left[..., None, :]
        runs = (effects.reshape(-1, self.run) @ np.ones(self.run, np.float32)).reshape(
            *effects.shape[:-1], -1
        )
        runs = runs.transpose(0, 2, 3, 1, 4).reshape(rows, links, len(owned), -1)
        return HeldOutMatch(overlap, match, overlap * noise[..., None, None], runs, self.counts)


def _by_link(weights: np.ndarray) -> np.ndarray:
    """(rows, folds, links, columns): the held-out weights, laid out as fast products need them."""
    return np.ascontiguousarray(weights[:, :-1].swapaxes(-1, -2), np.float32)


def _without_each(by_fold: np.ndarray) -> np.ndarray:
    sums = np.empty((len(by_fold), FOLDS + 1, *by_fold.shape[2:]))
    np.sum(by_fold, 1, dtype=float, out=sums[:, -1])
    np.subtract(sums[:, -1:], by_fold, out=sums[:, :-1])
    return sums


def _ridge(gram: np.ndarray, moment: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """A few rows at a time solve for the columns that are not shut to them: among many drivers, few."""
    step = np.zeros_like(moment)
    size = max(CACHED_VALUES // gram[0].size, 1)
    for rows in (slice(start, start + size) for start in range(0, len(gram), size)):
        own = np.flatnonzero((penalty[rows] < SHUT).any(0))
        part = gram[rows].copy() if len(own) == gram.shape[-1] else gram[rows].take(own, 2).take(own, 3)
        diagonal = np.einsum("...cc->...c", part)
        diagonal += (
            penalty[rows, None, own] + 1e-5 * diagonal
        )  # The products were summed in single precision.
        step[rows, :, own] = np.linalg.solve(part, moment[rows, :, own])
    return step


def _weighted(step: np.ndarray, trust: np.ndarray, owned: np.ndarray) -> np.ndarray:
    return step * (trust @ owned).swapaxes(-1, -2)[:, None]
