"""Run by test_layouts.py on two ranks: every layout in turn, since starting processes is the slow part."""

import gc
import os
import shutil
import signal
import sys
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest import mock

import torch
from accelerate.state import AcceleratorState

from pretrain import pretrain
from tests.support.own_models import own_recipe, working_in
from tests.support.training import (
    SMALL_MODEL,
    SMALL_OF_EACH_KIND,
    Waves,
    group_recipe,
    small_recipe,
    train_small,
    waves,
)
from timeloom.errors import TimeloomError
from timeloom.training import layouts, muon
from timeloom.training.architectures import build_model
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import train
from timeloom.training.ranks import Ranks

FIRST_FORMAT = Path(__file__).parents[1] / "release" / "formats" / "v1"
LAYOUTS = ("ddp", "zero1", "zero2", "zero3", "zero2-offload", "zero3-offload")
# Clipping is low enough to act on every step.
SETTINGS = {
    "adamw": {"clip_norm": 0.05, "accumulation": 2, "validate_every": 2},
    "muon": {"optimizer": "muon", "average_decay": 0.9, "activation_checkpointing": True, "clip_norm": None}
    | {"validate_every": 2, "keep_best": True},
}


def choose_layout(layout):
    """Set what `accelerate launch` would."""
    AcceleratorState._reset_state()
    offload = "cpu" if layout.endswith("offload") else "none"
    os.environ["ACCELERATE_USE_DEEPSPEED"] = str(layout != "ddp").lower()
    os.environ["ACCELERATE_DEEPSPEED_ZERO_STAGE"] = layout[4:5]
    os.environ["ACCELERATE_DEEPSPEED_OFFLOAD_OPTIMIZER_DEVICE"] = offload
    os.environ["ACCELERATE_DEEPSPEED_OFFLOAD_PARAM_DEVICE"] = offload if "3" in layout else "none"


def train_head_only():
    """Frozen layers, and a validation that calls `forecast` and whose best weights are restored."""
    model = build_model(SMALL_MODEL)
    model.layers.requires_grad_(False)
    batch = waves(1000)

    def error(model):
        return (model.forecast(batch["past_values"], 32).point - batch["future_values"]).abs().mean()

    config = TrainingConfig(steps=4, validate_every=1, keep_best=True)
    return train(model, Waves, config, validation=error).model.state_dict()


def build_sharded(spec, ranks):
    """The weights, and how many parameters were whole when the last of them had been set."""
    whole = []

    def build():
        model = build_model(spec)
        whole.extend(
            p for p in model.parameters() if not hasattr(p, "ds_id") or p.ds_status.name == "AVAILABLE"
        )
        return model

    layout = layouts.ZeroSharded(TrainingConfig())
    tensors = layout.build(build).state_dict(keep_vars=True)
    return {name: layout.slice_of(tensor).gather(ranks) for name, tensor in tensors.items()}, len(whole)


def run_under_stage_three(root, ranks):
    choose_layout("zero3")
    with mock.patch.object(layouts, "LIVE_PARAMETERS", 1):
        built = {name: build_sharded(spec, ranks) for name, spec in SMALL_OF_EACH_KIND.items()}
        grown = pretrain(grown_recipe(root), root / "zero3-grown").model
    torch.save(built, root / f"built-rank{ranks.rank}.pt")
    pretrain(FIRST_FORMAT / "run.yaml", root / "first-format")
    torch.save(grown.state_dict(), root / f"grown-rank{ranks.rank}.pt")


def grown_recipe(root):
    """Its experts have widths that the grouped products take."""
    return small_recipe(optimizer="muon") | {
        "model": {"checkpoint": str(root / "dense"), "private_experts": 3}
    }


def scored_recipe(root):
    recipe = own_recipe("MyTracker", keep_best="zero_shot/sql", average_decay=0.5)
    return recipe | {"evaluation": {"suite": str(root / "suite"), "every": 1}}


def main(root):
    ranks = Ranks()
    import_module("deepspeed")
    # So that a small model is cut up as a large one is.
    muon.ELEMENTS_IN_A_TURN = 500
    gc.freeze()  # DeepSpeed collects garbage as it starts, which would go through every loaded library.

    def terminate_second_rank(step):
        if step == 3 and ranks.rank == 1:
            signal.raise_signal(signal.SIGTERM)

    def fail_second_rank(step):
        if step == 4 and ranks.rank == 1:
            raise TimeloomError("the Hub is away")

    def record_error(name, action):
        try:
            action()
        except TimeloomError as error:
            (root / f"{name}-rank{ranks.rank}.txt").write_text(str(error))

    for layout in LAYOUTS:
        choose_layout(layout)
        for name, settings in SETTINGS.items():
            train_small(root / f"{layout}-{name}", **settings)
        if layout.endswith("offload"):
            continue
        with suppress(SystemExit):
            train_small(root / f"{layout}-stopped", terminate_second_rank, **SETTINGS["muon"])
        ranks.on_main(partial(shutil.copytree, root / f"{layout}-stopped", root / f"{layout}-resumed"))
        train_small(root / f"{layout}-resumed", **SETTINGS["muon"])
        train_small(root / f"{layout}-from-one", **SETTINGS["muon"])
        pretrain(group_recipe(), root / f"{layout}-groups")
        with working_in(root / f"work-rank{ranks.rank}"):
            pretrain(scored_recipe(root), root / f"{layout}-own")
        with mock.patch("timeloom.training.loop.has_bfloat16", return_value=True):
            train_small(root / f"{layout}-bf16", precision="bf16", steps=1)
        torch.save(train_head_only(), root / f"{layout}-frozen-rank{ranks.rank}.pt")
        record_error(f"{layout}-diverged", lambda: train_small(learning_rate=1e30))
    choose_layout("zero2")
    record_error("starved", lambda: train_small(root / "starved", fail_second_rank, **SETTINGS["muon"]))
    run_under_stage_three(root, ranks)
    record_error("occupied", lambda: train_small(root))
    ranks.leave()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
