"""The flags that pretrain/run.py, `timeloom pretrain` and `timeloom slurm` share."""

import argparse
from typing import Any

from timeloom.commands import add_accept_changes_flag, add_set_flag
from timeloom.errors import TimeloomError
from timeloom.recipes import parse_overrides

_SHORTHANDS = {
    "steps": (int, "N", "optimizer steps in all"),
    "time_limit": (float, "SECONDS", "finish after this much training, if the steps have not run out"),
    "save_every": (int, "N", "steps between the saves that a run resumes from"),
    "seed": (int, "N", "of the initial weights and the data's order"),
}


def add_pretraining_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="F", help="a recipe's path or name, such as tiny")
    parser.add_argument("--output", metavar="DIR", help="ends as a checkpoint; the same command resumes")
    for name, (kind, metavar, text) in _SHORTHANDS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=text)
    add_set_flag(parser, "training.learning_rate=3e-4")
    add_accept_changes_flag(parser)
    parser.add_argument("--push-to-hub", metavar="ORG/NAME", help="upload the checkpoint, as private if new")


def output_folder(arguments: argparse.Namespace) -> str:
    """The parser cannot require it, since a dry run has none."""
    if not arguments.output:
        raise TimeloomError("--output is missing. Give the folder to write the checkpoint in.")
    return arguments.output


def recipe_overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in _SHORTHANDS}
    shorthands = {f"training.{name}": value for name, value in given.items() if value is not None}
    return parse_overrides(arguments.set) | shorthands


def as_command_line(arguments: argparse.Namespace) -> list[str]:
    """The same flags again, for the processes that a launcher starts."""
    words = [f"--config={arguments.config}", f"--output={output_folder(arguments)}"]
    words += [f"--set={assignment}" for assignment in arguments.set]
    for name in (*_SHORTHANDS, "push_to_hub"):
        if (value := getattr(arguments, name)) is not None:
            words.append(f"--{name.replace('_', '-')}={value}")
    return [*words, "--accept-changes"] if arguments.accept_changes else words
