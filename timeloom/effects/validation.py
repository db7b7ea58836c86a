"""Ridge regression that keeps of each driver's effect as much as held-out parts of the past bear out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from timeloom.effects.panels import Peers

FOLDS = 5
P = dict(each=1.0, cap=1.2, ramp=1.0, J=0.5, solo=1.0, mingain=0.0)


@dataclass(frozen=True, eq=False)
class Folds:
    """A regression's rows, dealt in blocks of time to folds. Weights are (rows, folds + 1, columns, links):
    those fitted without each fold, and last those fitted on all."""

    columns: np.ndarray  # (rows, folds, columns, steps)
    targets: np.ndarray  # (rows, folds, links, steps)
    counts: np.ndarray  # (rows,): the steps that count.
    run: int  # Errors this many steps apart are taken as unrelated.
    peers: Peers

    @classmethod
    def deal(cls, table: np.ndarray, links: int, counts: np.ndarray, run: int, peers: Peers) -> "Folds":
        """`table` (rows, columns + links, steps) ends in the targets."""
        rows, width, steps = table.shape
        rounds = min(max(steps // (FOLDS * 4 * run), 1), 4)
        run = min(run, -(-steps // (2 * FOLDS)))
        size = -(-steps // (FOLDS * rounds * run)) * run
        dealt = np.zeros((rows, FOLDS, width, rounds, size), table.dtype)
        for block, stop in enumerate(range(steps, 0, -size)):
            part, turn = table[..., max(stop - size, 0) : stop], block // FOLDS
            # Each round starts at another fold, or a yearly event could fall to the same one every time.
            dealt[:, (block + 2 * turn) % FOLDS, :, turn, : part.shape[-1]] = part
        dealt = dealt.reshape(rows, FOLDS, width, -1)
        return cls(dealt[:, :, :-links], dealt[:, :, -links:], counts, run, peers)

    @cached_property
    def gram(self) -> np.ndarray:
        return _without_each(self.columns @ self.columns.swapaxes(-1, -2))

    @cached_property
    def moment(self) -> np.ndarray:
        return _without_each(self.columns @ self.targets.swapaxes(-1, -2))

    def errors(self, weights: np.ndarray) -> np.ndarray:
        return self.targets - weights[:, :-1].swapaxes(-1, -2).astype(np.float32) @ self.columns

    def improved(self, weights, penalty, owned, common: bool, proof) -> np.ndarray:
        peers = self.peers
        gram, moment = self.gram, self.moment - self.gram @ weights
        if common:
            gram, moment = peers.sum(gram), peers.sum(moment) * (peers.sizes > 1)[:, None, None, None]
            penalty = penalty[peers.firsts] * np.sqrt(peers.sizes)[:, None]
        step = np.linalg.solve(gram + penalty[:, None, :, None] * np.eye(gram.shape[-1]), moment)
        step = step[peers.group] if common else step
        rows, _, columns, links = step.shape
        split = (step[:, :-1].swapaxes(-1, -2)[..., None, :] * owned).astype(np.float32)
        parts = split.reshape(rows, FOLDS, -1, columns) @ self.columns
        parts = parts.reshape(rows, FOLDS, links, len(owned), -1)
        errors = self.errors(weights)
        overlap = (parts @ parts.swapaxes(-1, -2)).sum(1, dtype=float)
        match = (parts @ errors[..., None]).sum(1, dtype=float)[..., 0]
        whole = parts.sum(3)
        useful = np.clip(match.sum(-1) / np.maximum(overlap.sum((-1, -2)), 1e-20), 0, 1)
        left = errors - useful[:, None, :, None].astype(np.float32) * whole
        scores = (parts * left[..., None, :]).reshape(-1, self.run) @ np.ones(self.run, np.float32)
        scores = scores.reshape(*parts.shape[:-1], -1)
        noise = (left**2).sum((1, 3)) / np.maximum(self.counts, 1)[:, None]
        plain = overlap * noise[..., None, None]
        size = (errors**2).sum((1, 3))
        trust, kept = None, None
        if not peers.alone:
            trust = _trust(
                peers.sum(overlap),
                peers.sum(match),
                peers.sum(plain),
                peers.sum(scores),
                proof[peers.firsts] if common else peers.mean(proof)[peers.firsts],
                peers.sum(size),
            )[0][peers.group]
        if not common:
            extra = P["solo"] * (peers.sizes[peers.group] > 1)
            own, sure = _trust(overlap, match, plain, scores, proof + extra, size)
            trust = own if trust is None else own + (1 - sure) * trust * (extra > 0)[:, None, None]
        return weights + step * (trust @ owned).swapaxes(-1, -2)[:, None]


def _without_each(by_fold: np.ndarray) -> np.ndarray:
    total = by_fold.sum(1, keepdims=True, dtype=float)
    return np.concatenate([total - by_fold, total], 1)


def _trust(overlap, match, plain, scores, proof, size):
    clustered = (scores @ scores.swapaxes(-1, -2)).sum(1, dtype=float)
    own = np.maximum(np.einsum("...jj->...j", overlap), 1e-20)
    chance = np.maximum(np.einsum("...jj->...j", clustered), np.einsum("...jj->...j", plain))
    trust = np.ones_like(match)
    for _ in range(3):
        for driver in range(match.shape[-1]):
            trust[..., driver] = 0
            rest = np.maximum(match[..., driver] - (overlap[..., driver, :] * trust).sum(-1), 1e-30)
            trust[..., driver] = np.clip(
                (rest - P["each"] * chance[..., driver] / rest) / own[..., driver], 0, P["cap"]
            )

    def form(m):
        return np.einsum("...i,...ij,...j->...", trust, m, trust)

    score = (trust * match).sum(-1) / np.sqrt(np.maximum(np.maximum(form(clustered), form(plain)), 1e-30))
    tried = (own > 1e-12).sum(-1)
    sure = np.clip((score - proof[:, None] - P["J"] * np.log(np.maximum(tried, 1))) / P["ramp"], 0, 1)
    if P["mingain"]:
        gain = (2 * (trust * match).sum(-1) - form(overlap)) / np.maximum(size, 1e-20)
        sure = sure * np.clip(gain / P["mingain"] - 1, 0, 1)
    return trust * sure[..., None], sure[..., None]
