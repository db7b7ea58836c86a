"""For each size of Time Tracker, the points a second that this machine's GPU or CPU trains on.

Steps are those of the recipe `gpu`, with Muon, on synthetic series that are drawn beforehand.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import torch

from benchmarks.measuring import markdown_row, markdown_table
from pretrain.corpus import CorpusStream
from pretrain.plan import plan_run
from pretrain.recipe import PretrainRecipe, load_pretrain_recipe
from timeloom.training.learner import Learner
from timeloom.training.ranks import Ranks

# The share of the recipe's batch that each takes.
SIZES = {"tiny": 1, "mini": 1, "bundled": 1, "small": 1, "base": 1 / 2, "large": 1 / 4}


def seconds_of(job: Callable[[], object], device: torch.device, rounds: int) -> float:
    """The mean after a round to warm up. A GPU works behind the host, so the clock waits for it."""
    times = []
    for count in (1, rounds):
        for _ in range(count):
            job()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter())
    return (times[1] - times[0]) / rounds


def matmul_rate(device: torch.device, precision: str) -> float:
    size = 1024 if device.type == "cpu" else 8192
    dtype = torch.bfloat16 if precision == "bf16" else torch.float32
    matrix = torch.randn(size, size, device=device, dtype=dtype)
    return 2 * size**3 / seconds_of(lambda: matrix @ matrix, device, rounds=20)


def recipe_for(size: str, share: float, precision: str) -> PretrainRecipe:
    sources = [{"kind": "synthetic", "edition": 3}]
    changes = {"model": f"time-tracker-{size}", "data.sources": sources, "training.precision": precision}
    recipe = load_pretrain_recipe("gpu", changes, quiet=True)
    windows = [replace(each, batch_size=max(int(share * each.batch_size), 1)) for each in recipe.data.windows]
    return replace(recipe, data=replace(recipe.data, windows=windows, lanes=1, workers=0))


def seconds_a_step(recipe: PretrainRecipe, ranks: Ranks, rounds: int) -> float:
    with closing(CorpusStream(recipe.data, periods=True)) as stream:
        batches = [next(stream) for _ in recipe.data.windows]
    learner = Learner(recipe.initial_model, recipe.training, ranks, save=None)

    def take_steps() -> None:
        for batch in batches:
            ranks.sum_numbers(*learner.step(batch, 1e-5)[:2])  # The loop reads these too.

    return seconds_of(take_steps, ranks.device, rounds) / len(batches)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--precision", choices=["fp32", "bf16"], default="bf16")
    parser.add_argument("--batch", type=float, default=1.0, help="a factor on every batch")
    parser.add_argument("--rounds", type=int, default=2, help="of all the shapes of window")
    given, ranks = parser.parse_args(), Ranks()
    peak = matmul_rate(ranks.device, given.precision)
    name = torch.cuda.get_device_name() if ranks.device.type == "cuda" else ranks.device.type
    print(f"{name}, {given.precision}: {peak / 1e12:.3g} TFLOP/s in square matrix products.\n")
    print(
        markdown_table(["size", "parameters", "points a step", "points a second", "of the matmul rate"], [])
    )
    for size in given.sizes:
        recipe = recipe_for(size, SIZES[size] * given.batch, given.precision)
        plan = plan_run(recipe, processes=1)
        try:
            seconds = seconds_a_step(recipe, ranks, given.rounds)
            figures = [f"{plan.points / seconds:,.0f}", f"{plan.operations / seconds / peak:.1%}"]
        except torch.OutOfMemoryError:
            figures = ["out of memory: lower --batch", ""]
        print(markdown_row([size, f"{plan.parameters:,}", f"{plan.points:,.0f}", *figures]), flush=True)


if __name__ == "__main__":
    main()
