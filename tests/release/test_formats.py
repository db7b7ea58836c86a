"""What each released format version stored must open, whole, in this one."""

import json
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from adapt.recipe import gather_changes, load_settings
from adapt.scratch import _load_settings
from fuse.recipe import load_fuse_recipe
from modeling.base import FORMAT_VERSION
from modeling.fusor.members import NETWORKS
from pretrain import pretrain
from tests.release.write_formats import FIXTURES, forecast
from timeloom import recipes
from timeloom.training import saves

CHECKPOINTS = sorted(FIXTURES.glob("*/checkpoints/*"))


def label(path):
    return "/".join(path.relative_to(FIXTURES).parts)


def test_todays_formats_have_fixtures():
    newest = max(FORMAT_VERSION, recipes.FORMAT_VERSION, saves.FORMAT_VERSION)
    configs = "".join(path.read_text() for path in FIXTURES.glob(f"v{newest}/checkpoints/*/config.json"))
    assert [
        kind for kind in (*NETWORKS, "fusor", "gated_fusor") if f'"model_type": "{kind}"' not in configs
    ] == []


@pytest.mark.parametrize("checkpoint", CHECKPOINTS, ids=label)
def test_a_checkpoint_forecasts_as_it_did(checkpoint):
    version = checkpoint.parents[1]
    expected = json.loads((version / "forecasts.json").read_text())[checkpoint.name]
    np.testing.assert_allclose(forecast(checkpoint, version), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("checkpoint", [each for each in CHECKPOINTS if each.name != "gated"], ids=label)
def test_a_recipe_keeps_every_setting(checkpoint):
    path = checkpoint / "recipe.yaml"
    written = recipes.read_recipe(path, "")
    if "method" in written:
        loaded = load_settings(gather_changes(path, {}))
    else:
        loaded = load_fuse_recipe(path, {}) if "fusor" in written else _load_settings(path, {})
    written.pop("files", None)
    changes = recipes.differences(written, recipes.plain(loaded))
    assert {key: change for key, change in changes.items() if change[0] is not None} == {}


@pytest.mark.parametrize("version", sorted(FIXTURES.iterdir()), ids=label)
def test_a_run_resumes_to_the_weights_that_it_would_have_reached(version, tmp_path):
    shutil.copytree(version / "run", tmp_path / "run")
    result = pretrain(version / "run.yaml", tmp_path / "run")
    assert [record["step"] for record in result.history if "loss" in record] == [5, 6]
    finished = load_file(version / "finished.safetensors")
    torch.testing.assert_close(result.model.state_dict(), finished, rtol=0, atol=2e-4)
