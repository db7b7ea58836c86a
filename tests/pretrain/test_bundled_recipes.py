"""Recipes cannot share a list, so this keeps their copies of the held-out sets in step."""

from benchmarks.validation_suite import HELD_OUT
from pretrain.recipe import load_pretrain_recipe


def test_both_stages_leave_out_the_same_sets():
    recipes = [load_pretrain_recipe(name) for name in ("bundled", "bundled-continued")]
    sources = [source for recipe in recipes for source in recipe.data.sources if source.kind == "sets"]
    assert len({frozenset(source.leave_out) for source in sources}) == 1


def test_pretraining_on_groups_leaves_out_the_validation_suite_and_the_public_benchmarks():
    sources = [source for source in load_pretrain_recipe("groups").data.sources if source.kind == "sets"]
    [left_out] = {frozenset(source.leave_out) for source in sources}
    assert left_out >= {*HELD_OUT, "m4_yearly", "bizitobs", "us_births", "gefcom2012_load", "london_air_kdd"}
