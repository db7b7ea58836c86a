"""What each released format version stored must open, whole, in this one."""

import json
import shlex
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModel

import modeling
from adapt.recipe import gather_changes, load_settings
from adapt.scratch import load_scratch_recipe
from fuse.recipe import CorpusRecipe, load_fuse_recipe
from launch import cli
from pretrain import pretrain
from pretrain.recipe import load_pretrain_recipe
from tests.release.write_formats import FIXTURES, forecast, forecast_group
from timeloom import recipes
from timeloom.evaluation.suites.listed import Suite
from timeloom.forecasters.loading import load_model
from timeloom.migrations import BUNDLED_FOLDERS, FORMAT_VERSION
from timeloom.training.architectures import resolve_model

VERSIONS = sorted(FIXTURES.iterdir())
CHECKPOINTS = sorted(FIXTURES.glob("*/checkpoints/*"))

pytestmark = pytest.mark.filterwarnings("ignore:.*(bundled-v[12]|leaders is ignored|that release.s design)")


def label(path):
    return "/".join(path.relative_to(FIXTURES).parts)


def test_there_is_one_format_version_and_each_earlier_one_has_fixtures():
    assert modeling.base.FORMAT_VERSION == FORMAT_VERSION
    assert {f"v{number}" for number in range(1, FORMAT_VERSION)} <= {path.name for path in VERSIONS}


@pytest.mark.parametrize("checkpoint", [*CHECKPOINTS, *FIXTURES.glob("*/*.onnx")], ids=label)
def test_a_checkpoint_forecasts_as_it_did(checkpoint, tmp_path):
    version = FIXTURES / checkpoint.relative_to(FIXTURES).parts[0]
    expected = json.loads((version / "forecasts.json").read_text())[checkpoint.name]
    if checkpoint.name == "gated-linear":  # Its copy of the bundled model is too large to keep twice.
        checkpoint = shutil.copytree(checkpoint, tmp_path / "whole")
        shutil.copytree(BUNDLED_FOLDERS[f"bundled-{version.name}"], checkpoint / "members/0")
    np.testing.assert_allclose(forecast(checkpoint, version), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/group.json")), ids=label)
def test_a_releases_bundled_network_reads_a_group_as_it_did(path):
    name = "bundled" if path.parent.name == f"v{FORMAT_VERSION}" else f"bundled-{path.parent.name}"
    np.testing.assert_allclose(forecast_group(name, path.parent), json.loads(path.read_text()), atol=0.01)


@pytest.mark.parametrize("name", ["dualweaver", "fusor"])
def test_an_old_checkpoint_opens_through_transformers_and_is_saved_in_todays_format(name, tmp_path):
    AutoModel.from_pretrained(FIXTURES / "v1/checkpoints" / name).save_pretrained(tmp_path)
    assert '"format_version": 1' not in (tmp_path / "config.json").read_text()
    assert load_model(tmp_path).config.calendar_effects is False
    expected = json.loads((FIXTURES / "v1/forecasts.json").read_text())[name]
    np.testing.assert_allclose(forecast(tmp_path, FIXTURES / "v1"), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/recipes/*/*.yaml")), ids=label)
def test_a_copy_of_a_shipped_recipe_still_loads(path):
    written = recipes.read_recipe(path, "")
    match path.parent.name:
        case "pretrain":
            loaded = load_pretrain_recipe(path)
            written.pop("model")
        case "models":
            loaded = resolve_model(str(path))
            written.pop("base", None)
        case "adapt":
            loaded = load_settings(gather_changes(path, {"data.horizon": 8}))
        case "train":
            loaded = load_scratch_recipe(path, {})
        case "fuse":
            loaded = load_fuse_recipe(path, {})
        case "fusors":
            loaded = recipes.load_recipe(CorpusRecipe, path, "")
        case "suites":
            loaded = recipes.load_recipe(Suite, path, "")
    assert_keeps(written, loaded)


def assert_keeps(written, loaded):
    changes = recipes.differences(written, recipes.plain(loaded))
    assert {key: change for key, change in changes.items() if change[0] is not None} == {}


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/checkpoints/*/recipe.yaml")), ids=label)
def test_a_checkpoints_recipe_keeps_every_setting(path):
    written = recipes.read_recipe(path, "")
    if "method" in written:
        loaded = load_settings(gather_changes(path, {}))
    elif "sources" in written["data"]:
        loaded = load_pretrain_recipe(path)
    else:
        loaded = load_fuse_recipe(path, {}) if "fusor" in written else load_scratch_recipe(path, {})
    written.pop("files", None)
    assert_keeps(written, loaded)


@pytest.mark.parametrize("run", sorted(FIXTURES.glob("*/unfinished/*")), ids=label)
def test_an_unfinished_run_ends_as_it_would_have(run, tmp_path, monkeypatch, capsys):
    """Format 2 changed what `adapt` trains on, so format 1's run is held to how that release finished it."""
    version = run.parents[1]
    stored = json.loads((version / "unfinished.json").read_text())[run.name]
    monkeypatch.chdir(version)
    cli.main([*shlex.split(stored["command"]), "--output", str(shutil.copytree(run, tmp_path / "run"))])
    assert "Resuming from" in capsys.readouterr().err
    finished = forecast(tmp_path / "run", version, use_covariates=False)
    np.testing.assert_allclose(finished, stored["forecast"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("version", VERSIONS, ids=label)
def test_a_run_resumes_to_the_weights_that_it_would_have_reached(version, tmp_path):
    shutil.copytree(version / "run", tmp_path / "run")
    result = pretrain(version / "run.yaml", tmp_path / "run")
    assert [record["step"] for record in result.history if "loss" in record] == [5, 6]
    finished = load_file(version / "finished.safetensors")
    torch.testing.assert_close(result.model.state_dict(), finished, rtol=0, atol=2e-4)
