"""Run by test_device.py: each stage on a simulated GPU. Writes what each gave, or how it failed.

python -m tests.training.device_cases NEW_FOLDER [WORDS OF THE CASES TO RUN]
"""

import json
import sys
import traceback
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch

from benchmarks.host_reads import NARROW, count_a_step
from benchmarks.simulated_device import NAME, simulated_device
from tests.support.adapting import HORIZON, adapt_small, shop, waves
from tests.support.fusion import cycles, quick_fuse
from tests.support.training import SHORT_RUN, SMALL_MODEL, SMALL_OF_EACH_KIND, small_recipe
from timeloom import Forecaster, auto, pretrain, read_series
from timeloom.forecasters.folders import BUNDLED_FOLDERS
from timeloom.training.architectures import resolve_model

STORED = Path(__file__).parents[1] / "release" / "formats" / "v1" / "checkpoints"
PAST = waves(60).to_numpy().T[None]
TWO_STEPS = {"training.steps": 2, "data.batch_size": 2, "data.validation_windows": 4}
STEP_HEAD = {"head": "steps", "private_experts": 0, "step_size": 8, "attended_length": 32}
MODELS = SMALL_OF_EACH_KIND | {"time-tracker": SMALL_MODEL | STEP_HEAD}  # `resuming` has the other head.
ADAPTING = ("lora", "dualweaver", "graph")  # `auto` finetunes in full.


def forecast_of(folder):
    return Forecaster.from_pretrained(folder).predict(PAST, HORIZON).tolist()


def forecast(root):
    """With gaps and covariates, and past what the head reaches."""
    frame, forecaster = shop(120), Forecaster.from_pretrained()
    past, future = (
        frame[:-HORIZON].mask(frame == frame.sales[50]),
        frame[-HORIZON:][["day", "price", "weather"]],
    )
    columns = {"id_column": None, "timestamp_column": "day", "target": "sales"}
    near = forecaster.predict_df(past, future, prediction_length=HORIZON, **columns).predictions
    return [*near, *Forecaster.from_pretrained(STORED / "time-tracker").predict(PAST, 30).ravel()]


def pretraining(name):
    def case(root):
        model = pretrain(small_recipe(steps=2) | {"model": MODELS[name]}, None).model
        return Forecaster(model).predict(PAST, HORIZON).tolist()

    return case


def resuming(root):
    """With all the state that a run can have."""
    recipe = small_recipe(optimizer="muon", average_decay=0.9, keep_best=True, accumulation=2)
    for steps in (1, 2):
        pretrain(recipe, root / "run", {"training.steps": steps})
    return forecast_of(root / "run")


def adapting(method):
    def case(root):
        changes = TWO_STEPS | {"min_gain": 0, "dualweaver.dropout": 0}
        result = adapt_small(waves(200), method, changes, output=root / "run")
        return [result.trials[-1].validation_loss, *np.ravel(forecast_of(root / "run"))]

    return case


def regression(root):
    shop(240).to_csv(root / "shop.csv", index=False)
    result = adapt_small(read_series(root / "shop.csv", target="sales"), "regression", output=root / "run")
    return [stage.figures.mse for stage in result.stages]


def fusing(root):
    members = {
        "tracker": str(STORED / "time-tracker"),
        "mosaic": str(STORED / "time-mosaic"),
        "naive": "naive",
    }
    quick_fuse(cycles(3, 200), members, {"data.stride": 8, "training.steps": 3}, output=root / "run")
    return forecast_of(root / "run")


def automatic(root):
    """With a very small model as the bundled one. A column repeats another, so that a graph is worth it."""
    noise = np.random.default_rng(0).normal(size=1404)
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=1400), "a": noise[4:], "b": noise[:-4]})
    changes = {
        "timeloom.training.loop._with_launcher_precision": lambda config: replace(config, steps=2),
        "fuse.auto.candidates.LEAST_POINTS_FROM_SCRATCH": 2000,
        "fuse.auto.plan.MOST_WINDOWS": 16,
    }
    with ExitStack() as patches:
        patches.enter_context(mock.patch.dict(BUNDLED_FOLDERS, bundled=STORED / "time-tracker"))
        for name, value in changes.items():
            patches.enter_context(mock.patch(name, value))
        auto(frame, 4, root / "run", time_limit=3600)
    return json.loads((root / "run" / "metrics.json").read_text())


CASES = {
    "forecast": forecast,
    **{f"pretrain {name}": pretraining(name) for name in MODELS},
    "resume": resuming,
    **{f"adapt {method}": adapting(method) for method in ADAPTING},
    "adapt regression": regression,
    "fuse": fusing,
}


def refusals():
    here, there = torch.ones(3), torch.ones(3, device=NAME)
    slips = {
        "mixing": lambda: here + there,
        "numpy": lambda: np.asarray(there),
        "index": lambda: here[there > 0],
    }
    return {name: outcome(slip).get("error") for name, slip in slips.items()}


def host_reads(device):
    """Of a step with the large model's experts, and of one line that has three."""
    model = resolve_model("time-tracker-large") | NARROW | {"num_hidden_layers": 3, "context_length": 256}
    step = count_a_step(device, model, replace(SHORT_RUN, steps=3, optimizer="muon", accumulation=2))[1]
    before, values = device.reads.total(), torch.ones(3, device=NAME)
    values[values > 0].tolist(), float(values[0])
    return {"step": step, "known": device.reads.total() - before}


def outcome(action, *arguments):
    try:
        return {"result": action(*arguments)}
    except Exception:
        return {"error": traceback.format_exc()}


def main(root, chosen):
    with simulated_device() as device:
        cases = CASES | {
            "auto": automatic,
            "refusals": lambda _: refusals(),
            "reads": lambda _: host_reads(device),
        }
        for name, case in cases.items():
            if not chosen or any(word in name for word in chosen):
                (root / name).mkdir(parents=True)
                before = device.operations
                found = outcome(case, root / name) | {"operations": device.operations - before}
                (root / f"{name}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
