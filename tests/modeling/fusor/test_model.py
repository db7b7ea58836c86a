import numpy as np
import pytest
import torch
from scipy.special import huber, softmax

from modeling import ARCHITECTURES, Forecast
from modeling.base import DECILES
from modeling.fusor.baselines import SeasonalNaiveConfig, SeasonalNaiveModel
from modeling.fusor.features import meta_features, variate_features
from modeling.fusor.members import NETWORKS, NetworkMember
from modeling.fusor.model import FusorConfig, FusorModel
from tests.support.time_tracker import small_model, wavy
from timeloom import Forecaster

LADDER = torch.arange(-4, 5.0).double()


def level(shift, width=None):
    def predict(past, horizon):
        point = (past[..., -1:] + shift).expand(-1, -1, horizon)
        return Forecast(point=point, quantiles=None if width is None else point[..., None] + width * LADDER)

    return predict


def fusor(**members):
    kinds = {name: {"kind": "object"} for name in members}
    model = FusorModel(
        FusorConfig(member_names=list(members), members=kinds, context_length=32, quantile_levels=DECILES)
    )
    torch.manual_seed(0)
    for weights in model.gate.parameters():
        weights.requires_grad_(False).normal_(0, 0.3)
    model.attach(members)
    return model


@pytest.mark.parametrize("each_variate", [False, True])
def test_the_forecast_and_the_loss_are_the_papers(each_variate):
    model, past, future = fusor(a=level(1, 1), b=level(2, 3), c=level(-4)), wavy(4, 2, 32), wavy(4, 2, 3, 1)
    model.config.each_variate = each_variate
    features = variate_features(past, unit_free=True)
    if not each_variate:
        features[:] = meta_features(past, unit_free=True)[:, None]
    scaled = np.arcsinh(features.numpy()).clip(-3, 3)
    weights = softmax(scaled @ model.gate.weight.numpy().T + model.gate.bias.numpy(), axis=-1)
    point = past[..., -1:].numpy() + (weights @ [1, 2, -4])[..., None]
    width = weights[..., :2] @ [1, 3] / weights[..., :2].sum(-1)  # The third member has no quantiles.
    forecast = model.forecast(past, 1)
    np.testing.assert_allclose(model.member_weights(past), weights, atol=1e-5)
    np.testing.assert_allclose(forecast.point, point, atol=1e-5)
    quantiles = point[..., None] + width[..., None, None] * LADDER.numpy()
    np.testing.assert_allclose(forecast.quantiles, quantiles, atol=1e-4)
    errors = (future.numpy() - point) / past.numpy().std(-1, keepdims=True)
    assert float(model(past, future).loss) == pytest.approx(huber(1, errors).mean(), rel=1e-4)


@pytest.mark.parametrize("raises", [False, True])
def test_a_member_is_dropped_only_for_the_window_on_which_it_fails(raises):
    def fragile(past, horizon):
        is_odd = past[:, :1, :1] > 100
        if raises and is_odd.any():
            raise RuntimeError("too large")
        return Forecast(**level(5, 2)(past.where(~is_odd, torch.nan), horizon))

    past = wavy(5, 2, 32)
    past[3, 0, 0] = 200
    with pytest.warns(UserWarning, match='"b" is dropped.*' + ("too large" if raises else "NaN")):
        forecast = fusor(a=level(1, 1), b=fragile).forecast(past, 4)
    expected = fusor(a=level(1, 1), b=level(5, 2)).forecast(past, 4).quantiles.clone()
    expected[3] = level(1, 1)(past, 4).quantiles[3]
    torch.testing.assert_close(forecast.quantiles, expected)


def test_a_large_level_survives_and_an_empty_variate_harms_no_other():
    past = wavy(2, 2, 32) + 1e9
    past[0, 1] = torch.nan
    point = fusor(a=level(1), b=level(1), c=level(1)).forecast(past, 1).point
    torch.testing.assert_close(point, past[..., -1:] + 1, rtol=0, atol=1e-4, equal_nan=True)


def test_every_architecture_can_be_carried():
    assert set(ARCHITECTURES.values()) <= set(NETWORKS.values())


def test_other_quantile_levels_become_the_forecasters_deciles():
    model, past = small_model(quantile_levels=[0.2, 0.5, 0.75]), wavy(2, 1, 32)
    expected = Forecaster(model).predict_quantiles(past, 5)
    np.testing.assert_allclose(NetworkMember(model, 96)(past, 5).quantiles.detach(), expected, atol=1e-6)


@pytest.mark.parametrize("length", [4, 6, 40])
def test_seasonal_naive_in_torch_is_the_forecasters(length):
    past = wavy(3, 2, length)
    past[0, 0, -2] = past[1, 1, :3] = torch.nan
    forecast = SeasonalNaiveModel(SeasonalNaiveConfig([6], quantile_levels=DECILES)).forecast(past, 15)
    expected = Forecaster.from_pretrained("seasonal-naive", season=6).predict_quantiles(past, 15)
    np.testing.assert_allclose(forecast.quantiles, expected)


def test_of_several_seasons_each_series_repeats_its_own():
    series = torch.stack([torch.arange(50.0) % 5, torch.arange(50.0) % 7])[None]
    model = SeasonalNaiveModel(SeasonalNaiveConfig([5, 7], quantile_levels=DECILES))
    assert torch.equal(model.forecast(series[..., :40], 10).point, series[..., 40:].double())
