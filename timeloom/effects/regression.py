"""Fit the drivers' effects on a panel."""

from dataclasses import dataclass

import numpy as np

from timeloom.effects import noise
from timeloom.effects.drivers import Driver
from timeloom.effects.filters import filled, lagged, mean
from timeloom.effects.noise import Memory, without_cycle, bridged
from timeloom.effects.panels import Panel, Peers
from timeloom.effects.terms import Terms, first_blocks, further_blocks
from timeloom.effects.validation import FOLDS, Folds

P = dict(
    link=None,
    off=0.1,
    zoff=2,
    cyc=4,
    temper=0.03,
    bias=0.0,
    unc=1.0,
    mis=0.0,
    week=1,
    pen=5.0,
    pen2=5.0,
    own=3.0,
    proof=2.0,
    proof2=0.0,
    rich=1,
    pw=1.0,
    stp=1.0,
    lmax=99,
)


@dataclass(frozen=True, eq=False)
class Fit:
    scale: np.ndarray
    shift: np.ndarray
    parts: np.ndarray  # (rows, drivers, horizon)
    doubt: np.ndarray  # (rows, horizon)
    gain: np.ndarray


def fit_effects(panel: Panel, target: np.ndarray, drivers: list[Driver]):
    seen = ~np.isnan(target)
    length, peers, rows = panel.length, panel.peers, len(target)
    season, day = panel.history.season or 1, round(panel.history.steps_a_day)
    cycle = next(
        c
        for c in (7 * day * P["week"] if season == day else 0, season, 1)
        if c == 1 or 0 < c * (P["cyc"] if c != 12 else P["cyc"]) <= length
    )
    y = filled(target)
    size = np.maximum(mean(np.abs(y), seen), 1e-300)
    y = y / size
    positive = (y >= 0).all(-1, keepdims=True)
    offset = P["off"] * (y.min(-1, keepdims=True) < P["off"]) + P["zoff"] * mean((y == 0) * 1.0, seen)
    z = np.stack([y, np.where(positive, np.log(np.maximum(y, 0) + offset + 1e-9), y)], 1)
    z = z - mean(z, seen[:, None])
    spread = np.maximum(np.sqrt(mean(z**2, seen[:, None])), 1e-12)
    if not peers.alone:
        spread = np.where(peers.mean(positive * 1.0)[..., None] == 1, np.sqrt(peers.mean(spread**2)), spread)
    z = bridged((z / spread).astype(np.float32), seen, cycle)
    lag = min(max(round(noise.P["lead"] * min(panel.horizon, length / 16)), 1), P["lmax"])
    slag = season if length >= 12 * season and noise.P["seas"] else 0
    counted = seen & (np.cumsum(seen, -1) > lag + np.where(seen.sum(-1, keepdims=True) > 4 * slag, slag, 0))

    def folds_of(x, residual):
        memory = Memory.fit(residual.mean(1), counted.astype(np.float32), lag, slag, peers, cycle)
        error = without_cycle(memory.surprises(residual), counted, cycle)
        typical = np.maximum(1.25 * mean(np.abs(error), counted[:, None]), 1e-3)
        far = np.abs(error / typical).mean(1)
        weights = counted * np.minimum(1, noise.P["huber"] / np.maximum(far, 1e-9))
        if noise.P["rec"]:
            weights = weights * np.exp(np.arange(1 - length, 1) / max(noise.P["rec"] * length, 200)).astype(
                np.float32
            )
        white = without_cycle(memory.surprises(np.concatenate([x, z], 1)), counted, cycle)
        white *= (np.sqrt(weights) / typical.mean(1)).astype(np.float32)[:, None]
        return Folds.deal(white, 2, counted.sum(-1), 2 * lag, peers)

    def refine(folds, weights, terms, pen, proof):
        owned = (terms.owner == np.arange(len(drivers))[:, None]) * 1.0
        penalty = pen * lag ** P["pw"] / np.maximum(terms.prior, 1e-12)
        many = peers.sizes[peers.group] > 1
        if not peers.alone:
            weights = folds.improved(weights, peers.mean(penalty), owned, True, proof)
            proof = np.where(weights[:, -1].any((1, 2)), P["proof2"], proof)
        return folds.improved(
            weights, penalty * np.where(many, P["own"], 1)[:, None], owned, False, proof
        ), owned

    blocks = first_blocks(drivers, panel, seen)
    terms = Terms.of(blocks)
    x = bridged(terms.values[..., :length], seen, cycle)
    folds = folds_of(x, z)
    weights, owned = refine(
        folds, np.zeros((rows, FOLDS + 1, x.shape[1], 2)), terms, P["pen"], np.full(rows, P["proof"])
    )
    if weights.any() and P["rich"]:
        residual = z - weights[:, -1].swapaxes(-1, -2).astype(np.float32) @ x
        w = weights[:, -1].mean(-1)
        full = (w[:, None] * owned).astype(np.float32) @ terms.values
        power = full[..., :length].std(-1)
        alive = power > 0
        curves = (w[:, None] * owned * terms.instant).astype(np.float32) @ terms.values
        strength = alive * (power / np.maximum(power.max(-1, keepdims=True), 1e-12)) ** P["stp"]
        first = terms
        terms = Terms.of(blocks + further_blocks(drivers, curves, strength, panel, seen, cycle))
        x = bridged(terms.values[..., :length], seen, cycle)
        folds = folds_of(x, residual)
        weights = np.pad(weights, [(0, 0), (0, 0), (0, x.shape[1] - weights.shape[2]), (0, 0)])
        weights, owned = refine(folds, weights, terms, P["pen2"], np.where(alive.any(-1), P["proof2"], 1e9))
    gain = np.log(
        np.maximum(peers.total(np.abs(folds.errors(weights)).sum((1, 3))), 1e-9)
        / np.maximum(peers.total(np.abs(folds.targets).sum((1, 3))), 1e-9)
    )
    share = (
        1 / (1 + np.exp(np.clip((gain[:, 1:] - gain[:, :1]) / P["temper"] - P["bias"], -30, 30)))
        if P["link"] is None
        else P["link"] + 0 * size
    )
    share = share * positive
    weights = (weights * spread[:, None].swapaxes(-1, -2)).astype(np.float32)
    effect = (weights[:, -1].swapaxes(-1, -2) @ terms.values).astype(float)
    add, times = effect[:, 0], np.exp(np.clip(effect[:, 1], -4, 4))
    scale = 1 / (1 - share + share / times)
    shift = ((1 - share) * add + share * offset * (1 - 1 / times)) * scale
    recent = slice(max(length - 2 * lag, 0), length)
    level = ((y + offset) / times[:, :length])[:, -max(2 * panel.horizon, season) :].mean(
        -1, keepdims=True
    ) * times[:, length:]
    mix = np.stack([(1 - share) + 0 * level, share * level], 1)
    ahead = terms.values[..., length:] - terms.values[..., recent].mean(-1, keepdims=True)
    each = ((weights.swapaxes(-1, -2) @ ahead[:, None]) * mix[:, None]).sum(2)
    doubt = np.sqrt(P["unc"] * (FOLDS - 1) * each[:, :-1].var(1) + P["mis"] * each[:, -1] ** 2)
    parts = (
        ((weights[:, -1].swapaxes(-1, -2)[:, :, None] * owned) @ terms.values[:, None, :, length:])
        * mix[:, :, None]
    ).sum(1)
    return Fit(scale, shift * size, parts * size[..., None], doubt * size, share)
