"""Names of built-in recipes go on meaning what they did, in stored recipes and in runs that are resumed."""

import json

import pytest

from adapt.scratch import load_scratch_recipe
from pretrain import pretrain
from pretrain.recipe import load_pretrain_recipe
from tests.release.write_formats import FIXTURES
from tests.support.training import small_recipe
from timeloom.errors import TimeloomWarning
from timeloom.migrations import MARKER
from timeloom.training.architectures import resolve_model

SMALL = {"head": "patches", "hidden_size": 384, "head_size": 1024, "context_length": 4096, "group_layers": 0}


def begun_in(version, folder):
    (folder / "saves").mkdir(parents=True, exist_ok=True)
    (folder / MARKER).write_text(
        json.dumps({"command": "pretrain", "recipe": {}, "begun_in_format": version})
    )
    return folder


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("model", ["time-tracker-small", {"base": "time-tracker-small"}])
def test_a_stored_recipe_names_the_design_of_its_release(model, version, tmp_path):
    recipe = small_recipe() | {"model": model}
    assert load_pretrain_recipe(recipe).model["head"] == "steps"
    file = tmp_path / "mine.yaml"
    file.write_text(f"format_version: {version}\nbase: time-tracker-small\n")
    for load in (
        lambda: load_pretrain_recipe(recipe | {"format_version": version}).model,
        lambda: load_scratch_recipe({"format_version": version, "model": model}, {"data.context": 96}).model,
        lambda: str(file),
    ):
        with pytest.warns(TimeloomWarning, match="that release's design"):
            assert SMALL.items() <= resolve_model(load()).items()


@pytest.mark.filterwarnings("ignore:.*that release's design")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/recipes/pretrain/*")), ids=lambda path: path.stem)
def test_a_runs_named_recipe_is_the_one_that_its_release_shipped(path, tmp_path):
    output = begun_in(int(path.parts[-4].removeprefix("v")), tmp_path)
    assert load_pretrain_recipe(path.stem, output=output) == load_pretrain_recipe(path)


def test_a_model_named_by_a_flag_is_the_one_that_the_run_began_with(tmp_path):
    flags = {"model": "time-tracker-small"}
    assert SMALL.items() <= load_pretrain_recipe("tiny", flags, output=begun_in(2, tmp_path)).model.items()
    assert load_pretrain_recipe("tiny", flags, output=begun_in(3, tmp_path)).model["head"] == "steps"


@pytest.mark.filterwarnings("error::timeloom.errors.TimeloomWarning")
def test_a_run_of_the_released_tiny_goes_on_under_its_name(tmp_path):
    quick = {"data.windows.0.batch_size": 2, "data.validation_batches": 0, "training.trackers": []}
    with pytest.warns(TimeloomWarning):
        pretrain(FIXTURES / "v2/recipes/pretrain/tiny.yaml", tmp_path, quick | {"training.steps": 1})
    result = pretrain("tiny", begun_in(2, tmp_path), quick | {"training.steps": 2})
    assert (result.progress.step, result.model.num_parameters()) == (2, 150_081)
