"""What the first release stored means its own weights by "bundled", whatever ships under that name now."""

import hashlib
import json

import pytest

from adapt.first_format import first_format_defaults
from adapt.recipe import gather_changes, load_settings
from fuse.recipe import load_fuse_recipe
from tests.release.write_formats import FIXTURES
from tests.support.adapting import adapt_small, shop
from tests.support.forecasting import small_time_tracker
from tests.support.fusion import quick_fuse
from timeloom import read_series
from timeloom.forecasters import folders
from timeloom.recipes import read_recipe


@pytest.fixture
def new_weights(tmp_path, monkeypatch):
    """Makes "bundled-v1" a small model. Calling it then ships another as "bundled"."""
    small_time_tracker().save_pretrained(tmp_path / "old")
    small_time_tracker(num_hidden_layers=1).save_pretrained(tmp_path / "new")
    for name in ("bundled", "bundled-v1"):
        monkeypatch.setitem(folders.BUNDLED_FOLDERS, name, tmp_path / "old")
    monkeypatch.setattr("timeloom.forecasters.choosing.load_bundled", lambda _: None)  # An export is slow.
    return lambda: monkeypatch.setitem(folders.BUNDLED_FOLDERS, "bundled", tmp_path / "new")


def as_version_1(folder):
    for path in folder.rglob("config.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 1}, indent=2))


def test_the_first_weights_still_ship():
    weights = (folders.find_folder("bundled-v1") / "model.safetensors").read_bytes()
    assert hashlib.sha256(weights).hexdigest()[:16] == "e83dda315f93965d"


def test_a_version_1_recipe_names_the_first_weights():
    zoo = load_fuse_recipe(FIXTURES / "v1/checkpoints/fusor/recipe.yaml", {}).zoo
    assert zoo["bundled-full"].base == "bundled-v1"
    recipe = {"method": "head", "model": "bundled", "data": {"horizon": 4}}
    for version, name in {1: "bundled-v1", 2: "bundled"}.items():
        assert load_settings(gather_changes(recipe | {"format_version": version}, {})).model == name
    assert read_recipe({"format_version": 1, "model": {"checkpoint": "bundled"}}, "") == {
        "model": {"checkpoint": "bundled-v1"}
    }
    assert load_fuse_recipe(None, {}).members[0] == "bundled"


def test_a_version_1_run_goes_on_from_the_first_weights(new_weights, tmp_path):
    series = read_series(shop(300)[["day", "sales"]])

    def layers():
        as_then = {"training.steps": 2, "periods": 1, "retrain": False}
        result = adapt_small(series, "head", as_then, "bundled", output=tmp_path / "run")
        return result.model.network.config.num_hidden_layers

    assert layers() == 2
    as_version_1(tmp_path / "run")
    new_weights()
    assert layers() == layers() == 2


@pytest.mark.parametrize("method", ["dualweaver", "singleweaver", "graph", "lora", "head", "full"])
def test_a_version_1_run_goes_on_with_both_of_its_rates(method, tmp_path):
    (tmp_path / ".timeloom-run").touch()
    (tmp_path / "config.json").write_text("{}")
    assert first_format_defaults(tmp_path, method) == {}
    as_version_1(tmp_path)
    assert len(first_format_defaults(tmp_path, method)["learning_rates"]) == 2


def test_a_version_1_gate_is_given_the_first_weights(new_weights, tmp_path):
    series, shape = read_series(shop(300)[["day", "sales"]]), {"horizon": 8, "context": 32}
    quick_fuse(series, ["bundled", "naive"], {"data.stride": 8}, output=tmp_path / "fused", **shape)
    as_version_1(tmp_path / "fused")
    new_weights()
    model = quick_fuse(
        series, ["bundled", "naive"], {"data.stride": 8}, fusor=tmp_path / "fused", **shape
    ).model
    assert model.networks[0].config.num_hidden_layers == 2
