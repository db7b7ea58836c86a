"""Write the Slurm batch script for a pretraining run."""

import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from timeloom.errors import TimeloomError

SECONDS_TO_SAVE = 300

_SCRIPT = """\
#!/usr/bin/env bash
{directives}

# Slurm sends SIGTERM on preemption, and {grace} s before the time is up. The run then saves and exits.
# Submit this script again, or let Slurm requeue it, and it resumes.
set -euo pipefail
cd {folder}

export MASTER_ADDR="$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)"
export MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000))
export OMP_NUM_THREADS={threads}
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT={grace}

# One launcher a node. The quotes leave it to each node to fill in its own number.
srun --cpus-per-task={cores} --kill-on-bad-exit=1 \\
    bash -c 'exec "$0" -m accelerate.commands.launch --machine_rank="$SLURM_NODEID" "$@"' {python} \\
    --config_file={config} \\
    --num_machines={nodes} --num_processes={processes} --same_network \\
    --main_process_ip="$MASTER_ADDR" --main_process_port="$MASTER_PORT" \\
    {command}
"""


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

    def __post_init__(self) -> None:
        for name in ("nodes", "processes_per_node", "cores_per_process"):
            if getattr(self, name) < 1:
                raise TimeloomError(f"--{name.replace('_', '-')} must be 1 or more.")
        if not re.fullmatch(r"(\d+-)?\d+(:\d\d){0,2}", self.time):
            raise TimeloomError(f'--time takes the form 12:00:00 or 2-00:00:00, not "{self.time}".')
        # A directive is a comment to the shell, so no quoting can protect it.
        for name in ("partition", "account"):
            if not re.fullmatch(r"[\w.,@+-]*", getattr(self, name) or ""):
                raise TimeloomError(f'--{name} must be a plain name, not "{getattr(self, name)}".')

    @property
    def processes(self) -> int:
        return self.nodes * self.processes_per_node


def slurm_script(allocation: Allocation, config: Path, script: Path, words: Sequence[str]) -> str:
    """Runs `script` with this Python, from this folder, both of which the nodes must share."""
    cores = allocation.processes_per_node * allocation.cores_per_process
    settings = {
        "job-name": re.sub(r"[^\w.-]", "_", allocation.name) or "timeloom",
        "nodes": allocation.nodes,
        "ntasks-per-node": 1,
        "gpus-per-node": allocation.processes_per_node if allocation.gpus else None,
        "cpus-per-task": cores,
        "time": allocation.time,
        "partition": allocation.partition,
        "account": allocation.account,
        "signal": f"TERM@{SECONDS_TO_SAVE}",
        "open-mode": "append",
    }
    directives = [f"#SBATCH --{name}={value}" for name, value in settings.items() if value]
    return _SCRIPT.format(
        directives="\n".join([*directives, "#SBATCH --requeue"]),
        grace=SECONDS_TO_SAVE,
        folder=shlex.quote(str(Path.cwd())),
        threads=1 if allocation.gpus else allocation.cores_per_process,
        cores=cores,
        python=shlex.quote(sys.executable),
        config=shlex.quote(str(config)),
        nodes=allocation.nodes,
        processes=allocation.processes,
        command=shlex.join([str(script), *words]),
    )
