"""From any kind of checkpoint, pretraining gives a general model or refuses at the start."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file

import modeling
from pretrain import pretrain
from pretrain.recipe import load_pretrain_recipe
from tests.support.training import SMALL_MODEL, SMALL_OF_EACH_KIND, small_recipe, waves, weights_in
from timeloom.errors import TimeloomError
from timeloom.forecasters.loading import load_model
from timeloom.training.architectures import build_model
from timeloom.training.checkpoint import write_checkpoint

STORED = sorted((Path(__file__).parents[1] / "release" / "formats").glob("*/checkpoints/*"))
DENSE = SMALL_MODEL | {"private_experts": 0}


def starting_from(checkpoint, **changes):
    return small_recipe(steps=2) | {"model": {"checkpoint": str(checkpoint), **changes}}


def initial_model(checkpoint, **changes):
    return load_pretrain_recipe(starting_from(checkpoint, **changes)).initial_model().eval()


@pytest.fixture
def dense(tmp_path):
    write_checkpoint(build_model(DENSE, seed=5), tmp_path / "dense")
    return tmp_path / "dense"


@pytest.mark.parametrize("checkpoint", STORED, ids=lambda path: f"{path.parts[-3]}/{path.name}")
def test_no_loss_depends_on_the_corpus_units_and_the_result_is_a_bare_network(checkpoint, tmp_path):
    if json.loads((checkpoint / "config.json").read_text())["model_type"].endswith("fusor"):
        with pytest.raises(TimeloomError, match=r"cannot be pretrained|no single network"):
            pretrain(starting_from(checkpoint), tmp_path / "run")
        assert not (tmp_path / "run").exists()
        return
    series = (
        np.sin(np.arange(2000) / np.arange(2, 6)[:, None]) + np.random.default_rng(0).normal(size=2000) / 9
    )
    results = []
    for unit in (1, 10_000):
        pd.DataFrame({"target": list(unit * series)}).to_parquet(tmp_path / f"{unit}.parquet")
        source = {"kind": "dataset", "path": str(tmp_path / f"{unit}.parquet")}
        results.append(pretrain(starting_from(checkpoint), None, {"data.sources": [source]}))
    small, large = (result.progress.validation_loss for result in results)
    assert large == pytest.approx(small, rel=1e-2)
    model = results[0].model
    assert type(model) in modeling.ARCHITECTURES.values()
    assert model.forecast(torch.randn(1, 7, 40), 3).point.shape == (1, 7, 3)


@pytest.mark.parametrize("name", ["lora", "graph", "covariates", "dualweaver"])
def test_an_adapted_network_starts_as_it_forecast_a_lone_series(name):
    checkpoint, past = STORED[0].with_name(name), waves(0)["past_values"]
    network = load_model(checkpoint).network
    expected = getattr(network, "backbone", network).forecast(past, 8).quantiles
    torch.testing.assert_close(initial_model(checkpoint).forecast(past, 8).quantiles, expected)


@pytest.mark.parametrize("name", SMALL_OF_EACH_KIND)
def test_a_pretrained_model_starts_as_it_is(name, tmp_path):
    write_checkpoint(build_model(SMALL_OF_EACH_KIND[name], seed=5), tmp_path)
    model, stored = initial_model(tmp_path), load_model(tmp_path)
    torch.testing.assert_close(model.state_dict(), stored.state_dict(), rtol=0, atol=0)
    assert torch.equal(model(**waves(0)).loss, stored(**waves(0)).loss)


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_experts_grown_from_a_dense_model_start_as_it_and_then_learn(dense, optimizer):
    start, past = initial_model(dense, private_experts=3, experts_per_token=2), waves(0)["past_values"]
    assert torch.equal(start.forecast(past, 40).quantiles, load_model(dense).forecast(past, 40).quantiles)
    changes = {"model.private_experts": 3, "model.experts_per_token": 2, "training.optimizer": optimizer}
    trained = dict(pretrain(starting_from(dense), None, changes).model.named_parameters())
    moved = [
        (trained[name] - each).abs().max() for name, each in start.named_parameters() if "private" in name
    ]
    assert len(moved) == 6 and min(moved) > 1e-5


@pytest.mark.parametrize("recipe", ["tiny", "bundled", small_recipe()], ids=["named", "based", "spelled out"])
def test_a_checkpoint_set_by_a_flag_replaces_the_recipes_model(dense, recipe):
    loaded = load_pretrain_recipe(recipe, {"model.context_length": 96, "model.checkpoint": str(dense)})
    assert loaded.model == {"checkpoint": str(dense), "context_length": 96}
    model = loaded.initial_model()
    assert model.config.context_length == 96
    torch.testing.assert_close(model.state_dict(), weights_in(dense), rtol=0, atol=0)


def test_a_run_resumes_after_its_checkpoint_is_gone(dense, tmp_path):
    recipe, constant = starting_from(dense, private_experts=2), {"training.schedule": "trapezoid"}
    constant["training.decay_fraction"] = 0
    expected = pretrain(recipe, None, constant | {"training.steps": 3}).model.state_dict()
    pretrain(recipe, tmp_path / "run", constant)
    shutil.rmtree(dense)
    pretrain(recipe, tmp_path / "run", constant | {"training.steps": 3})
    torch.testing.assert_close(weights_in(tmp_path / "run"), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hidden_size": 16}, r"do not fit .*model\.hidden_size"),
        ({"num_hidden_layers": 1}, r"do not fit .*model\.num_hidden_layers"),
        ({"num_hidden_layers": 3}, r"do not fit .*model\.num_hidden_layers"),
        ({"private_expert": 2}, 'Did you mean "private_experts"'),
        ({"private_experts": 1, "experts_per_token": 2}, "cannot exceed"),
        ({"base": "time-tracker-tiny"}, "both name the model"),
    ],
)
def test_a_change_that_the_weights_cannot_follow_is_refused(dense, changes, message):
    with pytest.raises(TimeloomError, match=message):
        initial_model(dense, **changes)


def test_weights_for_one_files_variates_are_refused(tmp_path):
    spec = SMALL_OF_EACH_KIND["time-mosaic"] | {"normalization": "revin", "revin_variates": 3}
    write_checkpoint(build_model(spec), tmp_path)
    with pytest.raises(TimeloomError, match="3 variates of one file"):
        initial_model(tmp_path)


@pytest.mark.parametrize("spoil", [dict.popitem, lambda weights: weights["norm.weight"].fill_(torch.nan)])
def test_damaged_weights_are_refused(dense, spoil):
    weights = {name: tensor.clone() for name, tensor in weights_in(dense).items()}
    spoil(weights)
    save_file(weights, dense / "model.safetensors")
    with pytest.raises(TimeloomError, match="damaged"):
        initial_model(dense)
