"""TimeFuse on ETT and EPF at the paper's contexts: accuracy, the features' cost, memory and time.

Trained members and their forecasts are kept in --work, so a run that was stopped goes on where it was.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.feature_loop import window_features
from benchmarks.measuring import in_turns, markdown_table
from fuse.comparison import FUSOR, compare, fused, score
from fuse.members import make_members
from fuse.metaset import CHUNK_POINTS, collect_meta_set, point_forecaster
from fuse.recipe import FuseRecipe, load_fuse_recipe
from fuse.store import Store
from fuse.tasks import FusionTask
from fuse.window_gate import ablate, train_gate
from modeling.fusor.features import meta_features
from modeling.fusor.model import FusorModel
from timeloom.allocator import keep_freed_memory
from timeloom.files import write_json
from timeloom.forecasters.fusion.assembly import assemble
from timeloom.forecasters.fusion.members import Member
from timeloom.recipes import parse_overrides
from timeloom.series import Split, read_series


class Dataset(NamedTuple):
    file: str
    split: str
    context: int
    horizon: int
    scored: tuple[int, ...]
    published: float  # The paper's fused MSE.


DATASETS = {
    "ETTh1": Dataset("ETTh1.csv", "8640,2880,2880", 96, 96, (), 0.367),
    "ETTh2": Dataset("ETTh2.csv", "8640,2880,2880", 96, 96, (), 0.280),
    "NP": Dataset("epf/NP.csv", "0.7,0.1,0.2", 168, 24, (2,), 0.229),
    "PJM": Dataset("epf/PJM.csv", "0.7,0.1,0.2", 168, 24, (2,), 0.085),
    "BE": Dataset("epf/BE.csv", "0.7,0.1,0.2", 168, 24, (2,), 0.378),
}
LOOPED_WINDOWS = 40
_RIVALS = ("forward selection", "portfolio", "similarity ensemble")
# A child's peak memory starts at its parent's, so the command is started from a small process.
_PEAK_OF_CHILD = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def load_task(folder: Path, name: str) -> FusionTask:
    file, split, context, horizon, scored, _ = DATASETS[name]
    return FusionTask(read_series(folder / file), Split.parse(split), context, horizon, scored=scored)


def zoo_of(task: FusionTask, recipe: FuseRecipe, work: Path) -> dict[str, Member]:
    return make_members(
        {name: name for name in recipe.members}, recipe.zoo, [task], work / "zoo", task.context
    )


def accuracy(tasks: dict[str, FusionTask], recipe: FuseRecipe, work: Path) -> str:
    """As in the paper, each dataset has its own members, and one fusor is trained on them all."""
    store, validations, tests = Store(work / "store"), [], []
    for task in tasks.values():
        zoo = zoo_of(task, recipe, work)
        validations.append(collect_meta_set(store, task, task.validation, zoo))
        tests.append(collect_meta_set(store, task, task.test, zoo))
    settings = recipe.fusor, recipe.training
    gate = train_gate(validations, *settings)
    ablated = ablate(validations, *settings, gate.penalty)
    comparisons = compare(validations, tests, {FUSOR: gate, **ablated})
    as_published = train_gate([replace(each, each_variate=False) for each in validations], *settings)
    columns = []
    for name, each, validation, test in zip(tasks, comparisons, validations, tests, strict=True):
        members, ensembles = each.latest
        gates = {"fusor of this dataset alone": train_gate([validation], *settings)}
        if others := [other for other in validations if other is not validation]:
            gates["fusor with this dataset left out"] = train_gate(others, *settings)
        errors = members | {"plain mean": ensembles[f"mean of top {len(members)}"]}
        errors |= {label: ensembles[label] for label in (*_RIVALS, FUSOR, *ablated)}
        errors |= score(test, {label: partial(fused, own) for label, own in gates.items()})
        pooled = score(replace(test, each_variate=False), {"": partial(fused, as_published)})[""]
        errors["fusor with one weighting for all variates"] = pooled
        columns.append(
            {label: f"{value.mse:.4f}" for label, value in errors.items()}
            | {
                "the paper's fusor": f"{DATASETS[name].published:.3f}",
                "best member on validation": each.best_member,
                "best member on test": each.to_dict()["best_member_on_test"],
                "windows where the fusor beats the first": f"{each.win_share:.0%}",
            }
        )
    return markdown_table(
        ["test MSE", *tasks], [[row, *(each[row] for each in columns)] for row in columns[0]]
    )


def features(tasks: dict[str, FusionTask], recipe: FuseRecipe, work: Path) -> str:
    """On one thread, which is all that the loop can use."""
    rows, threads = [], torch.get_num_threads()
    torch.set_num_threads(1)
    for name, task in tasks.items():
        past = _one_chunk(task)
        varying = past[(past[..., :-1].diff() != 0).any(-1).all(-1)]  # statsmodels refuses a constant.
        looped = varying[np.linspace(0, len(varying) - 1, LOOPED_WINDOWS).astype(int)]
        expected = np.stack([window_features(window) for window in looped.numpy()])
        error = np.abs(meta_features(looped).numpy() - expected) / np.maximum(np.abs(expected), 1)
        jobs = (
            partial(np.vectorize(window_features, signature="(v,t)->(f)"), looped),
            partial(meta_features, past),
        )
        slow, fast = np.divide(in_turns(jobs, 3, clock=time.process_time), (len(looped), len(past)))
        rows.append(
            [name, f"{error.max():.0e}", f"{slow * 1e3:.1f}", f"{fast * 1e3:.3f}", f"{slow / fast:.0f}×"]
        )
    torch.set_num_threads(threads)
    return markdown_table(["", "largest error", "loop, ms a window", "batched, ms a window", "ratio"], rows)


@torch.no_grad()
def overhead(tasks: dict[str, FusionTask], recipe: FuseRecipe, work: Path) -> str:
    rows = []
    for name, task in tasks.items():
        members, past = zoo_of(task, recipe, work), _one_chunk(task)
        model = assemble(FusorModel, members, {}, context_length=task.context)
        jobs = [
            partial(model.member_weights, past),
            *(partial(point_forecaster(each), past, task.horizon) for each in members.values()),
        ]
        ours, *theirs = in_turns(jobs, 3, clock=time.process_time)
        rows.append([name, f"{ours / sum(theirs):.1%}"])
    return markdown_table(["", "features and fusor, as a share of the members' CPU time"], rows)


def memory(folder: Path) -> str:
    """With members so cheap that the fusion's own memory is what is seen."""
    flags = [f"--model={name}" for name in ("linear", "seasonal-naive", "naive")]
    flags += ["--set=fusor.penalties=[0.01]", "--set=training.steps=100"]
    few, many = (_run_command(folder, "ETTh1", *flags, f"--stride={stride}")[1] for stride in (10, 1))
    row = ["ETTh1", f"{few:.0f}", f"{many:.0f}", f"{many / few:.2f}×"]
    return markdown_table(["peak memory, MB", "a tenth of the windows", "all", "ratio"], [row])


def duration(folder: Path, work: Path) -> str:
    """The whole command with the default zoo, from nothing. Delete duration.json to time it again."""
    if not (record := work / "duration.json").exists():
        write_json(record, _run_command(folder, "NP", "--score=OT")[0])
    row = ["NP", f"{json.loads(record.read_text()) / 60:.1f}"]
    return markdown_table(["", "minutes for `timeloom fuse`"], [row])


def _one_chunk(task: FusionTask) -> torch.Tensor:
    """As many windows as a fusion handles at once, spread over the validation part."""
    windows = task.validation.windows
    count = CHUNK_POINTS // (windows.variates * (task.context + task.horizon))
    return windows.take(windows.spread(count))["past_values"]


def _run_command(folder: Path, name: str, *flags: str) -> tuple[float, float]:
    """Its seconds, and its peak memory in MB."""
    file, split, context, horizon, *_ = DATASETS[name]
    shape = [f"--split={split}", f"--context={context}", f"--horizon={horizon}"]
    with TemporaryDirectory() as output:
        command = [sys.executable, "-m", "launch", "fuse", str(folder / file), f"--output={output}"]
        began = time.monotonic()
        measured = [sys.executable, "-c", _PEAK_OF_CHILD, *command, *shape, *flags]
        peak = int(subprocess.run(measured, stdout=subprocess.PIPE, check=True).stdout)
        return time.monotonic() - began, peak / 2 ** (20 if sys.platform == "darwin" else 10)


def main(argv: Sequence[str] | None = None) -> None:
    tables = ("memory", "features", "accuracy", "overhead", "duration")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ETTh1.csv, ETTh2.csv and epf/")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--datasets", nargs="+", choices=DATASETS, default=list(DATASETS))
    parser.add_argument("--work", type=Path, default=Path("runs/fusion"))
    parser.add_argument("--config", help="a fusion recipe, such as wide")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args(argv)
    keep_freed_memory()
    recipe = load_fuse_recipe(arguments.config, parse_overrides(arguments.set))
    shared = {name: load_task(arguments.data, name) for name in arguments.datasets}, recipe, arguments.work
    makers = {maker.__name__: partial(maker, *shared) for maker in (features, accuracy, overhead)}
    makers["memory"] = partial(memory, arguments.data)
    makers["duration"] = partial(duration, arguments.data, arguments.work)
    for table in arguments.tables:
        print(makers[table](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
