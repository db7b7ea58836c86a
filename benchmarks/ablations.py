"""Change one thing at a time in the recipe `groups`, train each for equally many steps, and score it.

    python -m benchmarks.ablations data/validation [--steps 2400] [--only VARIANT ...]

It needs data/corpus. The same command resumes.
"""

import argparse
from pathlib import Path
from typing import Any

from benchmarks.network import compare
from pretrain.recipe import load_pretrain_recipe
from timeloom import pretrain
from timeloom.errors import reported_to_user
from timeloom.recipes import plain

WIDE = {"hidden_size": 192, "num_hidden_layers": 4, "num_attention_heads": 6, "expert_size": 512}
WIDE |= {"head_size": 480, "step_size": 128, "group_layers": 2}


def variants() -> dict[str, dict[str, Any]]:
    lone, groups = (plain(load_pretrain_recipe(name)) for name in ("bundled", "groups"))
    for source in lone["data"]["sources"][:2]:
        source["leave_out"] = groups["data"]["sources"][0]["leave_out"]
    # Few quarterly and yearly sets are left, and they would be learned by heart.
    lone["data"]["sources"][1]["balance"]["frequencies"] |= {"quarterly": 0.06, "yearly": 0.06}
    return {
        "lone": {"model": lone["model"], "data": lone["data"], "training.learning_rate": 3e-3},
        "groups": {},
        "wide": {f"model.{key}": value for key, value in WIDE.items()},
        "experts": {"model.head_experts": 6},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="what benchmarks.validation_suite wrote")
    parser.add_argument("--steps", type=int, action="append", help="default 2400; give several for a curve")
    parser.add_argument("--only", action="append", choices=variants())
    parser.add_argument("--output", type=Path, default=Path("runs/ablations"))
    arguments = parser.parse_args()
    models: dict[str, str | Path] = {"bundled": "bundled"}
    with reported_to_user():
        for name in arguments.only or variants():
            for steps in arguments.steps or [2400]:
                folder = models[f"{name}, {steps:,} steps"] = arguments.output / f"{name}-{steps}"
                pretrain("groups", folder, variants()[name] | {"training.steps": steps})
        print(compare(arguments.suite, models))


if __name__ == "__main__":
    main()
