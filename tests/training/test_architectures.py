import pytest
import torch

from tests.support.training import SMALL_MODEL
from timeloom.errors import TimeloomError
from timeloom.recipes import built_in_names, read_recipe
from timeloom.training.architectures import build_model, resolve_model


@pytest.mark.parametrize("name", built_in_names("models"))
def test_every_built_in_model_resolves_to_what_resolves_to_itself(name):
    resolved = resolve_model(name)
    assert resolve_model(resolved) == resolved


def test_keys_override_a_base_and_the_rest_is_kept():
    resolved = resolve_model({"base": "time-tracker-tiny", "private_experts": 7})
    own = read_recipe("time-tracker-tiny", "models")
    inherited = read_recipe(own.pop("base"), "models")
    assert (inherited | own | {"private_experts": 7}).items() <= resolved.items()


def test_the_seed_decides_the_weights():
    first, again, other = (build_model(SMALL_MODEL, seed).head.state_dict() for seed in (1, 1, 2))
    assert all(torch.equal(first[name], again[name]) for name in first)
    assert not all(torch.equal(first[name], other[name]) for name in first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hiden_size": 8}, '"model.hiden_size". Did you mean "hidden_size"'),
        ({"hidden_size": "wide"}, "model.hidden_size must be a whole number"),
        ({"hidden_size": 13}, "model: hidden_size must be a multiple"),
        ({"architecture": "timetracker"}, 'Did you mean "time-tracker"'),
        ({"base": "time-tracker-tin"}, 'Did you mean "time-tracker-tiny"'),
    ],
)
def test_a_bad_model_section_is_explained(change, message):
    with pytest.raises(TimeloomError, match=message):
        resolve_model(SMALL_MODEL | change)
