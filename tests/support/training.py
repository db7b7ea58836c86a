"""A very small Time Tracker, a stream of waves, and a way to start real processes."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import torch
from safetensors.torch import load_file

from timeloom.training.architectures import build_model
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import train

REPOSITORY = Path(__file__).parents[2]

# Odd sizes, which ZeRO must pad, and so many experts that some get no token.
SMALL_MODEL = {
    "architecture": "time-tracker",
    "context_length": 48,
    "patch_length": 16,
    "output_patches": 2,
    "hidden_size": 12,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "head_size": 7,
    "expert_size": 5,
    "private_experts": 9,
    "seasonal_periods": [12],
}
SMALL_OF_EACH_KIND = {
    name: {"architecture": name, "context_length": 48, "prediction_length": 32, "hidden_size": 8}
    for name in ("gateformer", "time-mosaic", "patchtst", "patchtsmixer")
} | {"time-tracker": SMALL_MODEL}
SHORT_RUN = TrainingConfig(steps=6, learning_rate=3e-3, weight_decay=0.1, log_every=1, trackers=())


def waves(step):
    generator = torch.Generator().manual_seed(step)
    values = torch.sin(torch.arange(80) * torch.rand(6, 1, 1, generator=generator))
    values = values + 0.1 * torch.randn(values.shape, generator=generator)
    return {"past_values": values[..., :48], "future_values": values[..., 48:]}


class Waves:
    """The same global batches for any number of ranks. `before_step(step)` lets a test interfere."""

    def __init__(self, rank, world_size, before_step=lambda step: None):
        self.rank, self.world_size, self.before_step, self.step = rank, world_size, before_step, 0

    def __next__(self):
        self.step += 1
        self.before_step(self.step)
        return {name: values.chunk(self.world_size)[self.rank] for name, values in waves(self.step).items()}

    def state_dict(self):
        return {"step": self.step}

    def load_state_dict(self, state):
        self.step = state["step"]


def train_small(output=None, before_step=lambda step: None, accept_changes=False, **settings):
    return train(
        lambda: build_model(SMALL_MODEL),
        lambda rank, world_size: Waves(rank, world_size, before_step),
        replace(SHORT_RUN, **settings),
        output=output,
        # The last batch leaves a second rank with no row.
        validation=[waves(1000), waves(1001), {name: values[:1] for name, values in waves(1001).items()}],
        recipe={"model": SMALL_MODEL},
        accept_changes=accept_changes,
    )


def weights_in(folder):
    return load_file(Path(folder) / "model.safetensors")


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def start(*arguments, **options):
    """Start this Python with `arguments`, in the repository."""
    environment = os.environ | {"PYTHONPATH": str(REPOSITORY)}
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **{"cwd": REPOSITORY, "env": environment, **pipes, **options})


def finish(process, expected_code=0):
    """Wait for a process and return its output. The time limit only turns a hang into a failure."""
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == expected_code, errors[-6000:]
    return output, errors


def run_until_killed(action, is_last_event):
    """Run `action` in a forked child, and SIGKILL it at the first change to a file that `is_last_event`.

    Returns whether it was killed, rather than finished.
    """

    def watch(event, arguments):
        is_write = event == "open" and isinstance(arguments[1], str) and "w" in arguments[1]
        if (is_write or event in ("os.rename", "os.remove", "os.mkdir")) and is_last_event(event, arguments):
            os.kill(os.getpid(), signal.SIGKILL)

    child = multiprocessing.get_context("fork").Process(target=lambda: (sys.addaudithook(watch), action()))
    child.start()
    child.join()
    assert child.exitcode in (0, -signal.SIGKILL)
    return child.exitcode != 0


def small_recipe(**training):
    windows = [{"context": 48, "horizon": 32, "batch_size": 4}]
    return {
        "model": SMALL_MODEL,
        "data": {"windows": windows, "sources": [{"kind": "synthetic"}], "validation_batches": 1},
        "training": {"steps": 4, "log_every": 1, "trackers": []} | training,
    }


def group_recipe(**training):
    """Lone series and groups take turns, so some steps leave the weights that mix unused."""
    head = {"head": "steps", "head_edition": 2, "group_layers": 1, "step_size": 7, "private_experts": 0}
    recipe = small_recipe(**training) | {"model": SMALL_MODEL | head}
    [lone] = recipe["data"]["windows"]
    recipe["data"]["windows"] = [lone | {"variates": 2, "covariates": 3}, lone, lone | {"variates": 3}]
    recipe["data"]["sources"] = [{"kind": "synthetic", "edition": 3}]
    return recipe


def logged(folder, name):
    records = map(json.loads, (Path(folder) / "log.jsonl").read_text().splitlines())
    return [record[name] for record in records if name in record]
