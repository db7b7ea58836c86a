import pytest
import torch

from adapt import train_from_scratch
from modeling import ARCHITECTURES
from tests.support.fusion import cycles
from tests.support.time_tracker import wavy
from timeloom import evaluate
from timeloom.forecasters.loading import load_model

pytestmark = pytest.mark.parametrize("architecture", ["patchtst", "patchtsmixer"])


def test_it_learns_a_cycle_and_loads_again(architecture, tmp_path):
    quick = {"training.steps": 60, "training.warmup_steps": 0, "training.learning_rate": 1e-2}
    model = train_from_scratch(cycles(), architecture, context=30, horizon=6, overrides=quick).model
    [score] = evaluate(cycles(3, seed=1), model, 6, split="0.7,0.1,0.2")
    assert score.mse < 0.3  # The mean scores 1.
    model.save_pretrained(tmp_path)
    past = wavy(2, 2, 30)
    assert torch.equal(load_model(tmp_path).forecast(past, 9).point, model.forecast(past, 9).point)


@pytest.mark.parametrize("context", [5, 30])
def test_it_reads_every_step_of_a_variate_and_no_other_variate(architecture, context):
    kind = ARCHITECTURES[architecture]
    model, past = (
        kind(kind.config_class(context_length=context, prediction_length=4)).eval(),
        wavy(1, 2, context),
    )
    point = model.forecast(past, 4).point
    for swapped in ([1, 0, *range(2, context)], [*range(context - 2), -1, -2]):
        changed = model.forecast(torch.stack([past[:, 0, swapped], past[:, 1]], 1), 4).point
        assert not torch.allclose(changed[:, 0], point[:, 0], rtol=0, atol=1e-5)
        torch.testing.assert_close(changed[:, 1], point[:, 1])
