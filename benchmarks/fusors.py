"""What the shipped fusor's features add to constant weights, and how its gain grows with the data sets.

python -m benchmarks.fusors data/unseen SUITE --store runs/fused/store

Targets on the suite: 0.97 of the bundled model's loss at 6× its time, and 0.985 of the constant weights'.
"""

import argparse
import logging
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.measuring import markdown_table
from fuse.corpus import SYNTHETIC, Sets, fit_on_sets, read_examples, with_constant_weights
from fuse.recipe import CorpusRecipe
from fuse.step_gate import relative_loss
from fuse.store import Store
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import folder_tasks
from timeloom.evaluation.suites.results import ratio_interval
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.loading import load_method
from timeloom.recipes import load_recipe


def growth(recipe: CorpusRecipe, learned: Sets, validation: Sets, draws: int = 2) -> str:
    real, rows = [name for name in learned if not name.startswith(SYNTHETIC)], []
    for count in (5, 15, 40, len(real)):
        losses = []
        for seed in range(draws if count < len(real) else 1):
            some = {name: learned[name] for name in np.random.default_rng(seed).permutation(real)[:count]}
            gates = [
                fit_on_sets(each, [], some, validation) for each in (recipe, with_constant_weights(recipe))
            ]
            losses.append([relative_loss([gate], list(validation.values())) for gate in gates])
        rows.append([count, *(f"{loss:.3f}" for loss in np.mean(losses, 0))])
    return markdown_table(["real sets learned from", "the gate, on held-out sets", "constant weights"], rows)


def on_suite(constant: StepFusor, suite: Path) -> str:
    models = {name: load_method(name) for name in ("bundled", "fused")} | {"constant weights": constant}
    scores, seconds = {}, {}
    for name, model in models.items():
        began = time.process_time()
        scores[name] = np.array([task.score(model)["sql"] for task in folder_tasks(suite)])
        seconds[name] = time.process_time() - began
    rows = []
    for base in ("bundled", "constant weights"):
        ratios, slower = scores["fused"] / scores[base], seconds["fused"] / seconds[base]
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
    with reported_to_user(), collect_warnings():
        for name in ("timeloom", "fuse"):
            logging.getLogger(name).setLevel(logging.ERROR)
        recipe, shipped = load_recipe(CorpusRecipe, "fused", "fusors"), load_method("fused")
        assert isinstance(shipped, StepFusor)
        sets = read_examples(given.corpus, recipe, shipped, Store(given.store))
        constant = StepFusor(shipped.members, [fit_on_sets(with_constant_weights(recipe), [], *sets)])
        print(on_suite(constant, given.suite), growth(recipe, *sets), sep="\n\n")


if __name__ == "__main__":
    main()
