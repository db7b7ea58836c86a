"""Train a new model on one file, or jointly on several."""

import argparse

from timeloom.commands import add_accept_changes_flag, add_files_flags, add_set_flag
from timeloom.recipes import built_in_names, parse_overrides
from timeloom.series.flags import add_reading_flags, reading_options

_SHORTHANDS = {
    "data.train_fraction": (float, "SHARE", "train on only the latest share of the training part"),
    "data.variate_fraction": (float, "SHARE", "train each step on a random share of the variates"),
    "data.epochs": (float, "N", "passes over the windows, in place of --steps"),
    "training.steps": (int, "N", "optimizer steps at most"),
    "training.time_limit": (float, "SECONDS", "finish after this much training"),
    "training.seed": (int, "N", "of the initial weights and the windows' order"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files_flags(parser)
    parser.add_argument("--architecture", metavar="NAME", help=", ".join(built_in_names("train")))
    parser.add_argument("--context", type=int, metavar="STEPS", help="the past that it reads (default 96)")
    parser.add_argument("--horizon", type=int, metavar="STEPS", help="how far it forecasts (default 96)")
    parser.add_argument("--quantiles", action="store_true", help="also forecast the deciles")
    for key, (kind, metavar, text) in _SHORTHANDS.items():
        flag = "--" + key.partition(".")[2].replace("_", "-")
        parser.add_argument(flag, dest=key, type=kind, metavar=metavar, help=text)
    parser.add_argument("--config", metavar="F", help="a recipe with the keys that differ from the defaults")
    add_set_flag(parser, "model.hidden_size=128")
    add_accept_changes_flag(parser)
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from adapt import train_from_scratch
    from timeloom.series import read_series
    from timeloom.training.ranks import Ranks

    shorthands = {key: value for key in _SHORTHANDS if (value := getattr(arguments, key)) is not None}
    result = train_from_scratch(
        [read_series(file, **reading_options(arguments)) for file in arguments.files],
        arguments.architecture,
        context=arguments.context,
        horizon=arguments.horizon,
        split=arguments.split,
        quantiles=arguments.quantiles,
        output=arguments.output,
        recipe=arguments.config,
        overrides=parse_overrides(arguments.set) | shorthands,
        accept_changes=arguments.accept_changes,
    )
    ranks, progress = Ranks(), result.progress
    ranks.leave()
    if ranks.is_main:
        summary = f"{arguments.output}: {progress.step:,} steps in {progress.seconds:,.0f} s"
        if progress.best_validation_loss is not None:
            summary += (
                f"; best validation loss {progress.best_validation_loss:.4f}, at step {progress.best_step:,}"
            )
        print(summary)
