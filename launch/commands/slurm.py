"""Print a Slurm batch script that pretrains a recipe across nodes, and goes on from job to job."""

import argparse
from dataclasses import replace
from pathlib import Path

from launch.processes import add_layout_flags, launch_config
from launch.slurm import SIGNAL_SLACK, Allocation, memory_to_ask, slurm_script
from pretrain import run as script
from pretrain.flags import add_pretraining_flags, as_command_line, output_folder, recipe_overrides
from timeloom.errors import TimeloomError, warn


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
    parser.add_argument(
        "--memory", metavar="SIZE", help="of a node, such as 64G (default: worked out from the recipe)"
    )
    parser.add_argument(
        "--save-seconds",
        type=int,
        metavar="N",
        help="stop and save this long before the time is up (default: 300, or a quarter of --time)",
    )
    parser.add_argument(
        "--no-requeue", action="store_true", help="end at the time limit, and do not queue again"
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
        memory=arguments.memory,
        save_seconds=arguments.save_seconds,
        requeue=not arguments.no_requeue,
    )
    # A mistake costs seconds here, and a place in the queue there.
    recipe = load_pretrain_recipe(arguments.config, recipe_overrides(arguments))
    check_processes(recipe, allocation.processes)
    check_output(arguments.output)
    if allocation.processes == 1 and not arguments.zero_stage:
        raise TimeloomError("DDP needs two processes or more. Ask for more, or pass --zero-stage 1.")
    if not recipe.training.save_every:
        warn(
            "the run saves only when it ends or is told to stop, and preemption may leave no time for that. "
            "Pass --save-every N."
        )
    if recipe.data.lanes < allocation.processes:
        message = (
            f"with {recipe.data.lanes} lanes, several processes read the same data and keep a part each."
        )
        warn(f"{message} Pass --set data.lanes={allocation.processes}.")
    if allocation.seconds - allocation.seconds_to_save < 2 * SIGNAL_SLACK:
        warn(f"a job of {allocation.time} may be told to stop before its first step. Raise --time.")
    config = launch_config(arguments.zero_stage, arguments.offload)
    if not allocation.memory:
        try:
            memory = memory_to_ask(allocation, recipe, arguments.zero_stage, arguments.offload)
        except TimeloomError as error:  # Such as a checkpoint that an earlier job has yet to write.
            warn(f"{error} So the model's size is unknown, and the job asks for all of a node's memory.")
            memory = "0"
        allocation = replace(allocation, memory=memory)
    words, output = as_command_line(arguments), output_folder(arguments)
    print(slurm_script(allocation, config, Path(script.__file__), words, output), end="")
