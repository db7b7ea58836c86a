"""Run the script of `timeloom slurm` under a real Slurm: the time limit, preemption, requeue and resume.

Needs root, iproute2, and Debian's slurm-wlm and munge. The cluster has one node and lives in a temporary
folder. It runs in a network namespace of its own, which has loopback and nothing else.
"""

import argparse
import ctypes
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from safetensors.numpy import load_file

from benchmarks.measuring import markdown_row, markdown_table

CLONE_NEWNET = 0x40000000
SLURM_CONF = """\
ClusterName=timeloom
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=30
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName={host} NodeAddr=127.0.0.1 CPUs={cores} RealMemory=16000
PartitionName=usual Nodes={host} Default=YES PriorityTier=1
PartitionName=urgent Nodes={host} PriorityTier=2
"""
# The run spends its time asleep and not computing, so that it outlasts a job on a machine of any speed.
SLOW_STEPS = """\
import os, time
if "LOCAL_RANK" in os.environ:
    from torch.optim.optimizer import register_optimizer_step_post_hook
    register_optimizer_step_post_hook(lambda *_: os.path.exists({slow!r}) and time.sleep(2))
"""
RECIPE = {
    "format_version": 3,
    "model": {"base": "time-tracker-tiny", "hidden_size": 32, "num_hidden_layers": 1},
    "data": {
        "windows": [{"context": 64, "horizon": 32, "batch_size": 4}],
        "sources": [{"kind": "synthetic"}],
    },
    "training": {"steps": 200, "save_every": 1000, "log_every": 1},
}


def run(*words: object) -> str:
    return subprocess.run(list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def wait_for(what: str, condition: Callable[[], object], seconds: float = 900) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:.0f} s for {what}")
        time.sleep(1)


@contextmanager
def daemon(folder: Path, *words: str) -> Iterator[None]:
    with (
        (folder / f"{words[0]}.log").open("w") as log,
        subprocess.Popen(words, stdout=log, stderr=log) as process,
    ):
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def cluster(folder: Path, cores: int) -> Iterator[None]:
    run("ip", "link", "set", "lo", "up")
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # With 127.0.0.1 alone, glibc resolves no name.
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(SLURM_CONF.format(host=host, folder=folder, cores=cores))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    for name in ("state", "spool"):
        (folder / name).mkdir()
    folder.chmod(0o755)  # munged refuses a socket that not everyone can reach.
    run("mungekey", "--create", f"--keyfile={folder}/munge.key")
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    with ExitStack() as stack:
        munge = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
        stack.enter_context(daemon(folder, "munged", "--foreground", *munge))
        wait_for("munged", (folder / "munge.socket").exists, 30)
        stack.enter_context(daemon(folder, "slurmctld", "-D"))
        stack.enter_context(daemon(folder, "slurmd", "-D"))
        wait_for("the node", lambda: "idle" in run("sinfo", "--noheader", "--format=%t"), 60)
        stack.callback(wait_for, "the jobs to end", lambda: not run("squeue", "--noheader"), 90)
        stack.callback(run, "scancel", "--me")
        yield


class Job:
    def __init__(self, script: Path) -> None:
        self.log = script.with_suffix(".log")
        self.log.touch()
        self.id = run("sbatch", "--parsable", f"--output={self.log}", script)

    def __getitem__(self, field: str) -> str:
        return dict(re.findall(r"(\w+)=(\S+)", run("scontrol", "show", "job", self.id)))[field]

    def steps(self, pattern: str) -> list[int]:
        """The number in each line of the log that `pattern` finds."""
        return [int(step) for step in re.findall(pattern, self.log.read_text())]

    def wait_for(self, what: str, condition: Callable[[], object]) -> None:
        def is_met() -> bool:
            state = self["JobState"]
            if not (met := bool(condition())) and state in ("FAILED", "TIMEOUT", "CANCELLED", "COMPLETED"):
                raise RuntimeError(f"the job ended as {state} before {what}:\n{self.log.read_text()[-3000:]}")
            return met

        wait_for(what, is_met)


SAVED, RESUMED, TRAINED = r"saved at step (\d+)", r"Resuming from \S*step-(\d+)", r"(?m)^step +(\d+)"


def survive(job: Job, cores: int, slow: Path) -> Iterator[tuple[str, str]]:
    """Take the job through its time limit and a preemption, to its end."""
    job.wait_for("the first step", lambda: job.steps(TRAINED))
    yield "submitted", f"running with {job['MinMemoryNode']} and a limit of {job['TimeLimit']}"

    job.wait_for(
        "the requeue at the time limit", lambda: job["Restarts"] == "1" and job["JobState"] == "PENDING"
    )
    [first] = job.steps(SAVED)
    yield "the time limit's signal", f"saved at step {first}, and requeued itself"
    job.wait_for("a step of the second job", lambda: max(job.steps(TRAINED)) > first)
    yield "the second job", f"resumed from step {job.steps(RESUMED)[0]}"

    run(
        "sbatch",
        "--partition=urgent",
        f"--cpus-per-task={cores}",
        "--mem=1M",
        "--output=/dev/null",
        "--wrap=true",
    )
    job.wait_for("the requeue on preemption", lambda: job["Restarts"] == "2" and job["JobState"] == "PENDING")
    _, second = job.steps(SAVED)
    yield "preempted by another job", f"saved at step {second}, and requeued by Slurm"
    slow.unlink()
    job.wait_for("the end", lambda: job["JobState"] == "COMPLETED")
    if job.steps(RESUMED)[:2] != [first, second]:
        raise RuntimeError(f"saved at {first} and {second}, but resumed from {job.steps(RESUMED)}")
    yield "the third job", f"resumed from step {second}, and completed"


def check(folder: Path, minutes: int, processes: int, zero_stage: int) -> None:
    (folder / "recipe.yaml").write_text(json.dumps(RECIPE))
    (slow := folder / "slow").touch()
    (folder / "sitecustomize.py").write_text(SLOW_STEPS.format(slow=str(slow)))
    os.environ["PYTHONPATH"] = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    os.environ["OMP_NUM_THREADS"] = "1"
    timeloom = [sys.executable, "-m", "timeloom"]
    flags = [f"--config={folder}/recipe.yaml", f"--zero-stage={zero_stage}"]
    allocation = ["--cpu", f"--processes-per-node={processes}", "--cores-per-process=1", f"--time={minutes}"]
    with cluster(folder, processes):
        script = run(*timeloom, "slurm", *flags, f"--output={folder}/queued", *allocation)
        (folder / "job.sbatch").write_text(f"{script}\n")
        print(markdown_table([run("sinfo", "--version"), "the run"], []))
        for row in survive(Job(folder / "job.sbatch"), processes, slow):
            print(markdown_row(row), flush=True)

    run(*timeloom, "pretrain", *flags, f"--output={folder}/straight", f"--processes={processes}")
    queued, straight = (load_file(folder / name / "model.safetensors") for name in ("queued", "straight"))
    gap = max(abs(queued[key] - straight[key]).max() for key in straight)
    print(f"\nThe weights differ from those of a run that was never stopped by at most {gap:g}.")
    if gap:
        raise SystemExit(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--minutes", type=int, default=3, help="a job's time limit; raise it on a busy machine"
    )
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--zero-stage", type=int, default=2, choices=range(4))
    parser.add_argument("--keep", type=Path, help="a new folder to leave the logs in")
    arguments = parser.parse_args()
    if missing := [name for name in ("ip", "munged", "slurmctld", "slurmd") if not shutil.which(name)]:
        raise SystemExit(f"{missing[0]} is missing. As root: apt-get install iproute2 munge slurm-wlm")
    if ctypes.CDLL(None).unshare(CLONE_NEWNET):
        raise SystemExit("A network namespace could not be made. Run this as root.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(arguments.keep or temporary).absolute()
        folder.mkdir(exist_ok=True)
        check(folder, arguments.minutes, arguments.processes, arguments.zero_stage)


if __name__ == "__main__":
    main()
