"""Change one thing at a time in the recipe `bundled`, train each for equally many steps, and score it.

    python -m benchmarks.ablations data/validation [--steps 1400] [--only VARIANT ...]

It needs data/corpus. The same command resumes. Losses are over the first variant's.
"""

import argparse
from pathlib import Path
from typing import Any

from benchmarks.network import compare, read_tasks
from timeloom import pretrain
from timeloom.errors import reported_to_user

VARIANTS: dict[str, dict[str, Any]] = {
    "dense": {},
    "narrow": {"model.head_size": 320, "model.head_layers": 3},
    "experts": {"model.private_experts": 4, "model.expert_size": 192}
    | {"model.architecture": "benchmarks.head_experts.ExpertHeadTracker"},
    "adaptive": {"model.architecture": "benchmarks.adaptive_patches.AdaptivePatchTracker"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", type=Path, help="what benchmarks.validation_suite wrote")
    parser.add_argument("--steps", type=int, action="append", help="default 1400; give several for a curve")
    parser.add_argument("--only", action="append", choices=VARIANTS)
    parser.add_argument("--output", type=Path, default=Path("runs/ablations"))
    arguments = parser.parse_args()
    models: dict[str, str | Path] = {}
    with reported_to_user():
        for name in arguments.only or VARIANTS:
            for steps in arguments.steps or [1400]:
                folder = models[f"{name}, {steps:,} steps"] = arguments.output / f"{name}-{steps}"
                pretrain("bundled", folder, VARIANTS[name] | {"training.steps": steps})
        print(compare(read_tasks(arguments.suite), models, trust_remote_code=True))


if __name__ == "__main__":
    main()
