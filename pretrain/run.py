"""Pretrain a model from a recipe. Start it with `python`, `torchrun` or `accelerate launch`."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from timeloom.commands import (
    add_accept_changes_flag,
    add_push_flag,
    add_set_flag,
    add_shorthands,
    recipe_overrides,
    run_script,
    run_stage,
)
from timeloom.errors import TimeloomError

SCRIPT = Path(__file__)
SHORTHANDS = {
    "training.steps": ("--steps", int, "N", "optimizer steps in all"),
    "training.time_limit": ("--time-limit", float, "SECONDS", "finish after this long, if steps are left"),
    "training.save_every": ("--save-every", int, "N", "steps between the saves that a run resumes from"),
    "training.seed": ("--seed", int, "N", "of the initial weights and the data's order"),
}


def add_pretraining_flags(parser: argparse.ArgumentParser) -> None:
    """Those that this script, `timeloom pretrain` and `timeloom slurm` share."""
    parser.add_argument("--config", required=True, metavar="F", help="a recipe's path or name, such as tiny")
    parser.add_argument("--output", metavar="DIR", help="ends as a checkpoint; the same command resumes")
    add_shorthands(parser, SHORTHANDS)
    add_set_flag(parser, "training.learning_rate=3e-4")
    add_accept_changes_flag(parser)
    add_push_flag(parser)


def output_folder(arguments: argparse.Namespace) -> str:
    """The parser cannot require it, since a dry run has none."""
    if not arguments.output:
        raise TimeloomError("--output is missing. Give the folder to write the checkpoint in.")
    return arguments.output


def as_command_line(arguments: argparse.Namespace) -> list[str]:
    """The same flags again, for the processes that a launcher starts."""
    words = [f"--config={arguments.config}", f"--output={output_folder(arguments)}"]
    words += [f"--set={assignment}" for assignment in arguments.set]
    flags = {key: flag for key, (flag, *_) in SHORTHANDS.items()} | {"push_to_hub": "--push-to-hub"}
    words += [f"{flags[key]}={value}" for key in flags if (value := getattr(arguments, key)) is not None]
    switches = {
        "--accept-changes": arguments.accept_changes,
        "--trust-remote-code": arguments.trust_remote_code,
    }
    return words + [flag for flag, is_given in switches.items() if is_given]


def run(arguments: argparse.Namespace) -> None:
    output, overrides = output_folder(arguments), recipe_overrides(arguments, SHORTHANDS)
    from pretrain.pretraining import pretrain

    work = partial(pretrain, arguments.config, output, overrides, accept_changes=arguments.accept_changes)
    run_stage(arguments, work, lambda result: f"{output}: {_summary(result.progress)}")


def _summary(progress: Any) -> str:
    figures = {"validation loss": progress.validation_loss, **progress.zero_shot}
    last = "".join(f", {name} {value:.4f}" for name, value in figures.items() if value is not None)
    best = progress.best_zero_shot
    kept = "" if best is None else f"; kept step {progress.best_step:,}, which scored {best:.4f}"
    return f"{progress.step:,} steps in {progress.seconds:,.0f} s{last}{kept}"


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_pretraining_flags, run, argv)


if __name__ == "__main__":
    main()
