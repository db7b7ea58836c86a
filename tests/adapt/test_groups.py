"""A Time Tracker that reads covariates and other variates with no training."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from adapt import train_from_scratch
from adapt.finetuning import add_lora, merge_lora
from adapt.graph import add_graph
from adapt.recipe import GraphSettings, LoraSettings
from modeling.time_tracker.inputs import Exogenous
from tests.support.adapting import HORIZON, adapt_small, shop, tensor_of, waves
from tests.support.training import group_recipe
from timeloom import Forecaster, read_series
from timeloom.training.architectures import build_model, resolve_model

SHOP = shop(300).assign(returns=lambda frame: frame.sales.shift(1).bfill() / 10)
PLAN = SHOP[-HORIZON:][["day", "price", "weather"]]
SERIES = read_series(SHOP[:-HORIZON], target=["sales", "returns"], future=PLAN)
SHORT = {"training.steps": 2, "periods": 1, "data.validation_windows": 8, "data.batch_size": 2}


@pytest.fixture(scope="module")
def network():
    return build_model(resolve_model(group_recipe()["model"]), 0).eval()


def test_if_nothing_is_kept_it_forecasts_as_before(network):
    result = adapt_small(SERIES, None, SHORT | {"min_gain": 0.99, "whole_past": True}, network)
    before, after = (
        Forecaster(each).predict_series(SERIES, HORIZON, point="mean") for each in (network, result.model)
    )
    assert not result.helped
    np.testing.assert_allclose(after.iloc[:, 2:], before.iloc[:, 2:], rtol=1e-5)


@pytest.mark.parametrize("method", ["lora", "dualweaver", "graph"])
def test_it_trains_on_covariates_and_is_still_handed_any(network, method, tmp_path, monkeypatch):
    shown, exogenous = [], Exogenous.of

    def watched(past, covariates, *others):
        shown.append(covariates)
        return exogenous(past, covariates, *others)

    monkeypatch.setattr(Exogenous, "of", watched)
    monkeypatch.setattr("adapt.selection.ModelSelection._ratio", lambda *_: 0.5)  # So that it is kept.
    adapt_small(SERIES, method, SHORT, network, output=tmp_path)
    # The price, three kinds of weather, and the visits, whose future is never shown.
    assert {each.shape[1] for each in shown} == {5} and all(
        each[:, 4, -HORIZON:].isnan().all() for each in shown
    )

    forecaster = Forecaster.from_pretrained(tmp_path)
    assert bool(forecaster.columns) == (method != "lora") and forecaster.method.fits_covariates
    fewer = read_series(
        SHOP[:-HORIZON].drop(columns="weather"), target=SERIES.variates, future=PLAN[["day", "price"]]
    )
    assert forecaster.predict_series(fewer, HORIZON).predictions.notna().all()
    assert shown[-1].shape[1] == 2


def test_merging_lora_changes_no_forecast(network):
    model = add_lora(network, SimpleNamespace(settings=SimpleNamespace(lora=LoraSettings())))
    torch.manual_seed(0)
    for weights in model.parameters():
        weights.data += 0.03 * weights.requires_grad * torch.randn_like(weights)
    past, covariates = tensor_of(waves(64)), torch.randn(1, 2, 72)
    before = model.forecast(past, 8, covariates=covariates).point
    merge_lora(model)
    gaps = (model.forecast(past, 8, covariates=covariates).point - before) / past.std(-1, keepdim=True)
    assert gaps.abs().max() < 1e-4


def test_graph_finetuning_starts_from_the_pretrained_mixing(network):
    past, model = tensor_of(waves(64)), add_graph(network, GraphSettings(), 3, 64, None)
    torch.testing.assert_close(
        dict(model.forecast(past, 8)), dict(network.forecast(past, 8)), rtol=1e-5, atol=1e-5
    )


def test_it_serves_as_a_frozen_encoder(network, tmp_path):
    network.save_pretrained(tmp_path)
    settings = {"frozen_encoder": str(tmp_path), "training.steps": 1, "training.progress": False}
    model = train_from_scratch(waves(), "gateformer", context=32, horizon=8, overrides=settings).model
    assert torch.equal(model.temporal.backbone.embedding.project.weight, network.embedding.project.weight)
