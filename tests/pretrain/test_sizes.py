"""One design at every size."""

import pytest

from benchmarks.rate_by_width import rate_for
from pretrain import pretrain
from pretrain.recipe import load_pretrain_recipe
from tests.support.training import SMALL_MODEL, group_recipe


@pytest.mark.parametrize("name", ["tiny", "bundled", "gpu", "utsd", "blast"])
def test_a_recipe_trains_the_bundled_design_at_the_rate_of_its_width(name):
    recipe = load_pretrain_recipe(name)
    model, training = recipe.model, recipe.training
    assert model["head_edition"] == 2 and model["group_layers"] and len(model["quantile_levels"]) == 15
    assert (training.optimizer, training.schedule) == ("muon", "trapezoid")
    assert training.learning_rate == pytest.approx(rate_for(model["hidden_size"]), rel=0.03)
    assert {source.edition for source in recipe.data.sources if source.kind == "synthetic"} == {3}
    assert any(shape.covariates for shape in recipe.data.windows)
    assert max(shape.context for shape in recipe.data.windows) >= model["context_length"]


def test_the_recipe_for_a_gpu_holds_out_what_the_one_for_a_cpu_does():
    sources = [each for name in ("gpu", "bundled") for each in load_pretrain_recipe(name).data.sources]
    assert len({frozenset(source.leave_out) for source in sources if source.kind == "sets"}) == 1


def test_the_papers_model_predicts_one_patch_with_none_of_our_additions():
    model = load_pretrain_recipe("time-tracker-paper").model
    assert (model["head"], model["output_patches"], model["private_experts"]) == ("patches", 1, 8)
    assert not any(model[key] for key in ("seasonal_periods", "quantile_levels", "pre_norm", "relative_loss"))


def test_layers_that_no_window_would_train_are_left_out():
    lone = {"data.windows": [{"context": 512, "horizon": 96, "batch_size": 8}]}
    assert not load_pretrain_recipe("tiny", lone).initial_model().reads_covariates


def test_a_model_that_reads_no_covariates_trains_on_the_targets():
    assert pretrain(group_recipe(steps=1) | {"model": SMALL_MODEL}, None).progress.points == 4 * 2 * 80
