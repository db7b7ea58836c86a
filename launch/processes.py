"""Start a script on several processes of this machine, through accelerate's launcher."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from timeloom.errors import TimeloomError
from timeloom.recipes import find_recipe


def add_layout_flags(parser: argparse.ArgumentParser, default_stage: int) -> None:
    parser.add_argument(
        "--zero-stage",
        type=int,
        choices=range(4),
        default=default_stage,
        help=f"DeepSpeed ZeRO stage; 0 is PyTorch alone, or DDP (default {default_stage})",
    )
    parser.add_argument("--offload", action="store_true", help="keep ZeRO's shards in the host's memory")


def launch_config(zero_stage: int, offload: bool) -> Path:
    """The accelerate config in configs/launch for a layout."""
    if offload and zero_stage < 2:
        raise TimeloomError("--offload needs --zero-stage 2 or 3.")
    return find_recipe(f"zero{zero_stage}{'-offload' * offload}" if zero_stage else "ddp", "launch")


def why_deepspeed_cannot_run() -> str | None:
    if sys.platform != "linux":
        return "it needs Linux"
    if find_spec("deepspeed") is None:
        return "it is not installed (pip install deepspeed)"
    if not count_gpus():
        os.environ.setdefault("DS_ACCELERATOR", "cpu")  # Else it tells stdout that it found no GPU.
    try:
        import_module("deepspeed")
    except Exception as error:  # It probes compilers and drivers as it loads, and fails in many ways.
        return f"importing it failed ({type(error).__name__}: {error})"
    return None


def count_gpus() -> int:
    import torch

    device = torch.accelerator.current_accelerator(check_available=True)
    return 0 if device is None or device.type == "mps" else torch.accelerator.device_count()


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_processes(script: Path, words: Sequence[str], config: Path, processes: int) -> None:
    """Run `script` with `words` as its arguments, and wait for it. Signals are passed on."""
    from accelerate.commands.launch import launch_command, launch_command_parser
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

    if 0 < count_gpus() < processes:
        raise TimeloomError(f"{processes} processes need a GPU each, and there are {count_gpus()}.")
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, count_cores() // processes)))
    os.environ.setdefault("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", "600")  # The time to save in after SIGTERM.
    # The processes explain their own failures, and the launcher's report would bury that.
    logging.getLogger("torch.distributed.elastic").setLevel(logging.CRITICAL)
    options = [f"--config_file={config}", f"--num_processes={processes}", "--main_process_port=0"]
    try:
        launch_command(launch_command_parser().parse_args([*options, str(script), *words]))
    except ChildFailedError as error:
        rank, failure = error.get_first_failure()
        if failure.exitcode > 0:
            raise SystemExit(failure.exitcode) from None
        hint = " It may have run out of memory: see --dry-run." if -failure.exitcode == signal.SIGKILL else ""
        raise TimeloomError(f"process {rank} was ended by {failure.signal_name()}.{hint}") from None
