"""Points a second of two one-thread ranks under ZeRO-2, over one rank of one thread."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.measuring import markdown_row, markdown_table
from timeloom.recipes import dump_recipe, override, read_recipe

ONE_PROCESS = [str(Path(__file__).parents[1] / "pretrain" / "run.py")]
TWO_RANKS = ["-m", "timeloom", "pretrain", "--zero-stage=2", "--processes=2"]


def timed_recipe(name: str, seconds: float, batch_factor: int) -> dict[str, Any]:
    """The recipe's model, windows and optimizer, on synthetic series, with nothing but steps."""
    recipe = read_recipe(name, "pretrain")
    shapes = [
        shape | {"batch_size": shape["batch_size"] * batch_factor} for shape in recipe["data"]["windows"]
    ]
    data = {"windows": shapes, "sources": [{"kind": "synthetic"}], "validation_batches": 0}
    training = {"steps": None, "time_limit": seconds, "log_every": len(shapes), "progress": False}
    training |= dict.fromkeys(("save_every", "validate_every", "patience")) | {"keep_best": False}
    return override(recipe, {"data": data} | {f"training.{key}": value for key, value in training.items()})


def points_a_second(recipe: dict[str, Any], command: list[str]) -> float:
    """The median over rounds of all window shapes, without the first and the unfinished last."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "recipe.yaml").write_text(dump_recipe(recipe))
        subprocess.run(
            [sys.executable, *command, f"--config={folder / 'recipe.yaml'}", f"--output={folder / 'run'}"],
            env=os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
            stdout=sys.stderr,
            check=True,
        )
        records = map(json.loads, (folder / "run" / "log.jsonl").read_text().splitlines())
        rates = [record["points_per_second"] for record in records][1:-1]
    if not rates:
        raise SystemExit("Too few steps were taken to time. Raise --seconds.")
    return statistics.median(rates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="bundled", help="a pretraining recipe")
    parser.add_argument("--seconds", type=float, default=45, help="of training, for each row")
    parser.add_argument("--optimizer", choices=("adamw", "muon"), help="instead of the recipe's")
    parser.add_argument("--compile", action="store_true", help="needs --seconds to cover the compilation")
    arguments = parser.parse_args()
    changes = {"training.compile": arguments.compile}
    if arguments.optimizer:
        changes["training.optimizer"] = arguments.optimizer

    rows = {
        "one rank": (ONE_PROCESS, 1),
        "two ranks, ZeRO-2, the same global batch": (TWO_RANKS, 1),
        "two ranks, ZeRO-2, the same batch a rank": (TWO_RANKS, 2),
    }
    print(markdown_table(["run", "points a second", "over one rank"], []))
    rates = []
    for name, (command, batch_factor) in rows.items():
        recipe = override(timed_recipe(arguments.config, arguments.seconds, batch_factor), changes)
        rates.append(points_a_second(recipe, command))
        print(markdown_row([name, f"{rates[-1]:,.0f}", f"{rates[-1] / rates[0]:.2f}×"]), flush=True)


if __name__ == "__main__":
    main()
