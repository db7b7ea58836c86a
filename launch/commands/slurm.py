"""Print a Slurm batch script that pretrains a recipe across nodes, and resumes after preemption."""

import argparse
import warnings
from pathlib import Path

from launch.processes import add_layout_flags, launch_config
from launch.slurm import Allocation, slurm_script
from pretrain import run as script
from pretrain.flags import add_pretraining_flags, as_command_line, output_folder, recipe_overrides
from timeloom.errors import TimeloomError, TimeloomWarning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_pretraining_flags(parser)
    add_layout_flags(parser, default_stage=2)
    parser.add_argument("--nodes", type=int, default=1, metavar="N")
    parser.add_argument(
        "--processes-per-node", type=int, default=8, metavar="N", help="a GPU each (default 8)"
    )
    parser.add_argument("--cores-per-process", type=int, default=4, metavar="N", help="default 4")
    parser.add_argument("--cpu", action="store_true", help="ask for no GPUs")
    parser.add_argument(
        "--time", default="24:00:00", help="of one job; the run may span several (default 24:00:00)"
    )
    parser.add_argument("--partition", metavar="NAME")
    parser.add_argument("--account", metavar="NAME")


def run(arguments: argparse.Namespace) -> None:
    from pretrain.plan import check_processes
    from pretrain.recipe import load_pretrain_recipe
    from timeloom.training.checkpoint import check_output

    allocation = Allocation(
        name=Path(output_folder(arguments)).name,
        nodes=arguments.nodes,
        processes_per_node=arguments.processes_per_node,
        cores_per_process=arguments.cores_per_process,
        gpus=not arguments.cpu,
        time=arguments.time,
        partition=arguments.partition,
        account=arguments.account,
    )
    # A mistake costs seconds here, and a place in the queue there.
    recipe = load_pretrain_recipe(arguments.config, recipe_overrides(arguments))
    check_processes(recipe, allocation.processes)
    check_output(arguments.output)
    if allocation.processes == 1 and not arguments.zero_stage:
        raise TimeloomError("DDP needs two processes or more. Ask for more, or pass --zero-stage 1.")
    if not recipe.training.save_every:
        message = (
            "the run saves only when it ends or is told to stop. Pass --save-every N to survive a crash."
        )
        warnings.warn(message, TimeloomWarning, stacklevel=1)
    if recipe.data.lanes < allocation.processes:
        message = (
            f"with {recipe.data.lanes} lanes, several processes read the same data and keep a part each."
        )
        warnings.warn(
            f"{message} Pass --set data.lanes={allocation.processes}.", TimeloomWarning, stacklevel=1
        )
    config = launch_config(arguments.zero_stage, arguments.offload)
    print(slurm_script(allocation, config, Path(script.__file__), as_command_line(arguments)), end="")
