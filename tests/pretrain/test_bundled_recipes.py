from benchmarks.validation_suite import HELD_OUT
from pretrain.recipe import load_pretrain_recipe


def test_the_bundled_recipe_leaves_out_the_validation_suite_and_the_public_benchmarks():
    sources = [source for source in load_pretrain_recipe("bundled").data.sources if source.kind == "sets"]
    [left_out] = {frozenset(source.leave_out) for source in sources}
    assert left_out >= {*HELD_OUT, "m4_yearly", "bizitobs", "us_births", "gefcom2012_load", "london_air_kdd"}
