"""The columns of the regression: the shapes that a driver's effect may take."""

from dataclasses import dataclass

import numpy as np

from timeloom.effects.drivers import Driver
from timeloom.effects.filters import lagged, mean, quantiles_of, smoothed
from timeloom.effects.panels import Panel

P = dict(
    knots=[0.1, 0.5, 0.9],
    k1=[0.3, 0.7],
    bend=0.3,
    bend2=0.3,
    mem1=0.5,
    mem=0.3,
    near=0.1,
    hour=0.1,
    pair=0.1,
    mems=(2.5, 24, 96),
    mb=8,
    sw=10.0,
    short=0.3,
    wk=0.1,
    pm=0.1,
    sq=0.1,
    long=100,
    nw=2,
)


@dataclass(frozen=True, eq=False)
class Terms:
    values: np.ndarray  # (rows, columns, steps)
    owner: np.ndarray  # (columns,)
    prior: np.ndarray  # (rows, columns)
    instant: np.ndarray

    @classmethod
    def of(cls, blocks):
        blocks = [b for b in blocks if np.any(b[1])]
        owner, prior, columns, instant = zip(*blocks, strict=True)
        widths = [each.shape[1] for each in columns]
        prior = np.stack([np.broadcast_to(p, len(columns[0])) for p in prior], 1)
        return cls(
            np.concatenate(columns, 1),
            np.repeat(owner, widths),
            np.repeat(prior, widths, 1),
            np.repeat(instant, widths),
        )


def first_blocks(drivers: list[Driver], panel: Panel, seen: np.ndarray):
    blocks = []
    long = panel.length >= P["long"]
    damp = 1 if long else P["short"]
    for owner, driver in enumerate(drivers):
        x = driver.values
        prior = np.where(driver.switch, P["sw"], 1.0)
        blocks.append((owner, prior, x, True))
        if driver.plain:
            continue
        if not driver.switch.all():
            blocks.append((owner, P["bend"] * damp * ~driver.switch, _hinges(x, seen, P["k1"]), True))
        if x.shape[1] <= 8:
            blocks.append(
                (
                    owner,
                    P["mem1"] * damp * np.where(driver.switch, P["sw"], 1.0),
                    smoothed(x, P["mb"] if panel.length > 1000 else 3),
                    False,
                )
            )
    return blocks


def further_blocks(drivers, curves, strength, panel: Panel, seen, cycle):
    """`curves` (rows, drivers, steps) are the first fit's effects, in the target's spreads."""
    blocks = []
    length, steps = panel.length, panel.length + panel.horizon
    day = round(panel.history.steps_a_day)
    season = panel.history.season or 1
    total = curves.sum(1, keepdims=True)
    total = total - mean(total[..., :length], seen[:, None])
    total = np.tanh(total / np.maximum(2 * np.sqrt(mean(total[..., :length] ** 2, seen[:, None])), 1e-6)) * 2
    for owner, driver in enumerate(drivers):
        alive = strength[:, owner] > 0
        if driver.plain or not alive.any():
            continue
        x, f = driver.values, curves[:, owner, None]
        f = f / np.maximum(np.sqrt(mean(f[..., :length] ** 2, seen[:, None])), 1e-9)
        w = strength[:, owner]
        lags = [-1, 1]
        if day == 1 and driver.switch.any():
            lags = [-1, 1, -2, 2]
        if driver.daily and day > 1:
            lags = [-day, day]
        for lag in lags:
            blocks.append((owner, P["near"] * w * ((abs(lag) < 2) | driver.switch), lagged(f, lag), False))
        if length < P["long"]:
            continue
        if not driver.switch.all():
            blocks.append((owner, P["bend2"] * w * ~driver.switch, _hinges(x, seen, P["knots"]), True))
        mems = [m for m in P["mems"] if m * 16 <= length]
        blocks.append((owner, P["mem"] * w, np.concatenate([smoothed(f, m) for m in mems], 1), False))
        if season > 1 and length > 4 * season:
            blocks.append(
                (owner, P["hour"] * w, f * _waves(season, steps, 3 if 4 < season < 8 else P["nw"]), False)
            )
        if cycle > season:
            blocks.append((owner, P["wk"] * w, f * _waves(cycle, steps, 1), False))
        blocks.append((owner, P["pair"] * w, f * total, False))
        if P["pm"]:
            blocks.append((owner, P["pm"] * w, smoothed(f * total, P["mb"]), False))
            blocks.append((owner, P["sq"] * w, smoothed(f, P["mb"]), False))
    return blocks


def _hinges(x: np.ndarray, seen: np.ndarray, levels: list[float]) -> np.ndarray:
    past = x[:, 0, : seen.shape[-1]]
    low, high = past.min(-1, keepdims=True), past.max(-1, keepdims=True)
    knots = quantiles_of(past, seen & (past > low) & (past < high), levels)[..., None]
    hinges = np.abs(x - knots)
    # Less their straight part, so that a bend costs only what it adds.
    hinges -= mean(hinges[..., : seen.shape[-1]], seen[:, None])
    hinges -= (
        x * mean(hinges[..., : seen.shape[-1]], seen[:, None] * past[:, None])
        if False
        else x * mean(hinges[..., : seen.shape[-1]] * past[:, None], seen[:, None])
    )
    spread = np.sqrt(mean(hinges[..., : seen.shape[-1]] ** 2, seen[:, None]))
    return hinges * (0.5 / np.maximum(spread, 0.2)).astype(np.float32)


def _waves(period: float, steps: int, count: int) -> np.ndarray:
    count = min(count, int(period // 2))
    angles = 2 * np.pi / period * np.arange(1, count + 1)[:, None] * np.arange(steps)
    return np.stack([np.sin(angles), np.cos(angles)], 1).reshape(-1, steps).astype(np.float32)
