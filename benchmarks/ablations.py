"""Change one thing at a time in the bundled recipe, train each for equally long, and score it.

    python -m benchmarks.ablations data/validation [--minutes 15] [--only VARIANT ...]

It needs data/corpus (`make bundled` links it) and an idle machine. The same command resumes.
"""

import argparse
import re
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.measuring import markdown_table
from modeling.base import DECILES
from pretrain.recipe import load_pretrain_recipe
from timeloom import pretrain
from timeloom.errors import reported_to_user
from timeloom.evaluation.suites import benchmark
from timeloom.evaluation.suites.results import ratio_interval
from timeloom.recipes import plain, read_recipe

MOSAIC = "TimeMosaic's foundation model"
# To the size that could ship, and with quantiles. It gets four times as long as the other variants.
NARROWED = {"hidden_size": 64, "intermediate_size": 256, "num_attention_heads": 4, "quantile_levels": DECILES}


def variants() -> dict[str, dict[str, Any]]:
    data = plain(load_pretrain_recipe("bundled").data)
    *real, synthetic = data["sources"]
    longest = real[0] | {"contexts": [8192], "balance": real[0]["balance"] | {"min_fill": 0.9}}
    return {
        "base": {},
        "base, another seed": {"training.seed": 1},
        "patch head": {"model.head": "patches", "model.attended_length": None, "model.context_length": 2560},
        "running statistics": {"model.normalization": "running"},
        "plain pinball loss": {"model.relative_loss": False},
        "attends to 512 points": {"model.attended_length": 512},
        "attends to 2,048 points": {"model.attended_length": 2048},
        "wider": {"model.hidden_size": 192, "model.expert_size": 512, "model.head_size": 256},
        "experts": {"model.private_experts": 4, "model.expert_size": 192},
        "half the rate": {"training.learning_rate": 1.5e-3},
        "twice the rate": {"training.learning_rate": 6e-3},
        "windows of 8,192 points too": {
            "data.windows": [{"context": 8192, "horizon": 288, "batch_size": 36}, *data["windows"]],
            "data.sources": [longest, *real, synthetic],
        },
        "real only": {"data.sources": real},
        "synthetic only": {"data.sources": [synthetic]},
        "the first generator": {"data.sources": [*real, synthetic | {"edition": 1}]},
        MOSAIC: {"model": read_recipe("time-mosaic-foundation", "models") | NARROWED},
    }


def compare(suite: Path, names: list[str], minutes: float, output: Path) -> str:
    folders, steps = {}, {}
    for name in names:
        folders[name] = output / f"{minutes:g}-minutes" / re.sub(r"\W+", "-", name)
        seconds = 60 * minutes * (4 if name == MOSAIC else 1)
        changes = variants()[name] | {"training.steps": None, "training.time_limit": seconds}
        steps[name] = pretrain("bundled", folders[name], changes).progress.step
    scores = benchmark(
        suite, list(folders.values()), results=output / "scores.json", use_covariates=False
    ).scores
    by_model = {
        name: scores[scores.model == str(folder)].set_index("task") for name, folder in folders.items()
    }
    rows = []
    for name, tasks in by_model.items():
        ratios = (tasks.sql / by_model["base"].sql).to_numpy()
        change = f"{geometric_mean(ratios):.3f}"
        interval = "{:.3f} to {:.3f}".format(*ratio_interval(ratios))
        rows.append([name, steps[name], change, interval, f"{tasks.covered.mean():.0%}"])
    return markdown_table(
        ["variant", "steps", "quantile loss over base", "95% interval", "80% coverage"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="what benchmarks.validation_suite wrote")
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--only", action="append", choices=variants(), help="run just this beside the base")
    parser.add_argument("--output", type=Path, default=Path("runs/ablations"))
    arguments = parser.parse_args()
    names = list(dict.fromkeys(["base", *(arguments.only or variants())]))
    with reported_to_user():
        print(compare(arguments.suite, names, arguments.minutes, arguments.output))


if __name__ == "__main__":
    main()
