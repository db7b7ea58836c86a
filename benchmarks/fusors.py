"""What the shipped fusor's features add to constant weights, and how its gain grows with the data sets.

python -m benchmarks.fusors data/unseen SUITE --store runs/fused/store

Targets on the suite: 0.97 of the bundled model's loss at 6× its time, and 0.985 of the constant weights'.
"""

import argparse
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.measuring import markdown_table
from fuse.gated.across import SYNTHETIC, Lessons, gather_lessons
from fuse.gated.recipe import FusorRecipe
from fuse.gated.training import relative_loss
from fuse.store import Store
from timeloom import Forecaster
from timeloom.errors import TimeloomWarning, reported_to_user
from timeloom.evaluation.suites.entrants import Entrant
from timeloom.evaluation.suites.folder import folder_tasks
from timeloom.evaluation.suites.results import ratio_interval
from timeloom.recipes import load_recipe


def growth(lessons: Lessons, draws: int = 2) -> str:
    real, rows = [name for name in lessons.learned if not name.startswith(SYNTHETIC)], []
    for count in (5, 15, 40, len(real)):
        losses = []
        for seed in range(draws if count < len(real) else 1):
            chosen = np.random.default_rng(seed).permutation(real)[:count]
            some = replace(lessons, learned={name: lessons.learned[name] for name in chosen})
            fusors = some.fit(lessons.recipe.gate), some.fit_constant()
            losses.append([relative_loss(each.gates, list(lessons.validation.values())) for each in fusors])
        rows.append([count, *(f"{loss:.3f}" for loss in np.mean(losses, 0))])
    return markdown_table(["real sets learned from", "the gate, on held-out sets", "constant weights"], rows)


def on_suite(lessons: Lessons, suite: Path) -> str:
    models = {name: Forecaster.from_pretrained(name) for name in ("bundled", "fused")}
    models["constant weights"] = Forecaster(lessons.fit_constant())
    scores = [
        {name: task.score(Entrant(each, {})) for name, each in models.items()} for task in folder_tasks(suite)
    ]
    rows = []
    for base in ("bundled", "constant weights"):
        ratios = np.array([each["fused"]["sql"] / each[base]["sql"] for each in scores])
        slower = sum(each["fused"]["cpu_seconds"] for each in scores) / sum(
            each[base]["cpu_seconds"] for each in scores
        )
        interval = "{:.3f} to {:.3f}".format(*ratio_interval(ratios))
        rows.append(
            [base, f"{geometric_mean(ratios):.3f}", interval, f"{ratios.max():.3f}", f"{slower:.1f}×"]
        )
    return markdown_table(["`fused` over", "quantile loss", "95% interval", "worst task", "CPU time"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="what pretrain.unseen wrote")
    parser.add_argument("suite", type=Path, help="a folder with index.csv")
    parser.add_argument("--store", type=Path, required=True, help="of the members' forecasts")
    given = parser.parse_args()
    with reported_to_user(), warnings.catch_warnings(action="ignore", category=TimeloomWarning):
        for name in ("timeloom", "fuse"):
            logging.getLogger(name).setLevel(logging.ERROR)
        lessons = gather_lessons(
            given.corpus, load_recipe(FusorRecipe, "fused", "fusors"), Store(given.store)
        )
        print(on_suite(lessons, given.suite), growth(lessons), sep="\n\n")


if __name__ == "__main__":
    main()
