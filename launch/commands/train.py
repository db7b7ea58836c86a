"""Train a new model on one file, or jointly on several."""

import argparse
from functools import partial
from typing import Any

from adapt.run import SHARED
from timeloom.commands import (
    Shorthands,
    add_accept_changes_flag,
    add_files_flags,
    add_set_flag,
    add_shorthands,
    recipe_overrides,
    run_stage,
)
from timeloom.errors import warn_once
from timeloom.recipes import built_in_names
from timeloom.series.flags import add_reading_flags, reading_options

_NAMES = ", ".join(built_in_names("train"))
_SHORTHANDS: Shorthands = {
    "model.architecture": (
        "--architecture",
        str,
        "NAME",
        f"{_NAMES}, or a class such as my_models.MyTracker",
    ),
    "encoder": (
        "--encoder",
        str,
        "MODEL",
        "an architecture or a checkpoint to train inside Gateformer's gates",
    ),
    "frozen_encoder": ("--frozen-encoder", str, "MODEL", "a checkpoint to keep as it is inside them"),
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


@warn_once()
def run(arguments: argparse.Namespace) -> None:
    from adapt.scratch import load_scratch_recipe, train_from_scratch
    from timeloom.series import read_series

    overrides = recipe_overrides(arguments, _SHORTHANDS)
    horizon = load_scratch_recipe(arguments.config, overrides, arguments.output).data.horizon
    reading = reading_options(arguments) | {"prediction_length": horizon}
    work = partial(
        train_from_scratch,
        [read_series(file, **reading) for file in arguments.files],
        split=arguments.split,
        quantiles=arguments.quantiles,
        output=arguments.output,
        recipe=arguments.config,
        overrides=overrides,
        accept_changes=arguments.accept_changes,
    )
    run_stage(arguments, work, lambda result: f"{arguments.output}: {_sum_up(result.progress)}")


def _sum_up(progress: Any) -> str:
    summary = f"{progress.step:,} steps in {progress.seconds:,.0f} s"
    if progress.best_validation_loss is None:
        return summary
    return (
        f"{summary}; best validation loss {progress.best_validation_loss:.4f}, at step {progress.best_step:,}"
    )
