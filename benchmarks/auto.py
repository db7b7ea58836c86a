"""`timeloom auto` on each task of a suite, never shown the scored windows, over the bundled model.

python -m benchmarks.auto SUITE --output runs/auto [--time-limit 120]

Targets: 0.975, and no task over 1.03. A second call does only what is missing.
"""

import argparse
import json
import logging
import time
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import markdown_table
from benchmarks.whole_tasks import whole_task
from fuse.auto import auto
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import FolderTask, folder_tasks
from timeloom.evaluation.suites.results import ratio_interval
from timeloom.files import write_json
from timeloom.forecasters.folders import find_folder
from timeloom.forecasters.fusion.members import digest, model_files


def measure(task: FolderTask, output: Path, time_limit: float) -> dict[str, Any]:
    weights = digest(*model_files(find_folder("bundled")))
    folder = output / f"{task.name}-{time_limit:g}s-{task.fingerprint[:6]}-{weights[:6]}"
    if (saved := folder.with_name(f"{folder.name}.json")).exists():
        return json.loads(saved.read_text(encoding="utf-8"))
    series, hidden = whole_task(task), task.horizon * task.windows * (1 + task.earlier)
    items = [
        replace(
            item.until(-hidden), future_covariates=None if item.covariates is None else _ahead(item, hidden)
        )
        for item in series.items
        if item.length > hidden
    ]
    began = time.monotonic()
    winner = auto(replace(series, items=items), task.horizon, folder, time_limit=time_limit).winner
    record = {"winner": winner, "seconds": time.monotonic() - began}
    ours, base = task.score(folder / "model"), task.score("bundled")
    write_json(saved, record := record | {"ratio": ours["sql"] / base["sql"], "covered": ours["covered"]})
    return record


def _ahead(item: Any, hidden: int) -> Any:
    """Covariates that are not known ahead are hidden by the series. A gap repeats the last value."""
    return pd.DataFrame(item.covariates.T).ffill().bfill().to_numpy().T[:, -hidden:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="a folder with index.csv")
    parser.add_argument("--output", type=Path, required=True, help="a folder to save to and resume from")
    parser.add_argument("--tasks", nargs="+", metavar="NAME")
    parser.add_argument("--time-limit", type=float, default=120.0, metavar="SECONDS")
    parser.add_argument("--earlier", action="store_true", help="score the windows before the last ones")
    given = parser.parse_args()
    with reported_to_user(), collect_warnings():
        logging.getLogger("timeloom").setLevel(logging.ERROR)
        tasks = [
            each
            for each in folder_tasks(given.suite, given.earlier)
            if each.name in (given.tasks or [each.name])
        ]
        records = {task.name: measure(task, given.output, given.time_limit) for task in tasks}
    rows = [
        [name, each["winner"], f"{each['ratio']:.3f}", f"{each['covered']:.0%}", f"{each['seconds']:.0f} s"]
        for name, each in records.items()
    ]
    ratios = np.array([each["ratio"] for each in records.values()])
    mean = "{:.3f} ({:.3f} to {:.3f})".format(geometric_mean(ratios), *ratio_interval(ratios))
    rows.append(["geometric mean, with its 95% interval", "", mean, "", ""])
    print(
        markdown_table(
            ["task", "kept", "quantile loss over the bundled model's", "80% coverage", "time"], rows
        )
    )


if __name__ == "__main__":
    main()
