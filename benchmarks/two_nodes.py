"""Two nodes, as two network namespaces joined by veth, against two local ranks. Needs root and iproute2.

The nodes run the script of `timeloom slurm`, with stand-ins for srun and scontrol.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from safetensors.numpy import load_file

from benchmarks.measuring import markdown_row, markdown_table

NODES = [f"timeloom-{os.getpid()}-{node}" for node in range(2)]
ADDRESSES = ["192.0.2.1", "192.0.2.2"]  # Reserved for examples, and they exist only inside the namespaces.

SRUN = f"""#!/usr/bin/env bash
while [[ $1 == --* ]]; do shift; done
export GLOO_SOCKET_IFNAME=wire
SLURM_NODEID=0 ip netns exec {NODES[0]} "$@" & first=$!
SLURM_NODEID=1 ip netns exec {NODES[1]} "$@" & second=$!
wait -n || {{ kill $first $second; exit 1; }}
wait -n
"""
SCONTROL = f"#!/usr/bin/env bash\nprintf '%s\\n' {' '.join(ADDRESSES)}\n"


def ip(command: str) -> str:
    return subprocess.run(["ip", *command.split()], check=True, stdout=subprocess.PIPE, text=True).stdout


@contextmanager
def joined_namespaces() -> Iterator[None]:
    with ExitStack() as cleanup:
        for node in NODES:
            ip(f"netns add {node}")
            cleanup.callback(ip, f"netns delete {node}")
        ip(f"link add name wire netns {NODES[0]} type veth peer name wire netns {NODES[1]}")
        for node, address in zip(NODES, ADDRESSES, strict=True):
            ip(f"-n {node} address add {address}/30 dev wire")
            ip(f"-n {node} link set wire up")
            ip(f"-n {node} link set lo up")
        yield


def timeloom(*words: str) -> str:
    command = [sys.executable, "-m", "timeloom", *words]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.run(command, check=True, env=one_thread, stdout=subprocess.PIPE, text=True).stdout


def train_on_two_nodes(flags: list[str], folder: Path) -> int:
    """Returns the bytes that the first node sent."""
    for name, text in {"srun": SRUN, "scontrol": SCONTROL}.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    allocation = ["--cpu", "--nodes=2", "--processes-per-node=1", "--cores-per-process=1"]
    script = timeloom("slurm", *flags, f"--output={folder / 'nodes'}", *allocation)
    slurm = {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "1", "SLURM_JOB_NODELIST": "both"}
    with joined_namespaces():
        subprocess.run(["bash", "-c", script], check=True, env=os.environ | slurm, stdout=sys.stderr)
        return json.loads(ip(f"-n {NODES[0]} -json -stats link show wire"))[0]["stats64"]["tx"]["bytes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--config", default="tiny", help="a pretraining recipe")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--zero-stage", type=int, default=2, choices=range(4))
    arguments = parser.parse_args()
    flags = [
        f"--config={arguments.config}",
        f"--steps={arguments.steps}",
        f"--zero-stage={arguments.zero_stage}",
    ]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sent = train_on_two_nodes(flags, folder)
        timeloom("pretrain", *flags, f"--output={folder / 'local'}", "--processes=2")
        print(markdown_table(["run", "last training loss", "validation loss"], []))
        for run, title in {"local": "two local ranks", "nodes": "two nodes"}.items():
            metrics = json.loads((folder / run / "metrics.json").read_text())
            print(markdown_row([title, f"{metrics['loss']:.8f}", f"{metrics['validation_loss']:.8f}"]))
        local, nodes = (load_file(folder / run / "model.safetensors") for run in ("local", "nodes"))
        gap = max(abs(local[key] - nodes[key]).max() for key in local)
        whole = sum(weights.nbytes for weights in local.values())
    print(f"\nThe weights differ by at most {gap:g}. The first node sent {sent / 1e6:.1f} MB,", end=" ")
    print(f"or {sent / arguments.steps / whole:.2f} times the weights a step.")


if __name__ == "__main__":
    main()
