"""Score networks by themselves, with no effects or bounds, on a suite folder and on made-up series.

python -m benchmarks.network data/validation bundled-v2 runs/bundled
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.measuring import markdown_table
from modeling.base import DECILES, with_inputs
from modeling.layers.quantiles import pinball_loss
from timeloom.errors import reported_to_user
from timeloom.evaluation.tasks import FEWEST_VALUES, SuiteRolling
from timeloom.forecasters.loading import load_model
from timeloom.periods import calendar_periods
from timeloom.series.packed import CATEGORY_SUFFIX, Item, read_items

BATCH_SIZE = 32
MOST_INDICATORS = 6


class Window(NamedTuple):
    past: Any  # (variates, time)
    future: Any
    covariates: Any  # (covariates, time + horizon)
    scale: Any  # (variates,)


class NetworkTask(NamedTuple):
    periods: Tensor
    has_known: bool
    batches: list[Window]


def read_tasks(suite: Path, longest_past: int = SuiteRolling.longest_past) -> dict[str, NetworkTask]:
    tasks = {}
    for row in pd.read_csv(suite / "index.csv").itertuples():
        alike = defaultdict(list)
        for item in read_items(suite / f"{row.name}.parquet"):
            for window in _windows(item, row.horizon, row.windows, row.season, longest_past):
                variates, length = window.past.shape
                alike[variates, len(window.covariates), -(-length // 128)].append(window)
        batches = [
            Window(*map(_stacked, zip(*windows[start : start + BATCH_SIZE], strict=True)))
            for windows in alike.values()
            for start in range(0, len(windows), BATCH_SIZE)
        ]
        tasks[row.name] = NetworkTask(torch.tensor(calendar_periods(row.freq)), row.n_known > 0, batches)
    return tasks


def _windows(item: Item, horizon: int, count: int, season: int, longest_past: int) -> Iterator[Window]:
    known = []
    for values, name in zip(item.known, item.known_names, strict=True):
        if name.endswith(CATEGORY_SUFFIX):
            codes = pd.Series(values).value_counts().index[1 : 1 + MOST_INDICATORS]
            known += [np.where(np.isnan(values), np.nan, values == code) for code in codes]
        else:
            known.append(values)
    covariates = np.reshape([*known, *item.past], (-1, item.length))
    for origin in item.length - horizon * np.arange(min(count, item.length // horizon), 0, -1):
        start = max(origin - longest_past, 0)
        past, future = item.target[:, start:origin], item.target[:, origin : origin + horizon]
        if np.isfinite(past).sum(1).min() >= FEWEST_VALUES and np.isfinite(future).any():
            beside = covariates[:, start : origin + horizon].copy()
            beside[len(known) :, -horizon:] = np.nan
            lag = season if past.shape[1] > season else 1
            scale = torch.tensor(np.abs(past[:, lag:] - past[:, :-lag])).nanmean(1).numpy()
            yield Window(past, future, beside, scale)


def _stacked(arrays: tuple[np.ndarray, ...]) -> Tensor:
    """Padded on the left to the longest."""
    longest = max(each.shape[-1] for each in arrays)
    edges = [[(0, 0)] * (each.ndim - 1) + [(longest - each.shape[-1], 0)] for each in arrays]
    padded = [np.pad(each, edge, constant_values=np.nan) for each, edge in zip(arrays, edges, strict=True)]
    return torch.tensor(np.stack(padded))


@torch.no_grad()
def score_network(model: Any, tasks: Mapping[str, NetworkTask], in_groups: bool) -> pd.DataFrame:
    """For each task: the scaled quantile loss, the 80% interval's coverage, and the widest one's misses."""
    deciles, rows = [model.config.quantile_levels.index(level) for level in DECILES], {}
    for name, task in tasks.items():
        losses, covered, missed = [], [], []
        for past, future, covariates, scale in task.batches:
            if not in_groups:
                past, future, scale = (each.flatten(0, 1)[:, None] for each in (past, future, scale))
            periods = task.periods.expand(len(past), -1)
            inputs = with_inputs(model, periods=periods, covariates=covariates if in_groups else None)
            excess = future[..., None] - model.forecast(past, future.shape[2], **inputs).quantiles
            loss = pinball_loss(excess[..., deciles], DECILES).nanmean(-1) / scale
            losses.append(loss[loss.isfinite()])
            excess = excess[future.isfinite()]
            covered.append((excess[:, deciles[0]] >= 0) & (excess[:, deciles[-1]] <= 0))
            missed.append((excess[:, 0] < 0) | (excess[:, -1] > 0))
        rows[name] = [torch.cat(each).double().mean().item() for each in (losses, covered, missed)]
    return pd.DataFrame(rows, ["loss", "covered", "missed"]).T


@torch.no_grad()
def probe(model: Any) -> list[str]:
    """A follower's MSE with its leader over without, and the 80% coverage of walks at step 3,072."""
    generator = torch.Generator().manual_seed(0)
    walks = torch.randn(200, 1, 4096, generator=generator).cumsum(-1)
    follower = walks[..., :600] + 0.5 * torch.randn(200, 1, 600, generator=generator)
    pairs = torch.cat([walks[..., 40:640], follower], 1)
    led, alone = (
        (model.forecast(past[..., :560], 40).point[:, -1] - follower[:, 0, 560:]).square().mean()
        for past in (pairs, follower)
    )
    last = torch.cat([model.forecast(part, 3072).quantiles[:, 0, -1] for part in walks[..., :1024].split(25)])
    low, high = (last[:, model.config.quantile_levels.index(level)] for level in (0.1, 0.9))
    return [
        f"{led / alone:.2f}",
        f"{((low < walks[:, 0, -1]) & (walks[:, 0, -1] < high)).float().mean():.0%}",
    ]


def compare(
    tasks: Mapping[str, NetworkTask], models: Mapping[str, str | Path], trust_remote_code: bool = False
) -> str:
    """A table of losses over the first model's, with standard errors across tasks."""
    rows, first = [], None
    has_known = [name for name, task in tasks.items() if task.has_known]
    for label, source in models.items():
        model = load_model(source, trust_remote_code=trust_remote_code)
        alone = score_network(model, tasks, in_groups=False)
        grouped = score_network(model, tasks, in_groups=True) if model.mixes_variates else alone
        first = alone if first is None else first
        logs = np.log(alone.loss / first.loss)
        gain = np.log(grouped.loss / alone.loss)
        levels = model.config.quantile_levels
        rows.append(
            [
                label,
                f"{np.exp(logs.mean()):.3f} ± {logs.sem():.3f}",
                f"{np.exp(gain[has_known].mean()):.3f}",
                f"{np.exp(gain.drop(has_known).mean()):.3f}",
                f"{grouped.covered.between(0.7, 0.9).mean():.0%}",
                f"{grouped.missed.mean():.1%} of {1 - levels[-1] + levels[0]:.0%}",
                *probe(model),
            ]
        )
    header = ["model", "each variate alone", "with known covariates, over alone", "other groups, over alone"]
    header += ["tasks covered 70 to 90%", "widest interval misses", "follower's MSE", "walks covered"]
    return markdown_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="what benchmarks.validation_suite wrote")
    parser.add_argument("models", nargs="+", help="names or folders; the first is the yardstick")
    parser.add_argument("--past", type=int, default=SuiteRolling.longest_past, help="the most steps read")
    arguments = parser.parse_args()
    with reported_to_user():
        tasks = read_tasks(arguments.suite, arguments.past)
        print(compare(tasks, {name: name for name in arguments.models}))


if __name__ == "__main__":
    main()
