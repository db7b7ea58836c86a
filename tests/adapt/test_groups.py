"""A Time Tracker that reads covariates and other variates with no training."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from adapt import train_from_scratch
from adapt.finetuning import add_lora, merge_lora
from adapt.graph import add_graph
from adapt.recipe import GraphSettings, LoraSettings
from modeling import AdaptedModel, DualWeaverModel
from modeling.time_tracker.inputs import Exogenous
from tests.support.adapting import HORIZON, adapt_small, shop, tensor_of, waves
from tests.support.time_tracker import wavy
from tests.support.training import group_recipe
from timeloom import Forecaster, read_series
from timeloom.effects.leads import Leads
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
    given = shown[next(place for place, each in enumerate(shown) if each is not None) :]
    assert {each.shape[1] for each in given} == {5}
    assert all(each[:, 4, -HORIZON:].isnan().all() for each in given)

    forecaster = Forecaster.from_pretrained(tmp_path)
    assert bool(forecaster.columns) == (method != "lora") and forecaster.method.fits_covariates
    fewer = read_series(
        SHOP[:-HORIZON].drop(columns="weather"), target=SERIES.variates, future=PLAN[["day", "price"]]
    )
    assert forecaster.predict_series(fewer, HORIZON).predictions.notna().all()
    assert shown[-1].shape[1] == 2


def test_with_no_known_covariate_each_series_trains_alone_as_it_will_forecast(network, monkeypatch):
    shown, exogenous = set(), Exogenous.of

    def watched(past, covariates, *others):
        shown.add((past.shape[1], covariates))
        return exogenous(past, covariates, *others)

    monkeypatch.setattr(Exogenous, "of", watched)
    result = adapt_small(read_series(waves(), target=["a", "b"]), "lora", SHORT | {"shrink": False}, network)
    assert shown == {(1, None)}
    assert result.stages[1].figures.pinball == pytest.approx(result.trials[0].validation_loss, rel=0.011)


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


MANY = 12  # More than a target reads.
RING = np.roll(np.eye(MANY, dtype="f4"), 1, 1)
LEADS = Leads(4 * RING.astype(int), 0.8 * RING)


@pytest.mark.parametrize("known", [None, RING])
@torch.no_grad()
def test_graph_finetuning_starts_from_the_pretrained_mixing(network, known):
    past, covariates = wavy(2, MANY, 48), torch.randn(2, 2, 56)
    model = add_graph(network, GraphSettings(), MANY, 48, known, LEADS)
    ours, frozen = (dict(each.forecast(past, 8, covariates=covariates)) for each in (model, network))
    torch.testing.assert_close(ours, frozen, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("known", [None, RING])
def test_the_graph_learns_whom_the_pretrained_mixing_reads(network, known):
    model, series = add_graph(network, GraphSettings(), MANY, 48, known, LEADS), wavy(2, MANY, 56)
    AdaptedModel.around(model, squared_loss=False)(*series.split([48, 8], -1)).loss.backward()
    assert model.graph.trust.grad != 0 and model.group_layers[0].output.weight.grad.any()
    assert known is not None or model.graph.pair_bias.grad.any()

    def reads_the_next():
        group = model._read(
            series[0], torch.zeros(MANY, 4), Exogenous(MANY), 8, model._link(series[0], MANY)
        ).group
        return (group.neighbors == torch.arange(1, MANY + 1)[:, None] % MANY).any(-1).all()

    assert not reads_the_next()
    model.graph.trust.data += 0.05
    assert reads_the_next()


def test_training_keeps_the_level_that_the_network_reads(network, monkeypatch):
    shown, forward = [], AdaptedModel.forward
    monkeypatch.setattr(
        AdaptedModel, "forward", lambda *model, **batch: shown.append(batch) or forward(*model, **batch)
    )
    frame = waves()
    adapt_small(frame, "head", SHORT, network)
    heights = shown[0]["past_values"].view(2, 3, -1).mean((0, 2))[1:]
    np.testing.assert_allclose(heights, (frame.mean() / frame[:280].std())[1:], rtol=0.01)


def test_it_serves_as_a_frozen_encoder(network, tmp_path):
    network.save_pretrained(tmp_path)
    settings = {"frozen_encoder": str(tmp_path), "training.steps": 1, "training.progress": False}
    model = train_from_scratch(waves(), "gateformer", context=32, horizon=8, overrides=settings).model
    assert torch.equal(model.temporal.backbone.embedding.project.weight, network.embedding.project.weight)


def test_the_mean_is_trained_towards_the_mean_and_the_median_is_not(network):
    rng = np.random.default_rng(0)
    spiky = pd.DataFrame({"y": 20.0 * (rng.random(1000) < 0.2) + rng.normal(size=1000)})
    changes = {"training.steps": 40, "periods": 1, "data.batch_size": 16, "training.average_decay": None}
    model = adapt_small(spiky, "head", changes, network, context=48).model
    past = tensor_of(spiky[800:]).unfold(-1, 48, 8)[0].transpose(0, 1)
    forecast = model.forecast(past, HORIZON)
    assert forecast.mean.mean().item() == pytest.approx(4, abs=1) and forecast.point.mean().abs() < 1
    assert not torch.equal(model.network.head.skew.weight, network.head.skew.weight)


@pytest.mark.parametrize("means", [False, True])
def test_dualweaver_recovers_the_mean(network, means):
    past, covariates = torch.randn(1, 3, 64), torch.randn(1, 2, 72)
    weaver = DualWeaverModel.around(network, variates=3, means=means, mean=[0] * 3, scale=[1] * 3)
    ours = weaver.forecast(past, 8, covariates=covariates)
    up, down = (network.forecast(sign * past, 8, covariates=covariates) for sign in (1, -1))
    expected = up.mean - down.mean, up.mean - down.mean if means else up.point - down.point
    for found, twice in zip((ours.mean, ours.point), expected, strict=True):
        assert ((found - twice / 2) / past.std(-1, keepdim=True)).abs().max() < 1e-3
