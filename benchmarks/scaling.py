"""Plot a network's loss on the validation suite against the time that it trained.

    python -m benchmarks.scaling data/validation scaling.png runs/short runs/bundled runs/bundled+runs/more

A run that went on from another's weights follows it after a plus, and their hours add up.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.measuring import markdown_table
from benchmarks.network import read_tasks, score_network
from timeloom.errors import reported_to_user
from timeloom.forecasters.loading import load_model

YARDSTICK = "bundled-v2"
TARGET = 0.985  # For each fourfold of compute.


def score_runs(suite: Path, runs: list[list[Path]]) -> pd.DataFrame:
    """By hours: the loss over the yardstick's, and the standard error of its step from the run before."""
    tasks = read_tasks(suite)
    yardstick = score_network(load_model(YARDSTICK), tasks, in_groups=False).loss
    logs = {}
    for legs in runs:
        hours = sum(json.loads((leg / "metrics.json").read_bytes())["seconds"] for leg in legs) / 3600
        logs[hours] = np.log(score_network(load_model(legs[-1]), tasks, in_groups=False).loss / yardstick)
    table = pd.DataFrame(logs).sort_index(axis=1)
    return pd.DataFrame({"loss": np.exp(table.mean()), "error": table.diff(axis=1).sem()})


def draw(curve: pd.DataFrame, file: Path) -> None:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(curve.loss, marker="o")
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="core-hours of training", ylabel=f"validation loss over {YARDSTICK}'s")
    axes.minorticks_off()
    axes.set_xticks(curve.index, [f"{hours:.2g}" for hours in curve.index])
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="what benchmarks.validation_suite wrote")
    parser.add_argument("plot", type=Path)
    parser.add_argument("runs", nargs="+", help="finished runs or their saves, trained on one core")
    arguments = parser.parse_args()
    with reported_to_user():
        curve = score_runs(arguments.suite, [[*map(Path, run.split("+"))] for run in arguments.runs])
    draw(curve, arguments.plot)
    gains = (np.log(curve.loss).diff() / np.log(curve.index.to_series()).diff() * np.log(4)).map(np.exp)
    rows = [
        [f"{each:.3f}".replace("nan", "") for each in row] for row in curve.assign(gain=gains).itertuples()
    ]
    print(markdown_table(["hours", "loss", "error of the change", f"for a fourfold (target {TARGET})"], rows))


if __name__ == "__main__":
    main()
