"""Show what is installed on this machine, and what will work."""

import argparse
import os
import platform
import shutil
from collections.abc import Iterator
from importlib import metadata

from launch.processes import count_cores, count_gpus, why_deepspeed_cannot_run
from timeloom.errors import TimeloomError

_PACKAGES = ("timeloom", "torch", "transformers", "accelerate", "deepspeed", "datasets", "pandas", "numpy")
_OPTIONAL = {
    "TensorBoard logs": "tensorboard",
    "LoRA": "peft",
    "Chronos models": "chronos-forecasting",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(arguments: argparse.Namespace) -> None:
    lines = ["Machine", *(f"  {name:<22}{value}" for name, value in _machine())]
    lines += ["", "Packages", *(f"  {name:<22}{_version(name) or 'not installed'}" for name in _PACKAGES)]
    lines += ["", "What will work"]
    lines += [f"  {name:<22}{f'no: {obstacle}' if obstacle else 'yes'}" for name, obstacle in _obstacles()]
    print("\n".join(lines))


def _machine() -> Iterator[tuple[str, str]]:
    import psutil
    import torch

    yield "system", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    yield "cores", str(count_cores())
    yield "memory", f"{psutil.virtual_memory().total / 1e9:.0f} GB"
    yield "free disk here", f"{shutil.disk_usage('.').free / 1e9:.0f} GB"
    kind = f" × {torch.cuda.get_device_name()}" if torch.cuda.is_available() else ""
    yield "GPUs", f"{count_gpus() or 'none'}{kind}"


def _obstacles() -> Iterator[tuple[str, str | None]]:
    """Each ability, with what stands in its way."""
    import torch
    from huggingface_hub import get_token

    yield "the bundled model", _why_bundled_model_fails()
    if not count_gpus():
        has_driver = shutil.which("nvidia-smi")
        yield "GPU training", "this PyTorch cannot use the NVIDIA driver" if has_driver else "there is no GPU"
    else:
        yield "GPU training", None
    yield "DDP", None if torch.distributed.is_available() else "this PyTorch has no torch.distributed"
    yield "ZeRO 1, 2 and 3", why_deepspeed_cannot_run()
    compilers = (os.environ.get("CXX", "g++"), "clang++", "cl")
    yield "training.compile", None if any(map(shutil.which, compilers)) else "it needs a C++ compiler"
    yield "Slurm jobs", None if shutil.which("sbatch") else "sbatch is not on PATH"
    yield "--push-to-hub", None if get_token() else "not logged in (hf auth login)"
    for ability, package in _OPTIONAL.items():
        yield ability, None if _version(package) else f"pip install {package}"


def _why_bundled_model_fails() -> str | None:
    import torch

    from timeloom.forecasters.loading import load_model

    try:
        with torch.no_grad():
            point = load_model().forecast(torch.arange(64.0).view(1, 1, -1), prediction_length=8).point
    except TimeloomError as error:
        return str(error)
    return None if point.isfinite().all() else "its forecast is not finite. Install timeloom again."


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
