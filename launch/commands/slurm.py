"""Print a Slurm batch script that pretrains a recipe across nodes, and goes on from job to job."""

import argparse
import math
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from launch.processes import add_layout_flags, launch_config
from pretrain.run import SCRIPT, SHORTHANDS, add_pretraining_flags, as_command_line, output_folder
from timeloom.commands import recipe_overrides
from timeloom.errors import TimeloomError, warn

if TYPE_CHECKING:
    from pretrain.recipe import PretrainRecipe

SECONDS_TO_SAVE = 300
SIGNAL_SLACK = 60  # Slurm may send a signal this many seconds early.
_LIBRARY_BYTES = {False: 2**30, True: 4 * 2**30}  # PyTorch in a process, without CUDA and with it.

_SCRIPT = """\
#!/usr/bin/env bash
{directives}

set -euo pipefail
cd {folder}

export MASTER_ADDR="$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)"
export MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000))
export OMP_NUM_THREADS={threads}
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT={grace}

# USR1 comes {grace} s before the time is up. The run is passed SIGTERM, on which it saves and exits.
time_is_up=
trap 'time_is_up=1; scancel --signal=TERM "$SLURM_JOB_ID" || true' USR1
# On preemption or scancel, Slurm sends the run SIGTERM itself, and kills it 30 s later unless the cluster
# allows more. A save that takes longer is lost, and the run resumes from the one before.
trap : TERM

saves() {{ ls {saves} 2>/dev/null || true; }}
saves_before=$(saves)

# One launcher a node. The quotes leave it to each node to fill in its own number.
srun --cpus-per-task={cores} --kill-on-bad-exit=1 \\
    bash -c 'exec "$0" -m accelerate.commands.launch --machine_rank="$SLURM_NODEID" "$@"' {python} \\
    --config_file={config} \\
    --num_machines={nodes} --num_processes={processes} --same_network \\
    --main_process_ip="$MASTER_ADDR" --main_process_port="$MASTER_PORT" \\
    {command} &
run=$!
# A signal cuts a wait short.
while kill -0 "$run" 2>/dev/null; do wait "$run" || true; done
wait "$run" && exit 0 || status=$?

if [[ $time_is_up && $(saves) == "$saves_before" ]]; then
    echo "The time ran out with nothing saved. Write the script with a longer --time or --save-seconds." >&2
elif [[ $time_is_up ]]; then
    {go_on}
fi
exit "$status"
"""
_REQUEUE = 'scontrol requeue "$SLURM_JOB_ID"'
_ASK_TO_SUBMIT = 'echo "The time ran out. Submit this script again to go on." >&2'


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
    from pretrain.recipe import load_pretrain_recipe
    from timeloom.training.checkpoint import check_output

    given = {
        each.name: getattr(arguments, each.name) for each in fields(Allocation) if each.name in arguments
    }
    name = Path(output_folder(arguments)).name
    allocation = Allocation(name, gpus=not arguments.cpu, requeue=not arguments.no_requeue, **given)
    # A mistake costs seconds here, and a place in the queue there.
    overrides = recipe_overrides(arguments, SHORTHANDS)
    recipe = load_pretrain_recipe(arguments.config, overrides, output=arguments.output)
    recipe.data.check_processes(allocation.processes)
    check_output(arguments.output)
    if allocation.processes == 1 and not arguments.zero_stage:
        raise TimeloomError("DDP needs two processes or more. Ask for more, or pass --zero-stage 1.")
    if not recipe.training.save_every:
        warn(
            "the run saves only when it ends or is told to stop, and preemption may leave no time for that. "
            "Pass --save-every N."
        )
    if recipe.data.lanes < allocation.processes:
        warn(
            f"with {recipe.data.lanes} lanes, several processes read the same data and keep a part each. "
            f"Pass --set data.lanes={allocation.processes}."
        )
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
    print(slurm_script(allocation, config, SCRIPT, words, output), end="")


@dataclass(frozen=True)
class Allocation:
    """What to ask Slurm for. With `gpus`, each process has one."""

    name: str
    nodes: int
    processes_per_node: int
    cores_per_process: int
    gpus: bool
    time: str
    partition: str | None = None
    account: str | None = None
    memory: str | None = None  # Of a node.
    save_seconds: int | None = None
    requeue: bool = True  # At the time limit. Slurm requeues a preempted job either way.

    def __post_init__(self) -> None:
        for name in ("nodes", "processes_per_node", "cores_per_process"):
            if getattr(self, name) < 1:
                raise TimeloomError(f"--{name.replace('_', '-')} must be 1 or more.")
        if not re.fullmatch(r"(\d+-)?\d+(:\d\d){0,2}", self.time):
            raise TimeloomError(f'--time takes the form 12:00:00 or 2-00:00:00, not "{self.time}".')
        if not re.fullmatch(r"(\d+[KMGT]?)?", self.memory or "", re.IGNORECASE):
            raise TimeloomError(
                f'--memory takes the form 64G, or 0 for all of a node\'s, not "{self.memory}".'
            )
        if self.save_seconds is not None and not 0 < self.save_seconds < min(
            self.seconds - SIGNAL_SLACK, 2**16
        ):
            raise TimeloomError(
                "--save-seconds must be from 1 to 65535, and over a minute less than --time, "
                "or the run would be stopped as it starts."
            )
        # A directive is a comment to the shell, so no quoting can protect it.
        for name in ("partition", "account"):
            if not re.fullmatch(r"[\w.,@+-]*", getattr(self, name) or ""):
                raise TimeloomError(f'--{name} must be a plain name, not "{getattr(self, name)}".')

    @property
    def processes(self) -> int:
        return self.nodes * self.processes_per_node

    @property
    def seconds(self) -> float:
        """The time limit as Slurm reads it: in whole minutes, with 0 for none."""
        days, _, clock = self.time.rpartition("-")
        numbers = [int(number) for number in clock.split(":")]
        units = (3600, 60, 1) if days or len(numbers) == 3 else (60, 1)
        total = int(days or 0) * 86400 + sum(n * unit for n, unit in zip(numbers, units, strict=False))
        return 60 * math.ceil(total / 60) or math.inf

    @property
    def seconds_to_save(self) -> int:
        """How long before the time limit the run is told to stop."""
        return self.save_seconds or int(min(SECONDS_TO_SAVE, self.seconds / 4))


def slurm_script(
    allocation: Allocation, config: Path, script: Path, words: Sequence[str], output: str | Path | None = None
) -> str:
    """Runs `script` with this Python, from this folder, both of which the nodes must share.

    A job is requeued at its time limit only if it has added a save to `output`, so never in an endless loop.
    """
    cores = allocation.processes_per_node * allocation.cores_per_process
    settings = {
        "job-name": re.sub(r"[^\w.-]", "_", allocation.name) or "timeloom",
        "nodes": allocation.nodes,
        "ntasks-per-node": 1,
        "gpus-per-node": allocation.processes_per_node if allocation.gpus else None,
        "cpus-per-task": cores,
        "mem": allocation.memory,
        "time": allocation.time,
        "partition": allocation.partition,
        "account": allocation.account,
        "signal": f"B:USR1@{allocation.seconds_to_save}",
        "open-mode": "append",
    }
    directives = [f"#SBATCH --{name}={value}" for name, value in settings.items() if value]
    return _SCRIPT.format(
        directives="\n".join([*directives, "#SBATCH --requeue"]),
        grace=allocation.seconds_to_save,
        saves=shlex.quote(str(Path(output or "").absolute() / "saves")),
        go_on=_REQUEUE if allocation.requeue else _ASK_TO_SUBMIT,
        folder=shlex.quote(str(Path.cwd())),
        threads=1 if allocation.gpus else allocation.cores_per_process,
        cores=cores,
        python=shlex.quote(sys.executable),
        config=shlex.quote(str(config)),
        nodes=allocation.nodes,
        processes=allocation.processes,
        command=shlex.join([str(script), *words]),
    )


def memory_to_ask(allocation: Allocation, recipe: "PretrainRecipe", zero_stage: int, offload: bool) -> str:
    """The host memory that a node needs by the dry run's sums, with a quarter to spare."""
    from pretrain.corpus.config import SourceConfig
    from pretrain.plan import plan_run

    data = recipe.data
    # The model's size does not depend on the data, which need not be in place yet.
    plan = plan_run(
        replace(recipe, data=replace(data, sources=[SourceConfig("synthetic")])), allocation.processes
    )
    # With GPUs, a process's part of a save passes through the host, and offloading keeps a second copy there.
    model = plan.state_bytes[zero_stage] * (1 + offload) if allocation.gpus else plan.memory(zero_stage)
    stored = sum(source.kind != "synthetic" for source in data.sources)
    buffers = math.ceil(data.lanes / allocation.processes) * stored * data.buffer_megabytes * 2**20
    process = _LIBRARY_BYTES[allocation.gpus] + buffers + model
    return f"{math.ceil(1.25 * allocation.processes_per_node * process / 2**30) + 1}G"  # And the launcher.
