"""Small suite folders."""

import numpy as np
import pandas as pd

from timeloom.series.packed import Item, write_items


def item(name, target, freq="D", known=None, past=None):
    """`known` and `past` map names to values."""
    target = np.atleast_2d(target).astype(np.float32)
    parts = [target, tuple(f"y{index}" for index in range(len(target)))]
    for covariates in (known or {}, past or {}):
        parts += [np.array(list(covariates.values()), float).reshape(-1, target.shape[-1]), tuple(covariates)]
    return Item(name, pd.Timestamp("2020-01-01"), freq, *parts)


def wave_suite(folder, tasks=3):
    folder.mkdir(exist_ok=True)
    values = np.sin(np.arange(80) * 2 * np.pi / 7) + np.random.default_rng(0).normal(0, 0.3, (tasks, 2, 80))
    return write_suite(folder, {f"set{n}": [item("a", a), item("b", b)] for n, (a, b) in enumerate(values)})


def write_suite(folder, sets, horizon=4, windows=2, season=7):
    for name, items in sets.items():
        write_items(folder / f"{name}.parquet", items)
    index = pd.DataFrame({"name": list(sets), "horizon": horizon, "windows": windows, "season": season})
    index.to_csv(folder / "index.csv", index=False)
    return folder
