"""Run by test_device.py and test_gpu.py: each stage on a device. Writes what each gave, or how it failed."""

import argparse
import json
import traceback
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch

from adapt.methods import METHODS
from adapt.scratch import train_from_scratch
from benchmarks.host_reads import NARROW, count_a_step
from benchmarks.simulated_device import NAME, Device, simulated_device
from tests.support.adapting import HORIZON, adapt_small, shop, waves
from tests.support.fusion import cycles, quick_fuse
from tests.support.training import SMALL_MODEL, SMALL_OF_EACH_KIND, group_recipe, small_recipe
from timeloom import Forecaster, auto, pretrain, read_series
from timeloom.forecasters.folders import BUNDLED_FOLDERS
from timeloom.training.architectures import build_model, resolve_model
from timeloom.training.optimizers import Optimizer

STORED = Path(__file__).parents[1] / "release" / "formats" / "v1" / "checkpoints"
PAST = waves(60).to_numpy().T[None]
TWO_STEPS = {"training.steps": 2, "data.batch_size": 2, "data.validation_windows": 4}
STEP_HEAD = {"head": "steps", "private_experts": 0, "step_size": 8, "attended_length": 32}
ALIGNED_EXPERTS = {"hidden_size": 16, "expert_size": 16, "private_experts": 9, "experts_per_token": 2}
OTHER_MODELS = {name: model for name, model in SMALL_OF_EACH_KIND.items() if name != "time-tracker"}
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


def pretraining(model):
    def case(root):
        trained = pretrain(small_recipe(steps=2) | {"model": model}, None).model
        return Forecaster(trained).predict(PAST, HORIZON).tolist()

    return case


def on_groups(root):
    """The bundled design: a step with covariates, one on lone series, and a forecast of a group."""
    return Forecaster(pretrain(group_recipe(steps=2), None).model).predict(PAST, HORIZON).tolist()


def from_scratch(root):
    """Gateformer's gates around a stored encoder."""
    changes = TWO_STEPS | {"training.progress": False, "frozen_encoder": str(STORED / "time-tracker")}
    result = train_from_scratch(waves(200), "gateformer", context=32, horizon=HORIZON, overrides=changes)
    return result.progress.validation_loss


def resuming(root):
    """With all the state that a run can have."""
    recipe = small_recipe(optimizer="muon", average_decay=0.9, keep_best=True, accumulation=2)
    for steps in (1, 2):
        pretrain(recipe, root / "run", {"training.steps": steps})
    return forecast_of(root / "run")


def adapting(method):
    def case(root):
        changes = TWO_STEPS | {"min_gain": 0, "dualweaver.dropout": 0}
        model = build_model(OTHER_MODELS["time-mosaic"]).eval() if method == "prompts" else None
        result = adapt_small(waves(200), method, changes, model, output=root / "run")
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
    **{f"pretrain {name}": pretraining(model) for name, model in OTHER_MODELS.items()},
    "pretrain groups": on_groups,  # `resuming` has the patch head.
    "resume": resuming,
    **{f"adapt {method}": adapting(method) for method in ADAPTING},
    "adapt regression": regression,
    "fuse": fusing,
}
EVERY_CASE = {
    **{f"adapt {method}": adapting(method) for method in METHODS},
    "pretrain first step head": pretraining(SMALL_MODEL | STEP_HEAD),
    "pretrain aligned experts": pretraining(SMALL_MODEL | ALIGNED_EXPERTS),  # Only these reach the kernel.
    "train": from_scratch,
    **CASES,
}
UNTRAINED = ("forecast", "adapt regression")


def refusals():
    here, there = torch.ones(3), torch.ones(3, device=NAME)
    slips = {
        "mixing": lambda: here + there,
        "numpy": lambda: np.asarray(there),
        "index": lambda: here[there > 0],
    }
    return {name: outcome(slip).get("error") for name, slip in slips.items()}


def host_reads(device):
    """Of a step with covariates, dense and with three layers of experts, and of a line that has four."""
    large = resolve_model("time-tracker-large") | NARROW | {"num_hidden_layers": 3, "group_layers": 1}
    steps = [count_a_step(device, large | {"private_experts": count}, 2, 3)[1] for count in (0, 16)]
    before, values = device.reads.total(), torch.ones(3, device=NAME)
    values[values > 0].tolist(), float(values[0]), values.new_tensor([1.0])
    return {"dense": steps[0], "experts": steps[1], "known": device.reads.total() - before}


def outcome(action, *arguments):
    try:
        return {"result": action(*arguments)}
    except Exception:
        return {"error": traceback.format_exc()}


def read_outcome(root, name):
    found = json.loads((root / f"{name}.json").read_text())
    assert "error" not in found, found["error"]
    return found


@contextmanager
def noting_the_first_gradient():
    noted, step = {}, Optimizer.step

    def note_and_step(optimizer):
        if not noted:
            gradients = [each.grad.flatten() for group in optimizer.param_groups for each in group["params"]]
            noted.update(gradient=torch.cat(gradients).tolist(), device=gradients[0].device.type)
        step(optimizer)

    with mock.patch.object(Optimizer, "step", note_and_step):
        yield noted


@contextmanager
def with_the_cpus_random_numbers():
    """A GPU has a generator of its own. Gumbel noise is drawn on the CPU instead, and nothing drops out."""
    exponential = torch.Tensor.exponential_
    with (
        mock.patch("torch.rand_like", lambda like: torch.rand(like.shape).to(like)),
        mock.patch("torch.Tensor.exponential_", lambda own: own.copy_(exponential(torch.empty(own.shape)))),
        mock.patch("torch.nn.functional.dropout", lambda values, *_, **__: values),
    ):
        yield


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="a new folder")
    parser.add_argument("words", nargs="*", help="of the cases to run")
    parser.add_argument("--device", default=NAME, help="any but the simulated one must be the machine's best")
    parser.add_argument("--every", action="store_true", help="every model and method")
    given = parser.parse_args()
    with ExitStack() as stack:
        device = stack.enter_context(simulated_device()) if given.device == NAME else Device()
        checks = {"auto": automatic, "refusals": lambda _: refusals(), "reads": lambda _: host_reads(device)}
        if given.every:
            stack.enter_context(with_the_cpus_random_numbers())
        for name, case in (EVERY_CASE if given.every else CASES | checks).items():
            if not given.words or any(word in name for word in given.words):
                (given.root / name).mkdir(parents=True)
                before = device.operations
                with noting_the_first_gradient() if given.every else nullcontext({}) as noted:
                    found = outcome(case, given.root / name) | noted
                found["operations"] = device.operations - before
                (given.root / f"{name}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main()
