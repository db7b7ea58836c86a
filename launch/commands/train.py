"""Train a new model on one file, or jointly on several."""

import argparse

from adapt.run import SHARED
from timeloom.commands import (
    Shorthands,
    add_accept_changes_flag,
    add_files_flags,
    add_set_flag,
    add_shorthands,
    recipe_overrides,
)
from timeloom.recipes import built_in_names
from timeloom.series.flags import add_reading_flags, reading_options

_SHORTHANDS: Shorthands = {
    "model.architecture": ("--architecture", str, "NAME", ", ".join(built_in_names("train"))),
    "data.context": ("--context", int, "STEPS", "the past that it reads (default 96)"),
    "data.horizon": ("--horizon", int, "STEPS", "how far it forecasts (default 96)"),
    "data.variate_fraction": ("--variate-fraction", float, "SHARE", "of the variates, drawn for each step"),
    "data.epochs": ("--epochs", float, "N", "passes over the windows, in place of --steps"),
    **SHARED,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files_flags(parser)
    add_shorthands(parser, _SHORTHANDS)
    parser.add_argument("--quantiles", action="store_true", help="also forecast the deciles")
    parser.add_argument("--config", metavar="F", help="a recipe with the keys that differ from the defaults")
    add_set_flag(parser, "model.hidden_size=128")
    add_accept_changes_flag(parser)
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from adapt import train_from_scratch
    from timeloom.series import read_series
    from timeloom.training.ranks import Ranks

    result = train_from_scratch(
        [read_series(file, **reading_options(arguments)) for file in arguments.files],
        split=arguments.split,
        quantiles=arguments.quantiles,
        output=arguments.output,
        recipe=arguments.config,
        overrides=recipe_overrides(arguments, _SHORTHANDS),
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
