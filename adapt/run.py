"""Adapt a checkpoint to a file. Start it with `python`, `torchrun` or `accelerate launch`."""

import argparse
from collections.abc import Sequence
from typing import Any

from adapt.methods import METHODS
from timeloom.commands import add_accept_changes_flag, add_set_flag, run_script
from timeloom.recipes import built_in_names, parse_overrides
from timeloom.series.flags import add_reading_flags, reading_options

# Each key is a recipe's.
_SHORTHANDS: dict[str, tuple[str, dict[str, Any], str]] = {
    "method": ("--method", {"choices": METHODS}, "what to train (default: lora)"),
    "data.horizon": ("--horizon", {"type": int, "metavar": "STEPS"}, "how far ahead to forecast"),
    "model": ("--model", {}, "a checkpoint's folder or Hub id (default: bundled)"),
    "data.context": ("--context", {"type": int, "metavar": "STEPS"}, "the past to train on and to read"),
    "data.split": (
        "--split",
        {"metavar": "A,B,C"},
        "the training, validation and test parts, in rows or fractions (default 0.85,0.15,0)",
    ),
    "regression.known": (
        "--known",
        {"action": "append", "metavar": "COLUMN"},
        "a covariate that is known in advance; repeat for several",
    ),
    "graph.adjacency": ("--graph", {"metavar": "FILE"}, "a known graph, as a square CSV matrix"),
    "dualweaver.fusion": ("--fusion", {"choices": ("mlp", "cnn")}, "DualWeaver's module (default mlp)"),
    "first_stage": ("--first-stage", {"choices": ("full", "head", "lora")}, "finetune the model first"),
    "data.train_fraction": (
        "--train-fraction",
        {"type": float, "metavar": "SHARE"},
        "train on only the latest share of the training part",
    ),
    "learning_rates": (
        "--learning-rate",
        {"type": float, "action": "append", "metavar": "RATE"},
        "a rate to try; repeat for several",
    ),
    "training.steps": ("--steps", {"type": int, "metavar": "N"}, "optimizer steps at most, for each rate"),
    "training.time_limit": (
        "--time-limit",
        {"type": float, "metavar": "SECONDS"},
        "of training, shared by all the runs (default 480)",
    ),
    "training.seed": ("--seed", {"type": int, "metavar": "N"}, "of the new weights and the windows' order"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of series")
    for key, (flag, settings, text) in _SHORTHANDS.items():
        parser.add_argument(flag, dest=key, help=text, **settings)
    parser.add_argument("--future", metavar="FILE", help="its columns are the covariates known in advance")
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("--output", metavar="DIR", help="ends as a checkpoint; the same command resumes")
    goal.add_argument(
        "--correlation", action="store_true", help="train nothing, and say how related the variates are"
    )
    parser.add_argument(
        "--config", metavar="F", help=f"a recipe file, or one of: {', '.join(built_in_names('adapt'))}"
    )
    add_set_flag(parser, "lora.rank=4")
    add_accept_changes_flag(parser)
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from adapt.correlation import describe_correlation
    from timeloom.series import Split, read_series

    given = {key: value for key in _SHORTHANDS if (value := getattr(arguments, key)) is not None}
    overrides = parse_overrides(arguments.set) | given
    series = read_series(arguments.file, future=arguments.future, **reading_options(arguments))
    if arguments.correlation:
        print(describe_correlation(series, Split.parse(overrides.get("data.split", Split()))))
        return

    from adapt.adapting import adapt
    from timeloom.training.ranks import Ranks

    result = adapt(
        series,
        output=arguments.output,
        recipe=arguments.config,
        overrides=overrides,
        accept_changes=arguments.accept_changes,
    )
    ranks = Ranks()
    ranks.leave()
    if ranks.is_main:
        print(result.summary(arguments.output))


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_arguments, run, argv)


if __name__ == "__main__":
    main()
