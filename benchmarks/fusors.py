"""A shipped fusor on a suite: over each of its models, and over the best constant weights for them.

python -m benchmarks.fusors data/unseen SUITE --store runs/fusor-store [--fusor fused]

Target for fused-large: 0.985 of the constant weights' loss. `fused` is a default only from 0.99 of bundled's.
"""

import argparse
import logging
import time
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.measuring import markdown_table
from fuse.corpus import fit_on_sets, read_examples, with_constant_weights
from fuse.recipe import CorpusRecipe
from fuse.store import Store
from timeloom.errors import collect_warnings, reported_to_user
from timeloom.evaluation.suites.folder import folder_tasks
from timeloom.evaluation.suites.results import ratio_interval
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.loading import load_method
from timeloom.recipes import load_recipe


def on_suite(shipped: StepFusor, constant: StepFusor, suite: Path) -> str:
    rivals = {name: each.method for name, each in shipped.members.items()} | {"constant weights": constant}
    scores, seconds = {}, {}
    for name, model in ({"fusor": shipped} | rivals).items():
        began = time.process_time()
        scores[name] = np.array([task.score(model)["sql"] for task in folder_tasks(suite)])
        seconds[name] = time.process_time() - began
    rows = []
    for base in rivals:
        ratios, slower = scores["fusor"] / scores[base], seconds["fusor"] / seconds[base]
        interval = "{:.3f} to {:.3f}".format(*ratio_interval(ratios))
        rows.append(
            [base, f"{geometric_mean(ratios):.3f}", interval, f"{ratios.max():.3f}", f"{slower:.1f}×"]
        )
    return markdown_table(["the fusor over", "quantile loss", "95% interval", "worst task", "CPU time"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="what pretrain.unseen wrote")
    parser.add_argument("suite", type=Path, help="a folder with index.csv")
    parser.add_argument("--store", type=Path, required=True, help="of the members' forecasts")
    parser.add_argument("--fusor", choices=["fused", "fused-large"], default="fused-large")
    given = parser.parse_args()
    with reported_to_user(), collect_warnings():
        for name in ("timeloom", "fuse"):
            logging.getLogger(name).setLevel(logging.ERROR)
        recipe, shipped = load_recipe(CorpusRecipe, given.fusor, "fusors"), load_method(given.fusor)
        assert isinstance(shipped, StepFusor)
        sets, earlier = read_examples(given.corpus, recipe, shipped, Store(given.store)), shipped.gates[:-1]
        constant = replace(
            shipped, gates=[*earlier, fit_on_sets(with_constant_weights(recipe), earlier, *sets)]
        )
        print(on_suite(shipped, constant, given.suite))


if __name__ == "__main__":
    main()
