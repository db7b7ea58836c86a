import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from fuse.recipe import load_fuse_recipe
from fuse.run import main as run_script
from launch.cli import main
from tests.support.fusion import cycles
from tests.support.time_tracker import small_model
from timeloom import Forecaster
from timeloom.recipes import built_in_names

# A None in sys.modules makes an import fail, as it does where timeloom is not installed.
WITHOUT_TIMELOOM = """
import json, sys
sys.modules.update(modeling=None, timeloom=None, fuse=None)
import torch, transformers
model = transformers.AutoModel.from_pretrained(sys.argv[1], trust_remote_code=True)
past = torch.tensor(json.loads(sys.argv[2]))
print(json.dumps(model.forecast(past, prediction_length=9).quantiles.tolist()))
"""
QUICK = [
    "--horizon=6",
    "--context=32",
    "--stride=4",
    "--set=training.steps=5",
    "--set=fusor.penalties=[0.01]",
]


@pytest.fixture
def file(tmp_path):
    days = pd.date_range("2024-01-01", periods=400, name="day")
    pd.DataFrame(cycles().items[0].values.T, days, ["$north$", "south"]).to_csv(tmp_path / "sales.csv")
    return str(tmp_path / "sales.csv")


def assert_runs_without_timeloom(folder, past):
    script = [sys.executable, "-c", WITHOUT_TIMELOOM, str(folder), json.dumps(past.tolist())]
    environment = os.environ | {"HF_MODULES_CACHE": str(folder.parent / "modules")}
    result = subprocess.run(script, cwd=folder.parent, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    expected = Forecaster.from_pretrained(folder).predict_quantiles(past, 9)
    np.testing.assert_allclose(json.loads(result.stdout.splitlines()[-1]), expected, atol=1e-3)


def test_a_tuned_fusor_holds_its_members_and_runs_without_timeloom(file, tmp_path):
    output, models = tmp_path / "tuned", ["--model=linear", "--model=seasonal-naive"]
    main(["fuse", file, "--horizon=6", "--stride=4", "--fusor=fused", *models, f"--output={output}"])
    past = cycles(3, 139).items[0].values[:, None] - [[[0]], [[4.5]], [[5]]]
    past[1], past[2, 0, 100:104] = past[1].clip(0), np.nan
    assert_runs_without_timeloom(output, past)


def test_the_default_zoo_gives_a_checkpoint_that_runs_without_timeloom(file, tmp_path, capsys, monkeypatch):
    output, recipe = tmp_path / "fused", load_fuse_recipe(None, {})
    short = [f"--set=zoo.{name}.steps=2" for name in recipe.zoo]
    command = ["fuse", file, f"--output={output}", *QUICK, *short]
    main(command)
    table, weights = capsys.readouterr().out, (output / "model.safetensors").read_bytes()
    assert all(
        f"\n{name} " in table for name in (*recipe.members, "plain mean", "forward selection", "fusor")
    )
    [figures] = json.loads((output / "metrics.json").read_text())["files"]
    assert f"Best member on validation: {figures['best_member']} (on test" in table
    assert all(imread(output / f"{name}.png").std() > 0.05 for name in ("weights", "features", "ensembles"))

    assert_runs_without_timeloom(output, cycles(length=40).items[0].values[None])

    for name in ("fuse.members.adapt", "fuse.members.train_from_scratch", "fuse.metaset.run_member"):
        monkeypatch.setattr(name, lambda *_, **__: pytest.fail("finished work was repeated"))
    monkeypatch.setattr("fuse.fusion.save_plots", lambda *_: None)
    main(command)
    assert (output / "model.safetensors").read_bytes() == weights


def test_the_script_names_its_members_and_its_recipe_can_be_read_back(file, tmp_path, monkeypatch):
    monkeypatch.setattr("fuse.fusion.save_plots", lambda *_: None)
    small_model().save_pretrained(tmp_path / "lr=1")
    models = [f"--model={tmp_path / 'lr=1'}", "--model=last=naive"]
    run_script([file, f"--output={tmp_path / 'fused'}", *models, *QUICK])
    assert json.loads((tmp_path / "fused" / "config.json").read_text())["member_names"] == ["lr=1", "last"]
    recipe = load_fuse_recipe(tmp_path / "fused" / "recipe.yaml", {})
    assert recipe.members == ("lr=1", "naive") and recipe.data.stride == 4
    texts = [path for path in (tmp_path / "fused").rglob("*") if path.suffix in (".json", ".yaml", ".md")]
    assert [path.name for path in texts if str(tmp_path) in path.read_text()] == []


@pytest.mark.parametrize("name", built_in_names("fuse"))
def test_a_built_in_recipe_names_only_what_exists(name):
    recipe = load_fuse_recipe(name, {})
    assert set(recipe.members) <= {*recipe.zoo, "bundled", "linear", "seasonal-naive", "theta"}
    for entry in recipe.zoo.values():
        assert entry.method in built_in_names("adapt") or entry.architecture in built_in_names("train")
