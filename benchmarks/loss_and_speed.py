"""Plot loss against speed, for the bundled model and its peers.

    python -m benchmarks.loss_and_speed SUITE docs/images/speed.png

Every model runs through `Forecaster`, and reads the last 512 steps of one series alone. The loss is the MASE,
as TTM-R2 has no quantiles. The peers' weights come from the Hub, and a second call reuses their losses.
"""

import argparse
import json
import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

from matplotlib.figure import Figure

from benchmarks.measuring import in_turns, markdown_row, markdown_table
from benchmarks.speed import lone_series, processor
from timeloom import Forecaster
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import FolderTask, folder_tasks
from timeloom.files import write_json
from timeloom.forecasters.quantiles import DECILES
from timeloom.series.packed import read_items, write_items
from timeloom.threads import thread_count

OURS = "timeloom"
MODELS = {
    OURS: "bundled",
    "TTM-R2": "ibm-granite/granite-timeseries-ttm-r2",
    "Chronos-Bolt small": "amazon/chronos-bolt-small",
    "Chronos-2": "amazon/chronos-2",
    "TimesFM 2.5": "google/timesfm-2.5-200m-transformers",
    "AutoETS": "ets",
}
CONTEXT, HORIZON = 512, 64
FORECASTS = 24  # The most of a task.


def thinned_tasks(suite: Path, folder: str) -> Iterator[FolderTask]:
    """Evenly spaced series of each task, each as an item of its own, and then as many windows as fit."""
    for task in folder_tasks(suite):
        lone = [
            replace(item, item_id=f"{item.item_id}/{name}", target=row[None], target_names=("target",))
            for item in read_items(task.file)
            for name, row in zip(item.target_names, item.target, strict=True)
        ]
        kept = lone[:: -(-len(lone) // FORECASTS)]
        write_items(file := Path(folder, task.file.name), kept)
        yield replace(task, file=file, windows=min(task.windows, FORECASTS // len(kept)))


def series_a_second(forecaster: Forecaster) -> float:
    """On as many as take half a second or more."""
    levels, count = DECILES if forecaster.has_quantiles else (), 1
    while True:
        job = partial(forecaster.forecast, lone_series(count, CONTEXT), HORIZON, levels, season=24)
        if in_turns([job], 1, warm_up=count == 1)[0] > 0.5:
            return count / in_turns([job], 3, warm_up=0)[0]
        count *= 4


def draw(points: dict[str, tuple[float, float]], file: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, point in points.items():
        colour = "tab:blue" if name == OURS else "dimgray"
        axes.scatter(*point, 60, colour, zorder=2)
        axes.annotate(name, point, (9, 0), textcoords="offset points", va="center", color=colour)
    axes.set(xscale="log", ylabel="MASE over seasonal naive's (lower is better)")
    machine = f"{processor()}, threads: {thread_count()}"
    axes.set_xlabel(f"series a second, at context {CONTEXT} and horizon {HORIZON} ({machine})")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.margins(0.15)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="the wide suite's folder")
    parser.add_argument("plot", type=Path)
    parser.add_argument("--losses", type=Path, default=Path("runs/losses.json"), help="where they are kept")
    arguments = parser.parse_args()
    losses = json.loads(arguments.losses.read_bytes()) if arguments.losses.exists() else {}
    points = {}
    with reported_to_user(), collect_warnings(), TemporaryDirectory() as folder:
        logging.disable(logging.INFO)
        tasks = list(thinned_tasks(arguments.suite, folder))
        naive = geometric_mean(task.score(task.baseline)["mase"] for task in tasks)
        print(markdown_table(["model", "MASE over seasonal naive's", "series a second"], []))
        for name, source in MODELS.items():
            forecaster = Forecaster.from_pretrained(source, context_length=CONTEXT, device="cpu")
            if name == OURS or name not in losses:
                scores = (task.score(forecaster, use_covariates=False) for task in tasks)
                losses[name] = geometric_mean(each["mase"] for each in scores) / naive
                write_json(arguments.losses, losses)
            rate, loss = points[name] = series_a_second(forecaster), losses[name]
            print(markdown_row([name, f"{loss:.3f}", f"{rate:,.1f}"]), flush=True)
    draw(points, arguments.plot)


if __name__ == "__main__":
    main()
