"""Pretrain a model from a recipe. Start it with `python`, `torchrun` or `accelerate launch`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from timeloom.commands import (
    add_accept_changes_flag,
    add_set_flag,
    add_shorthands,
    recipe_overrides,
    run_script,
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
    parser.add_argument("--push-to-hub", metavar="ORG/NAME", help="upload the checkpoint, as private if new")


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
    return [*words, "--accept-changes"] if arguments.accept_changes else words


def run(arguments: argparse.Namespace) -> None:
    output, overrides = output_folder(arguments), recipe_overrides(arguments, SHORTHANDS)
    from pretrain.pretraining import pretrain
    from pretrain.publishing import check_hub_access, push_checkpoint
    from timeloom.training.ranks import Ranks

    ranks = Ranks()
    if arguments.push_to_hub:
        ranks.on_main(lambda: check_hub_access(arguments.push_to_hub))
    result = pretrain(arguments.config, output, overrides, accept_changes=arguments.accept_changes)
    ranks.leave()
    if ranks.is_main:
        progress = result.progress
        loss = "" if progress.validation_loss is None else f", validation loss {progress.validation_loss:.4f}"
        print(f"{output}: {progress.step:,} steps in {progress.seconds:,.0f} s{loss}")
        if arguments.push_to_hub:
            print(push_checkpoint(output, arguments.push_to_hub))


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_pretraining_flags, run, argv)


if __name__ == "__main__":
    main()
