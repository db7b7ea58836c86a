import pytest
from torch.utils.flop_counter import FlopCounterMode

from pretrain.corpus import validation_batches
from pretrain.plan import plan_run
from pretrain.recipe import load_pretrain_recipe
from tests.support.training import small_recipe


def test_the_plan_counts_what_a_real_step_has_and_does():
    recipe = load_pretrain_recipe(small_recipe())
    plan, model = plan_run(recipe, processes=2), recipe.initial_model()
    (batch,) = validation_batches(recipe.data)
    with FlopCounterMode(display=False) as counter:
        model(**batch).loss.backward()
    assert plan.parameters == sum(weights.numel() for weights in model.parameters())
    assert (plan.points, plan.tokens) == (4 * 80, 4 * 3)
    assert plan.operations == pytest.approx(counter.get_total_flops(), rel=0.15)


def test_accumulation_and_checkpointing_lower_the_activations():
    def activations(**training):
        recipe = load_pretrain_recipe(small_recipe(**training), {"model.num_hidden_layers": 8})
        return plan_run(recipe, processes=1).activation_bytes

    assert activations(accumulation=4) == activations() / 4
    assert activations(activation_checkpointing=True) < 0.7 * activations()


def test_a_billion_parameters_are_planned_as_in_the_zero_paper():
    """Rajbhandari et al., 2020: of 16 bytes a parameter, each stage leaves less unsharded."""
    overrides = {"model": "time-tracker-large", "data.windows.0.batch_size": 1024}
    plan = plan_run(load_pretrain_recipe(small_recipe(), overrides), processes=1024)
    assert [size / plan.parameters for size in plan.state_bytes] == pytest.approx([16, 8, 4, 0], abs=0.5)
