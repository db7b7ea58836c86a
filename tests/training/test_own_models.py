"""A user's own class: trained by its import path, saved with its code, and loaded as itself or refused."""

import json
import os
import shutil
import sys
from pathlib import Path
from types import ModuleType

import pandas as pd
import pytest
import torch
from transformers import AutoModel

from adapt.graph import add_graph
from adapt.recipe import GraphSettings
from launch.cli import build_parser, main
from modeling import ForecastModel, TimeTrackerModel
from pretrain import pretrain
from tests.support.adapting import adapt_small, waves
from tests.support.fusion import QUICK
from tests.support.hub import LocalHub
from tests.support.own_models import EXAMPLE, FILES, MODELS, own_recipe, working_in
from tests.support.time_tracker import wavy
from tests.support.training import SMALL_MODEL, finish, small_recipe, start, weights_in
from timeloom import Forecaster, TimeloomError, fuse, train
from timeloom.forecasters.loading import load_model
from timeloom.training.architectures import build_model, resolve_model
from timeloom.training.checkpoint import write_checkpoint
from timeloom.training.hub import push_checkpoint

PAST = wavy(1, 1, 48).float()
BRIEFLY = {"training.steps": 2, "periods": 1}


def point(model):
    return model.forecast(PAST, 8).point.detach()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Each model's folder and forecast. The user's files are gone by the time that they are loaded."""
    root = tmp_path_factory.mktemp("own")
    with working_in(root / "work"):
        points = {name: point(pretrain(own_recipe(name), root / name).model) for name in MODELS}
    shutil.rmtree(root / "work")
    base = load_model(root / "Shifted", trust_remote_code=True)
    adapted = adapt_small(waves().iloc[:, :1], "lora", BRIEFLY, base, output=root / "AdaptedModel")
    return {
        name: (root / name, each) for name, each in (points | {"AdaptedModel": point(adapted.model)}).items()
    }


@pytest.mark.parametrize("name", [*MODELS, "AdaptedModel"])
def test_it_loads_as_itself_from_its_folder_alone_or_is_refused(runs, name, tmp_path):
    folder, expected = runs[name]
    model = load_model(folder, trust_remote_code=True)
    assert type(model).__name__ == name and isinstance(model, ForecastModel)
    assert torch.equal(point(model), expected)
    model.save_pretrained(tmp_path)
    assert torch.equal(point(load_model(tmp_path, trust_remote_code=True)), expected)
    with pytest.raises(TimeloomError, match="--trust-remote-code"):
        Forecaster.from_pretrained(folder)
    with pytest.raises(ValueError, match="trust_remote_code=True"):
        AutoModel.from_pretrained(folder, trust_remote_code=False)
    assert not (folder / "unrelated.py").exists() and not (folder / "__pycache__").exists()
    assert "--trust-remote-code" in (folder / "README.md").read_text()


WITHOUT_TIMELOOM = """
import json, sys
sys.modules.update(modeling=None, timeloom=None)
import torch, transformers
past, *folders = sys.argv[1:]
load = lambda folder: transformers.AutoModel.from_pretrained(folder, trust_remote_code=True)
load(folders[0]).save_pretrained("again")
models = map(load, ["again", *folders[1:]])
past = torch.tensor(json.loads(past))
print(json.dumps({type(model).__name__: model.forecast(past, 8).point.tolist() for model in models}))
"""


def test_transformers_alone_loads_each_as_itself(runs, tmp_path):
    folders, environment = [folder for folder, _ in runs.values()], {"HF_MODULES_CACHE": str(tmp_path / "m")}
    words = ["-c", WITHOUT_TIMELOOM, json.dumps(PAST.tolist()), *folders]
    points = json.loads(finish(start(*words, cwd=tmp_path, env=os.environ | environment))[0].splitlines()[-1])
    for name, (_, expected) in runs.items():
        torch.testing.assert_close(torch.tensor(points[name]), expected)


def test_the_example_is_short_and_changes_a_layer_and_the_loss(tmp_path):
    assert len(FILES["my_models.py"].splitlines()) < 80
    with working_in(tmp_path):
        model, past, future = build_model(EXAMPLE).eval(), PAST[..., :32], PAST[..., 32:]
        recipe = Path(__file__).parents[2] / "examples/my_tracker.yaml"
        smaller = {"training.steps": 1, "data.windows.0.batch_size": 2, "data.validation_batches": 0}
        assert pretrain(recipe, None, smaller).model.layers[0].shared.down.in_features == 64
    losses = [TimeTrackerModel.forward(model, sign * past, sign * future).loss for sign in (1, -1)]
    torch.testing.assert_close(model(past, future).loss, 0.75 * losses[0] + 0.25 * losses[1])


def test_the_stock_class_does_not_take_its_place(runs):
    with pytest.raises(ValueError, match=r"shifted\.Shifted"):
        TimeTrackerModel.from_pretrained(runs["Shifted"][0])


def test_a_subclass_that_an_earlier_release_saved_is_not_taken_for_the_stock_class(tmp_path):
    write_checkpoint(build_model(SMALL_MODEL), tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"architectures": ["Shifted"]}))
    with pytest.raises(TimeloomError, match=r'"Shifted" model.*--trust-remote-code'):
        load_model(tmp_path)


def test_commands_run_its_code_only_when_told_to(runs, tmp_path, capsys):
    folder, sign = shutil.copytree(runs["Shifted"][0], tmp_path / "model"), tmp_path / "ran"
    (folder / "offsets.py").write_text(f"OFFSET = 5000\nopen({str(sign)!r}, 'w').close()\n")
    waves().iloc[:, :1].to_csv(file := tmp_path / "waves.csv", index=False)
    words = [str(file), "--horizon=4", f"--model={folder}"]
    pretraining = ["--config=tiny", f"--set=model.checkpoint={folder}"]
    output = f"--output={tmp_path / 'run'}"
    refused = [["forecast", *words], ["evaluate", *words], ["adapt", *words, output]]
    for command in [*refused, ["fuse", *words, "--model=naive", output], ["pretrain", *pretraining, output]]:
        with pytest.raises(SystemExit):
            main(command)
        assert "--trust-remote-code" in capsys.readouterr().err
    assert not sign.exists()
    main(["forecast", *words, "--trust-remote-code", f"--output={tmp_path / 'forecast.csv'}"])
    assert sign.exists() and pd.read_csv(tmp_path / "forecast.csv")["predictions"].min() > 4000
    [commands] = build_parser()._subparsers._group_actions
    assert all("--trust-remote-code" in each.format_help() for each in commands.choices.values())


def test_a_run_saves_the_code_that_it_imported_and_resumes_only_with_the_same(tmp_path):
    recipe = own_recipe("Shifted", schedule="trapezoid", decay_fraction=0)
    with working_in(tmp_path):
        pretrain(recipe, "straight", {"training.steps": 3})
        Path("offsets.py").write_text("OFFSET = 7\n")
        pretrain(recipe, "run")
    assert (tmp_path / "run/offsets.py").read_text() == "OFFSET = 100\n"
    with working_in(tmp_path, {"offsets.py": "OFFSET = 100  # Only a comment is new.\n"}):
        pretrain(recipe, "run", {"training.steps": 3})
    torch.testing.assert_close(
        weights_in(tmp_path / "run"), weights_in(tmp_path / "straight"), rtol=0, atol=0
    )
    with working_in(tmp_path, {"offsets.py": "OFFSET = 7\n"}):
        with pytest.raises(TimeloomError, match=r"code has changed since .*offsets\.py"):
            pretrain(recipe, "run", {"training.steps": 4})
        pretrain(recipe, "run", {"training.steps": 3}, accept_changes=True)
    old, new = (load_model(tmp_path / name, trust_remote_code=True) for name in ("straight", "run"))
    torch.testing.assert_close(point(old) - point(new), torch.full((1, 1, 8), 93.0))


@pytest.mark.parametrize("name", ["MyTracker", "AdaptedModel"])
def test_pretraining_goes_on_from_its_checkpoint_with_its_class(runs, name, tmp_path):
    recipe = small_recipe(steps=1, learning_rate=1e-9) | {"model": {"checkpoint": str(runs[name][0])}}
    for steps in (1, 2):
        pretrain(recipe, tmp_path, {"training.steps": steps}, trust_remote_code=True)
    model, before = (load_model(each, trust_remote_code=True) for each in (tmp_path, runs[name][0]))
    before = getattr(before, "network", before)
    assert type(model) is type(before)
    torch.testing.assert_close(dict(model.named_parameters()), dict(before.named_parameters()))


def test_a_class_starts_from_the_stock_weights_that_fit_it(tmp_path):
    write_checkpoint(stock := build_model(SMALL_MODEL, seed=3), tmp_path / "stock")
    model = {"checkpoint": "stock", "architecture": "my_models.MyTracker", "gated_size": 7}
    with working_in(tmp_path):
        for steps in (1, 2):
            mine = pretrain(small_recipe(steps=steps, learning_rate=1e-9) | {"model": model}, "run").model
    assert mine.layers[0].shared.down.in_features == 7
    torch.testing.assert_close(mine.embedding.state_dict(), stock.embedding.state_dict())


@pytest.mark.parametrize("architecture", ["my_models.MyTracker", "lab.line.Line"])
def test_it_is_trained_on_a_file(architecture, tmp_path):
    brief = {"training.steps": 2, "training.trackers": [], "data.validation_windows": 8}
    with working_in(tmp_path):
        trained = train(waves(), architecture, context=48, horizon=8, output="run", overrides=brief).model
        expected = point(trained)
    loaded = load_model(tmp_path / "run", trust_remote_code=True)
    assert architecture.endswith(f".{type(loaded).__name__}") and torch.equal(point(loaded), expected)


def test_a_graph_is_added_to_the_class_itself(runs):
    base = load_model(runs["MyTracker"][0], trust_remote_code=True)
    assert type(add_graph(base, GraphSettings(), 3, 32, None)) is type(base)


def test_a_fusion_holds_it_with_its_code(runs, tmp_path):
    mine = load_model(runs["Line"][0], trust_remote_code=True)
    options = {"horizon": 8, "context": 32, "overrides": QUICK | {"data.stride": 8}, "output": tmp_path}
    fuse(waves().iloc[:, :1], {"mine": mine, "naive": "naive"}, **options)
    [held, _] = load_model(tmp_path, trust_remote_code=True).networks
    assert torch.equal(point(held), runs["Line"][1])
    with pytest.raises(TimeloomError, match="--trust-remote-code"):
        load_model(tmp_path)


def test_its_files_are_published_and_fetched_only_when_trusted(runs, tmp_path):
    folder, expected = runs["Line"]
    with LocalHub(tmp_path) as hub:
        push_checkpoint(folder, "lab/line")
        with pytest.raises(TimeloomError, match="--trust-remote-code"):
            load_model("lab/line")
        assert not [each for each in hub.downloads if each.name.endswith(".py")]
        assert torch.equal(point(load_model("lab/line", trust_remote_code=True)), expected)
    assert {file.name for file in hub.folder("lab/line").glob("*.py")} == {
        file.name for file in folder.glob("*.py")
    }


CELLS = [
    "import torch\nfrom modeling import TimeTrackerModel, Forecast\nOFFSET = 1\npast_values = torch.ones(3)",
    "def shift(values):\n    return values",
    """class Mine(TimeTrackerModel):
    def forecast(self, past_values, prediction_length, **inputs):
        return Forecast(shift(super().forecast(past_values, prediction_length, **inputs).point))""",
    "def shift(values):\n    return values + torch.tensor(OFFSET)\nOFFSET = 2 * 21",
    "open('ran', 'a').write('once')",
]


def run_as_main(cells, is_notebook, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", module := ModuleType("__main__"))
    Path("script.py").write_text("\n".join(cells))
    vars(module).update({"_ih": ["", "a slip (", *cells]} if is_notebook else {"__file__": "script.py"})
    for cell in cells:
        exec(cell, vars(module))
    return small_recipe(steps=1) | {"model": SMALL_MODEL | {"architecture": module.Mine}}


@pytest.mark.parametrize("is_notebook", [False, True])
def test_of_a_script_or_a_notebook_only_what_the_class_needs_is_saved(is_notebook, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained = pretrain(run_as_main(CELLS, is_notebook, monkeypatch), "run").model
    loaded = load_model("run", trust_remote_code=True)
    assert torch.equal(point(loaded), point(trained)) and point(loaded).min() > 30
    assert Path("ran").read_text() == "once"


def test_a_class_whose_code_cannot_be_saved_is_refused_before_it_trains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe = run_as_main([*CELLS, "OFFSET = torch.rand(1)"], True, monkeypatch)
    with pytest.raises(TimeloomError, match=r"Mine cannot be saved.*OFFSET is no constant.*my_models\.py"):
        pretrain(recipe, "run")
    assert not Path("run/saves").exists()
    assert pretrain(recipe, None).progress.step == 1


LOOSE = """
from dataclasses import field
from typing import ClassVar
from modeling import ForecastConfig, ForecastModel

class Parent(ForecastConfig):
    def __init__(self, gain=1.0, lag: int = None, **kwargs):
        self.gain, self.lag = gain, lag
        super().__init__(**kwargs)

class Child(Parent):
    version: ClassVar[int] = 1
    context_length: int = 24
    lags: list[int] = field(default_factory=lambda: [1, 7])

class Loose(ForecastModel):
    config_class = Child
"""


def test_a_config_may_be_written_in_any_usual_way(tmp_path):
    with working_in(tmp_path, {"my_models.py": LOOSE}):
        config = build_model(resolve_model({"architecture": "my_models.Loose"})).config
    assert (repr(config.gain), config.lag, config.context_length, config.lags) == ("1.0", None, 24, [1, 7])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"architecture": "my_model.MyTracker"}, "my_model could not be imported"),
        ({"architecture": "my_models.MyTraker"}, 'Did you mean "MyTracker"'),
        ({"architecture": "my_models.SwiGLU"}, r"no subclass of modeling\.ForecastModel"),
        ({"architecture": "examples/my_models.py"}, "goes by its import path"),
        ({"gated_sise": 3}, 'Did you mean "gated_size"'),
        ({"gated_size": "wide"}, "gated_size must be a whole number"),
    ],
)
def test_a_mistake_in_the_recipe_is_named(changes, message, tmp_path):
    with working_in(tmp_path), pytest.raises(TimeloomError, match=message):
        resolve_model(EXAMPLE | changes)
