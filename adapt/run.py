"""Adapt a checkpoint to a file. Start it with `python`, `torchrun` or `accelerate launch`."""

import argparse
from collections.abc import Sequence
from functools import partial

from adapt.methods import METHODS
from timeloom.commands import (
    Shorthands,
    add_accept_changes_flag,
    add_push_flag,
    add_set_flag,
    add_shorthands,
    recipe_overrides,
    run_script,
    run_stage,
)
from timeloom.errors import TimeloomError
from timeloom.recipes import built_in_names
from timeloom.series.flags import add_reading_flags, reading_options

SHARED: Shorthands = {
    "data.train_fraction": ("--train-fraction", float, "SHARE", "train on only the latest share of the rows"),
    "training.steps": ("--steps", int, "N", "optimizer steps at most, for each run"),
    "training.time_limit": ("--time-limit", float, "SECONDS", "of training, shared by all the runs"),
    "training.seed": ("--seed", int, "N", "of the new weights and the windows' order"),
}
_SHORTHANDS: Shorthands = {
    "method": ("--method", tuple(METHODS), None, "what to train (default: lora)"),
    "data.horizon": ("--horizon", int, "STEPS", "how far ahead to forecast"),
    "model": ("--model", str, None, "a checkpoint's folder or Hub id (default: bundled)"),
    "data.context": ("--context", int, "STEPS", "the past to train on and to read"),
    "data.split": ("--split", str, "A,B,C", "training, validation and test rows or shares (0.85,0.15,0)"),
    "regression.known": ("--known", [str], "COLUMN", "a covariate known in advance; repeat for several"),
    "graph.adjacency": ("--graph", str, "FILE", "a known graph, as a square CSV matrix"),
    "dualweaver.fusion": ("--fusion", ("mlp", "cnn"), None, "DualWeaver's module (default mlp)"),
    "first_stage": ("--first-stage", ("full", "head", "lora"), None, "finetune the model first"),
    "learning_rates": ("--learning-rate", [float], "RATE", "a rate to try; repeat for several"),
    **SHARED,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of series")
    add_shorthands(parser, _SHORTHANDS)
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
    add_push_flag(parser)
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from adapt.correlation import describe_correlation
    from adapt.recipe import gather_changes
    from timeloom.series import Split, read_series

    overrides = recipe_overrides(arguments, _SHORTHANDS)
    if arguments.correlation and arguments.push_to_hub:
        raise TimeloomError("--correlation trains nothing to upload. Give --output, or drop --push-to-hub.")
    horizon = gather_changes(arguments.config, overrides).get("data.horizon")
    options = reading_options(arguments) | {"prediction_length": horizon}
    series = read_series(arguments.file, future=arguments.future, **options)
    if arguments.correlation:
        print(describe_correlation(series, Split.parse(overrides.get("data.split", Split()))))
        return

    from adapt.adapting import adapt

    settings = {
        "recipe": arguments.config,
        "overrides": overrides,
        "accept_changes": arguments.accept_changes,
    }
    work = partial(adapt, series, output=arguments.output, **settings)
    run_stage(arguments, work, lambda result: result.summary(arguments.output))


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_arguments, run, argv)


if __name__ == "__main__":
    main()
