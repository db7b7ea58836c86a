"""Pretrain a model from a recipe, in one process or in several under DeepSpeed ZeRO."""

import argparse

from launch.processes import (
    add_layout_flags,
    count_gpus,
    launch_config,
    start_processes,
    why_deepspeed_cannot_run,
)
from pretrain.run import SCRIPT, SHORTHANDS, add_pretraining_flags, as_command_line, output_folder
from pretrain.run import run as run_here
from timeloom.commands import recipe_overrides
from timeloom.errors import warn
from timeloom.migrations import recipe_as_begun
from timeloom.recipes import read_recipe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_pretraining_flags(parser)
    add_layout_flags(parser, default_stage=0)
    parser.add_argument(
        "--processes", type=int, metavar="N", help="default 1; with ZeRO, one for each GPU, or 2 on a CPU"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="print the parameters, memory a rank and tokens, and stop"
    )


def run(arguments: argparse.Namespace) -> None:
    # A broken file is refused before torch is imported.
    read_recipe(recipe_as_begun(arguments.output, arguments.config), "pretrain")
    from pretrain.plan import plan_run
    from pretrain.recipe import load_pretrain_recipe
    from timeloom.training.checkpoint import check_output

    overrides = recipe_overrides(arguments, SHORTHANDS)
    recipe = load_pretrain_recipe(
        arguments.config, overrides, output=arguments.output, quiet=not arguments.dry_run
    )
    stage, processes = arguments.zero_stage, arguments.processes
    config = launch_config(stage, arguments.offload)
    if processes is None:
        processes = (count_gpus() or 2) if stage else 1
    if arguments.dry_run:
        print(plan_run(recipe, processes))
        return
    # Checked here too, so that the user reads of a mistake once and not from every process.
    check_output(output_folder(arguments))
    recipe.data.check_processes(processes)
    if stage and (reason := why_deepspeed_cannot_run()):
        warn(f"DeepSpeed cannot run: {reason}. Training in one process.")
        stage, processes = 0, 1
    if stage or processes > 1:
        start_processes(SCRIPT, as_command_line(arguments), config, processes)
    else:
        run_here(arguments)
