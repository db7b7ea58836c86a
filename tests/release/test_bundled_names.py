"""What a release stored means that release's weights by "bundled", whatever ships under that name now."""

import hashlib
import json
import re
import shutil
import warnings

import pytest

from fuse.recipe import load_fuse_recipe
from tests.release.write_formats import FIXTURES
from tests.support.adapting import adapt_small, shop
from tests.support.forecasting import small_time_tracker
from tests.support.fusion import quick_fuse
from tests.support.training import REPOSITORY
from timeloom import Forecaster, TimeloomWarning, read_series
from timeloom.forecasters.exported.runtime import Bundled
from timeloom.migrations import BUNDLED_FOLDERS, FORMAT_VERSION, MARKER, as_begun
from timeloom.recipes import read_recipe


@pytest.fixture
def ship_new_weights(tmp_path, monkeypatch):
    """Makes every bundled model a small one. Calling it then ships another as "bundled"."""
    small_time_tracker().save_pretrained(tmp_path / "old")
    small_time_tracker(num_hidden_layers=1).save_pretrained(tmp_path / "new")
    for name in list(BUNDLED_FOLDERS):
        monkeypatch.setitem(BUNDLED_FOLDERS, name, tmp_path / "old")
    return lambda: monkeypatch.setitem(BUNDLED_FOLDERS, "bundled", tmp_path / "new")


def as_version(version, folder):
    for path in (*folder.rglob("config.json"), *folder.rglob("state.json")):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": version}))
    record = json.loads((folder / MARKER).read_text())
    del record["begun_in_format"]
    (folder / MARKER).write_text("" if version == 1 else json.dumps(record))


@pytest.mark.parametrize(
    ("name", "digest"),
    [("bundled-v1", "e83dda315f93965d"), ("bundled-v2", "710b87677d4b03d1"), ("bundled", "ae0a52e2e99d8eb2")],
)
def test_the_released_weights_still_ship(name, digest):
    weights = (BUNDLED_FOLDERS[name] / "model.safetensors").read_bytes()
    assert hashlib.sha256(weights).hexdigest()[:16] == digest
    method = Forecaster.from_pretrained(name, device="cpu").method
    assert method.takes_calendar
    assert isinstance(method, Bundled) == (name != "bundled-v1")


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_recipe_names_its_own_weights_and_says_so(version):
    recipe = {"model": {"checkpoint": "bundled"}, "members": ["bundled", "naive"], "name": "bundled"}
    with warnings.catch_warnings(action="error"):
        assert (
            read_recipe(recipe | {"format_version": FORMAT_VERSION}, "") == read_recipe(recipe, "") == recipe
        )
    own = f"bundled-v{version}"
    with pytest.warns(TimeloomWarning, match=f'"bundled" means "{own}".*format_version: {FORMAT_VERSION}'):
        migrated = read_recipe(recipe | {"format_version": version}, "")
    assert migrated == {"model": {"checkpoint": own}, "members": [own, "naive"], "name": "bundled"}


def test_a_stored_zoo_starts_from_its_own_weights():
    with pytest.warns(TimeloomWarning, match="bundled-v1"):
        zoo = load_fuse_recipe(FIXTURES / "v1/checkpoints/fusor/recipe.yaml", {}).zoo
    assert zoo["bundled-full"].base == "bundled-v1"


def test_what_ships_and_what_the_docs_show_is_of_todays_format():
    recipes = [path for path in REPOSITORY.glob("configs/*/*.yaml") if path.parent.name != "launch"]
    pages = [REPOSITORY / "README.md", *REPOSITORY.glob("docs/**/*.md")]
    said = {
        path: re.findall(r"^format_version: (\d+)", path.read_text("utf-8"), re.M) for path in recipes + pages
    }
    assert [path for path in recipes if not said[path]] == []
    assert [path for path in said if set(said[path]) - {str(FORMAT_VERSION)}] == []


@pytest.mark.filterwarnings("ignore:An earlier release began")
@pytest.mark.parametrize("version", [1, 2])
def test_an_older_run_goes_on_from_its_own_weights(version, ship_new_weights, tmp_path):
    series = read_series(shop(300)[["day", "sales"]])

    def layers():
        as_then = {"training.steps": 2, "periods": 1, "retrain": False, "criterion": "mse"}
        as_then |= {"remainder": False, "shrink": False, "dualweaver.means": False}
        result = adapt_small(series, "head", as_then, "bundled", output=tmp_path / "run")
        return result.model.network.config.num_hidden_layers

    assert layers() == 2
    as_version(version, tmp_path / "run")
    ship_new_weights()
    assert layers() == layers() == 2


@pytest.mark.parametrize("method", ["dualweaver", "singleweaver", "graph", "lora", "head", "full"])
def test_a_run_of_format_1_goes_on_with_both_of_its_rates(method, tmp_path):
    assert as_begun(tmp_path / "run", {"method": method}) == {"method": method}
    shutil.copytree(FIXTURES / "v1/unfinished/adapt", tmp_path / "run")
    with pytest.warns(TimeloomWarning, match='goes on with "bundled-v1"'):
        assert len(as_begun(tmp_path / "run", {"method": method})["learning_rates"]) == 2


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_gate_is_given_its_own_weights(version, ship_new_weights, tmp_path):
    series, shape = read_series(shop(300)[["day", "sales"]]), {"horizon": 8, "context": 32}
    quick_fuse(series, ["bundled", "naive"], {"data.stride": 8}, output=tmp_path / "fused", **shape)
    as_version(version, tmp_path / "fused")
    ship_new_weights()
    model = quick_fuse(
        series, ["bundled", "naive"], {"data.stride": 8}, fusor=tmp_path / "fused", **shape
    ).model
    assert model.networks[0].config.num_hidden_layers == 2
