"""Measured memory a rank under each ZeRO stage, against the dry run. Needs Linux."""

import argparse
import itertools
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from torch import Tensor

from benchmarks.measuring import markdown_row, markdown_table
from launch.processes import launch_config
from pretrain.corpus import CorpusStream, validation_batches
from pretrain.plan import LAYOUT_NAMES, plan_run
from pretrain.recipe import PretrainRecipe, load_pretrain_recipe
from timeloom.training.loop import train
from timeloom.training.ranks import Ranks

STEPS = 2


def recipe_for(model: str) -> PretrainRecipe:
    windows = [{"context": 1024, "horizon": 96, "batch_size": 16}]
    return load_pretrain_recipe(
        {
            "model": model,
            "data": {"windows": windows, "sources": [{"kind": "synthetic"}], "validation_batches": 1},
            "training": {"steps": STEPS, "trackers": [], "progress": False},
        }
    )


def resident_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def take_peak() -> int:
    """The most that this process has held since the last call."""
    peak = resident_bytes("VmHWM")
    Path("/proc/self/clear_refs").write_text("5")
    return peak


class WatchedStream(CorpusStream):
    """Notes the peak before each step: of the set-up first, and then of the step before."""

    peaks: list[int]

    def __next__(self) -> dict[str, Tensor]:
        self.peaks.append(take_peak())
        return super().__next__()


def measure_this_rank(model: str, folder: Path) -> None:
    ranks = Ranks()
    peaks: list[int] = []

    def run(recipe: PretrainRecipe, output: Path) -> None:
        stream = WatchedStream(recipe.data, 0, ranks.rank, ranks.count)
        stream.peaks = peaks
        validation = validation_batches(recipe.data)
        train(recipe.initial_model, lambda *_: stream, recipe.training, output=output, validation=validation)

    # A first run loads every library. It must not leave the allocator set for a small model.
    with mock.patch("timeloom.training.learner.tune_allocator"):
        run(recipe_for("time-tracker-tiny"), folder / "warm-up")
    take_peak()
    peaks.clear()
    libraries = resident_bytes("VmRSS")
    run(recipe_for(model), folder / "run")
    measured = {"set-up": peaks[0], "steps": max(peaks[1:]), "end": take_peak()}
    above_libraries = {name: peak - libraries for name, peak in measured.items()}
    (folder / f"rank{ranks.rank}.json").write_text(json.dumps(above_libraries))
    ranks.leave()


def measure(model: str, stage: int, processes: int) -> dict[str, int]:
    """The worst rank's peaks."""
    with tempfile.TemporaryDirectory() as folder:
        launcher = [sys.executable, "-m", "accelerate.commands.launch", "--main_process_port=0"]
        launcher += [f"--config_file={launch_config(stage, offload=False)}", f"--num_processes={processes}"]
        worker = ["-m", "benchmarks.zero_memory", f"--model={model}", f"--rank-folder={folder}"]
        subprocess.run([*launcher, *worker], check=True, stdout=sys.stderr)
        ranks = [json.loads(path.read_text()) for path in Path(folder).glob("rank*.json")]
    return {name: max(rank[name] for rank in ranks) for name in ranks[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="time-tracker-base", help="a model recipe")
    parser.add_argument("--stages", type=int, nargs="+", default=[1, 2, 3], choices=range(4))
    parser.add_argument("--processes", type=int, nargs="+", default=[2, 4])
    parser.add_argument("--rank-folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rank_folder:
        measure_this_rank(arguments.model, arguments.rank_folder)
        return
    measured = ["measured, steps", "measured over dry run", "measured, with set-up and saving"]
    print(markdown_table(["layout", "ranks", "dry run", *measured], []))
    for stage, processes in itertools.product(arguments.stages, arguments.processes):
        planned = plan_run(recipe_for(arguments.model), processes).memory(stage)
        peaks = measure(arguments.model, stage, processes)
        cells = [f"{size / 1e9:.2f} GB" for size in (planned, peaks["steps"], max(peaks.values()))]
        cells.insert(2, f"{peaks['steps'] / planned:.2f}×")
        print(markdown_row([LAYOUT_NAMES[stage], processes, *cells]), flush=True)


if __name__ == "__main__":
    main()
