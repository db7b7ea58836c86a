"""Recipes cannot share a list, so this keeps their copies of the held-out sets in step."""

from benchmarks.validation_suite import HELD_OUT
from pretrain.recipe import load_pretrain_recipe


def test_both_stages_leave_out_the_same_sets_and_all_of_the_validation_suite():
    recipes = [load_pretrain_recipe(name) for name in ("bundled", "bundled-continued")]
    sources = [source for recipe in recipes for source in recipe.data.sources if source.kind == "sets"]
    [left_out] = {frozenset(source.leave_out) for source in sources}
    assert left_out >= set(HELD_OUT)
