"""What the effects gain on a suite, and what columns of noise cost.

python -m benchmarks.effects SUITE [--model M] [--tables gain noise] [--earlier]
"""

import argparse
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, geometric_mean
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import markdown_table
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


TABLES = {table.__name__: table for table in (gain, noise)}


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
