"""Change one thing at a time in the bundled recipe, train each for equally long, and score it.

Run `make corpus` first. Results are appended to --results, and a variant found there is not run again.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from benchmarks.measuring import markdown_row, markdown_table
from benchmarks.nine_tasks import ValidationSuite
from pretrain import pretrain
from timeloom.forecasters import Forecaster


def windows(context: int, batch_size: int, short_batch_size: int) -> list[dict[str, int]]:
    long = {"context": context, "horizon": 768, "batch_size": batch_size}
    return [long, long, {"context": 160, "horizon": 32, "batch_size": short_batch_size}]


SYNTHETIC = {"kind": "synthetic", "weight": 0.8, "flip": 0.3}
_REAL = {"kind": "files", "validation_share": 0, "mixup": 0.4}
LONG = _REAL | {"path": "data/bundled/long", "weight": 0.2, "contexts": [2048], "flip": 0.3}
SHORT = _REAL | {"path": "data/bundled/short", "weight": 0.15, "contexts": [160], "flip": 0.2}
# Where the search started: the bundled recipe with experts, and batches and a rate fit for short runs.
BASE = {
    "model.interval_scale": 1.0,
    "model.private_experts": 4,
    "model.expert_size": 192,
    "data.windows": windows(2048, 16, 192),
    "data.sources": [SYNTHETIC, LONG, SHORT],
    "data.validation_batches": 0,
    "training.learning_rate": 5e-3,
    "training.weight_decay": 0.02,
    "training.warmup_steps": 20,
    "training.decay_fraction": 0.6,
    "training.compile": False,
    "training.progress": False,
}


def variants() -> dict[str, dict[str, Any]]:
    return {
        "base": {},
        "AdamW": {"training.optimizer": "adamw", "training.learning_rate": 3e-3},
        "dense, same active size": {"model.private_experts": 0, "model.expert_size": 384},
        "no seasonal memory": {"model.seasonal_periods": []},
        "plain pinball loss": {"model.relative_loss": False},
        "recent statistics": {"model.normalization": "recent"},
        "patches of 16": {
            "model.patch_length": 16,
            "model.output_patches": 48,
            "data.windows": windows(2048, 8, 96),
        },
        "synthetic only": {"data.sources": [SYNTHETIC]},
        "wide: 2 layers of 192": {
            "model.num_hidden_layers": 2,
            "model.hidden_size": 192,
            "model.expert_size": 256,
        },
        "deep: 7 layers of 96": {
            "model.num_hidden_layers": 7,
            "model.hidden_size": 96,
            "model.expert_size": 144,
        },
        "base, another seed": {"training.seed": 1},
        "context 512": {
            "model.context_length": 512,
            "data.windows": windows(512, 64, 192),
            "data.sources": [SYNTHETIC, LONG | {"contexts": [512]}, SHORT],
            "model.output_patches": 16,
        },
        "128 steps a token": {"model.output_patches": 4},
        "weight averaging for decay": {"training.decay_fraction": 0.0, "training.average_decay": 0.97},
    }


def run_variant(changes: dict[str, Any], seconds: float, suite: ValidationSuite) -> dict[str, float]:
    result = pretrain("bundled", None, BASE | changes | {"training.time_limit": seconds})
    figures = {"steps": result.progress.step, **suite.score(Forecaster(result.model))}
    if not changes:
        result.model.config.flip_average = True
        figures |= {f"flipped_{name}": value for name, value in suite.score(Forecaster(result.model)).items()}
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data (docs/data.md)")
    parser.add_argument("--seconds", type=float, default=75)
    parser.add_argument("--only", action="append", choices=variants(), help="run just this variant")
    parser.add_argument("--results", type=Path, default=Path("runs/ablations.jsonl"))
    arguments = parser.parse_args()
    suite = ValidationSuite(arguments.data)
    arguments.results.parent.mkdir(parents=True, exist_ok=True)
    arguments.results.touch()

    def finished() -> dict[str, dict[str, float]]:
        return dict(map(json.loads, arguments.results.read_text().splitlines()))

    for name, changes in variants().items():
        if name in (arguments.only or [name]) and name not in finished():
            figures = run_variant(changes, arguments.seconds, suite)
            with arguments.results.open("a") as results:
                print(json.dumps([name, figures]), file=results)
    print(markdown_table(["variant", "steps", "relative MASE", "relative CRPS", "80% coverage"], []))
    for name, figures in finished().items():
        for prefix, label in (("", name), ("flipped_", f"{name}, averaged over sign flips")):
            if f"{prefix}mase" in figures:
                mase, crps, coverage = (figures[prefix + key] for key in ("mase", "crps", "coverage"))
                print(
                    markdown_row([label, figures["steps"], f"{mase:.3f}", f"{crps:.3f}", f"{coverage:.0%}"])
                )


if __name__ == "__main__":
    main()
