"""What the effects gain on a suite, what columns of noise cost, and how their time grows.

python -m benchmarks.effects SUITE [--model M] [--tables gain noise time] [--earlier]
"""

import argparse
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import in_turns, markdown_table
from timeloom import Forecaster
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import FolderTask, folder_tasks
from timeloom.series.packed import read_items, write_items

NOISE_COLUMNS = 6


def has_known(task: FolderTask) -> bool:
    return bool(read_items(task.file)[0].known_names)


def gain(forecaster: Forecaster, tasks: Sequence[FolderTask]) -> str:
    """Targets: no task over 1.03, coverage of 76 to 84% with covariates, and 0.85 for Chronos-Bolt there."""
    rows = []
    for task in tasks:
        both = [task.score(forecaster, use_covariates=use) for use in (True, False)]
        rows.append((task.name, has_known(task), both[0]["sql"] / both[1]["sql"], both[0]["covered"]))
    lines = [
        [name, "yes" if known else "", f"{ratio:.3f}", f"{covered:.0%}"]
        for name, known, ratio, covered in rows
    ]
    for label, kind in (("with known covariates", True), ("without", False)):
        if own := [row for row in rows if row[1] == kind]:
            means = f"{geometric_mean(row[2] for row in own):.3f}", f"{fmean(row[3] for row in own):.0%}"
            lines.append([f"the {len(own)} tasks {label}", "", *means])
    return markdown_table(
        ["task", "known covariates", "quantile loss over no effects", "80% coverage"], lines
    )


def noise(forecaster: Forecaster, tasks: Sequence[FolderTask]) -> str:
    """Half of the columns are white and half are walks. Targets: 1.01 on average, and 1.05 on any task."""
    random, ratios = np.random.default_rng(0), {}
    names = tuple(f"noise {number}" for number in range(NOISE_COLUMNS))
    with TemporaryDirectory() as folder:
        for task in (each for each in tasks if not has_known(each)):
            items = []
            for item in read_items(task.file):
                columns = random.normal(size=(NOISE_COLUMNS, item.length))
                columns[::2] = columns[::2].cumsum(1)
                items.append(replace(item, known=columns, known_names=names))
            write_items(file := Path(folder, task.file.name), items)
            noisy, clean = (each.score(forecaster) for each in (replace(task, file=file), task))
            ratios[task.name] = noisy["sql"] / clean["sql"]
    ratios["geometric mean"] = geometric_mean(ratios.values())
    rows = [[name, f"{ratio:.3f}"] for name, ratio in ratios.items()]
    return markdown_table(["task", f"quantile loss with {NOISE_COLUMNS} columns of noise, over none"], rows)


def time(forecaster: Forecaster, _: Sequence[FolderTask]) -> str:
    """512 steps of past and 28 ahead, and every covariate matters. Targets: 3×, 11× and 11×."""
    random = np.random.default_rng(0)

    def job(series: int, count: int) -> partial:
        covariates = random.normal(size=(series, count, 540))
        past = 50 + covariates[..., :512].sum(1, keepdims=True) + random.normal(size=(series, 1, 512))
        return partial(forecaster.forecast, past, 28, covariates=covariates if count else None)

    none, usual, series, covariates = in_turns([job(100, 0), job(100, 5), job(1000, 5), job(100, 50)], 3)
    ratios = {
        "five covariates, over none": (usual, none),
        "1,000 series, over 100": (series, usual),
        "50 covariates, over five": (covariates, usual),
    }
    rows = [
        [name, f"{top:.2f} s / {bottom:.2f} s", f"{top / bottom:.1f}×"]
        for name, (top, bottom) in ratios.items()
    ]
    return markdown_table(["time", "measured", "ratio"], rows)


TABLES = {table.__name__: table for table in (gain, noise, time)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="a folder with index.csv")
    parser.add_argument("--model", default="bundled")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--earlier", action="store_true", help="score the windows before the last ones")
    parser.add_argument("--known-only", action="store_true", help="take only the tasks with known covariates")
    arguments = parser.parse_args()
    with reported_to_user(), collect_warnings():
        logging.getLogger("timeloom").setLevel(logging.ERROR)
        tasks = folder_tasks(arguments.suite, int(arguments.earlier))
        tasks = [task for task in tasks if has_known(task) or not arguments.known_only]
        forecaster = Forecaster.from_pretrained(arguments.model)
        for name in arguments.tables:
            print(f"\n{TABLES[name](forecaster, tasks)}", flush=True)


if __name__ == "__main__":
    main()
