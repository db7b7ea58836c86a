"""Plot the validation loss of finished runs against the compute that trained them.

    python -m benchmarks.scaling scaling.png
    python -m benchmarks.scaling scaling.png --add data/validation runs/leg-2 --after leg-1

scaling.jsonl keeps each run's losses under its folder's name, so a curve outlasts the weights.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.measuring import markdown_table
from benchmarks.network import read_tasks, score_network
from pretrain.plan import plan_run
from pretrain.recipe import load_pretrain_recipe
from timeloom.errors import reported_to_user
from timeloom.forecasters.loading import load_model

RECORDS = Path(__file__).with_suffix(".jsonl")
YARDSTICK = "bundled-v2"
TARGET = 0.985  # For each fourfold of compute.


def measure(suite: Path, run: Path, before: dict[str, Any]) -> dict[str, Any]:
    """`before` is the record of the run that this one went on from, if any."""
    metrics, tasks = json.loads((run / "metrics.json").read_bytes()), read_tasks(suite)
    plan = plan_run(load_pretrain_recipe(run / "recipe.yaml", quiet=True), 1)
    ours, theirs = (score_network(load_model(each), tasks, in_groups=False).loss for each in (run, YARDSTICK))
    return {
        "name": run.name,
        "parameters": plan.parameters,
        "core_hours": round(
            before.get("core_hours", 0) + metrics["processes"] * metrics["seconds"] / 3600, 2
        ),
        "flops": round(before.get("flops", 0) + plan.operations * metrics["step"]),
        "losses": (ours / theirs).round(4).to_dict(),
    }


def curve_of(records: list[dict[str, Any]]) -> pd.DataFrame:
    """With the loss's factor for a fourfold of compute since the run before, and its error across tasks."""
    curve = pd.DataFrame(records).sort_values("flops", ignore_index=True)
    logs = pd.DataFrame(curve.pop("losses").tolist()).apply(np.log)
    slopes = logs.diff().div(np.log(curve.flops).diff() / np.log(4), axis=0)
    return curve.assign(
        loss=np.exp(logs.mean(axis=1)), gain=np.exp(slopes.mean(axis=1)), error=slopes.sem(axis=1)
    )


def draw(curve: pd.DataFrame, file: Path) -> None:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(curve.flops, curve.loss, marker="o")
    axes.axhline(1, color="grey", linewidth=0.8)
    for run, has_fallen in zip(curve.to_dict("records"), curve.loss.diff() < 0, strict=True):
        label = f"{run['parameters'] / 1e6:.1f}M, {run['core_hours']:.1f} h"
        offset, side = ((-6, -10), "right") if has_fallen else ((6, 6), "left")
        point = run["flops"], run["loss"]
        axes.annotate(label, point, offset, textcoords="offset points", fontsize=8, ha=side)
    axes.set(xscale="log", xlabel="FLOPs of training", ylabel=f"validation loss over {YARDSTICK}'s")
    axes.margins(0.15)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    lines = RECORDS.read_text(encoding="utf-8").splitlines()
    records = {record["name"]: record for record in map(json.loads, lines)}
    parser.add_argument("plot", type=Path)
    parser.add_argument(
        "--add", nargs=2, type=Path, metavar=("SUITE", "RUN"), help="a run with one core a rank"
    )
    parser.add_argument("--after", choices=records, help="the run whose weights it began with")
    arguments = parser.parse_args()
    if arguments.add:
        suite, run = arguments.add
        with reported_to_user():
            records[run.name] = measure(suite, run, records.get(arguments.after, {}))
        RECORDS.write_text("".join(f"{json.dumps(each)}\n" for each in records.values()), encoding="utf-8")
    curve = curve_of(list(records.values()))
    draw(curve, arguments.plot)
    rows = [
        [
            run["name"],
            f"{run['parameters']:,}",
            f"{run['core_hours']:.1f}",
            f"{run['flops']:.2g}",
            f"{run['loss']:.3f}",
            f"{run['gain']:.3f} ± {run['error']:.3f}" if place else "",
        ]
        for place, run in enumerate(curve.to_dict("records"))
    ]
    header = ["run", "parameters", "core-hours", "FLOPs", "loss", f"for a fourfold (target {TARGET})"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
