import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support.forecasting import MeanModel, seasonal_series, small_time_tracker
from timeloom import Forecaster, TimeloomError, TimeloomWarning
from timeloom.forecasters import contexts
from timeloom.forecasters.quantiles import DECILES, interpolate


@pytest.fixture(scope="module")
def model():
    return small_time_tracker()


def direct(model, past, horizon):
    with torch.no_grad():
        return model.forecast(torch.from_numpy(past), horizon)


@pytest.mark.parametrize("mixed_layers", [0, 1])
def test_batches_of_any_size_give_the_models_own_forecast(mixed_layers, monkeypatch):
    model, context = small_time_tracker(mixed_layers=mixed_layers), seasonal_series(5, 3, 100)
    monkeypatch.setattr(contexts, "BATCH_POINTS", 600)
    expected = direct(model, context, 20)
    np.testing.assert_allclose(Forecaster(model).predict(context, prediction_length=20), expected.point, 1e-5)
    np.testing.assert_allclose(Forecaster(model).predict_quantiles(context, 20), expected.quantiles, 1e-5)


def test_a_ragged_list_equals_each_series_alone(model):
    items = [seasonal_series(2, length, seed=length) for length in (70, 1, 30, 200, 29, 5)]
    alone = np.concatenate([direct(model, item[None], 9).point for item in items])
    np.testing.assert_allclose(Forecaster(model).predict(items, 9), alone, 1e-5)


def test_batches_stay_bounded_and_are_cut_to_the_context():
    spy = MeanModel()
    context = np.broadcast_to(np.arange(3000.0), (2000, 1, 3000))
    forecast = Forecaster(spy, context_length=1000).predict(context, 4)
    assert max(batch.size for batch in spy.shown) <= contexts.BATCH_POINTS
    np.testing.assert_array_equal(forecast, np.full((2000, 1, 4), 2499.5))


def test_small_changes_on_a_large_level_survive(model):
    context, forecaster = seasonal_series(2, 1, 64), Forecaster(model)
    shifted = forecaster.predict(context + 1e9, 8) - 1e9
    np.testing.assert_allclose(shifted, forecaster.predict(context, 8), atol=1e-4)


def test_a_model_in_training_is_left_in_training():
    model = small_time_tracker(mixed_layers=1)
    context = seasonal_series(1, 4, 64)
    expected = direct(model, context, 8).point
    model.train()
    model.head.eval()
    np.testing.assert_allclose(Forecaster(model).predict(context, 8), expected, 1e-6)
    assert model.training and model.embedding.training and not model.head.training


def test_levels_come_back_in_the_order_asked(model):
    context, forecaster = seasonal_series(1, 1, 64), Forecaster(model)
    deciles = forecaster.predict_quantiles(context, 8)
    chosen = forecaster.predict_quantiles(context, 8, quantile_levels=[0.9, 0.1, 0.5, 0.9])
    np.testing.assert_array_equal(chosen, deciles[..., [8, 0, 4, 8]])


def test_interpolation_is_exact_for_a_normal_distribution_tails_included():
    wanted = [0.001, 0.025, 0.25, 0.5, 0.77, 0.999]
    found = interpolate(stats.norm.ppf(DECILES, 3, 2), DECILES, wanted)
    np.testing.assert_allclose(found, stats.norm.ppf(wanted, 3, 2))


@given(
    known=st.lists(st.floats(-1e6, 1e6), min_size=9, max_size=9).map(sorted),
    wanted=st.lists(st.floats(1e-6, 1 - 1e-6), min_size=2, max_size=12).map(sorted),
)
def test_interpolated_quantiles_do_not_cross(known, wanted):
    assert (np.diff(interpolate(np.array(known), DECILES, wanted)) >= -1e-9).all()


def test_a_point_model_says_that_it_has_no_interval():
    forecaster, context = Forecaster(small_time_tracker(quantile_levels=[])), seasonal_series(2, 1, 40)
    assert not forecaster.has_quantiles
    with pytest.warns(TimeloomWarning, match="point forecast alone"):
        quantiles = forecaster.predict_quantiles(context, 5, [0.1, 0.9])
    np.testing.assert_array_equal(quantiles, np.stack([forecaster.predict(context, 5)] * 2, axis=-1))


@pytest.mark.parametrize("name", ["network", "seasonal-naive", "naive", "theta"])
def test_an_empty_series_gets_nan_and_harms_no_other(name, model):
    forecaster = Forecaster(model) if name == "network" else Forecaster.from_pretrained(name, season=12)
    context = seasonal_series(2, 2, 60)
    expected = forecaster.predict_quantiles(context, 6)
    context[1, 0] = expected[1, 0] = np.nan
    with pytest.warns(TimeloomWarning, match=r"no value to forecast from.*context\[1\]\[0\]\.$"):
        np.testing.assert_allclose(forecaster.predict_quantiles(context, 6), expected, 1e-5)


def test_a_series_that_ended_before_the_context_is_told_apart(model):
    context = np.concatenate([np.ones(10), np.full(64, np.nan)])
    with pytest.warns(TimeloomWarning, match="in the last 64 steps"):
        assert np.isnan(Forecaster(model).predict([context, np.ones(3), np.empty(0)], 2)[[0, 2]]).all()


def test_infinities_count_as_missing_and_the_input_is_untouched(model):
    gaps = seasonal_series(1, 2, 64)
    infinite = gaps.copy()
    gaps[0, 1, [5, 63]], infinite[0, 1, [5, 63]] = np.nan, [np.inf, -np.inf]
    with pytest.warns(TimeloomWarning, match=r"Infinite values count as missing in context\[0\]\[1\]"):
        forecast = Forecaster(model).predict(infinite, 8)
    np.testing.assert_array_equal(forecast, Forecaster(model).predict(gaps, 8))
    assert np.isinf(infinite).sum() == 2


def test_a_model_that_fails_on_a_series_is_reported():
    with pytest.warns(TimeloomWarning, match=r"no finite forecast.*context\[1\]"):
        forecast = Forecaster(MeanModel()).predict([[1.0, 3.0], [1.0, np.nan]], 1)
    np.testing.assert_array_equal(forecast.ravel(), [2, np.nan])


@pytest.mark.parametrize(
    "context",
    [
        [1, 2, 3],
        [[1, 2, 3]],
        np.array([[[1, 2, 3]]], dtype=np.int8),
        torch.tensor([[[1.0, 2, 3]]], dtype=torch.bfloat16, requires_grad=True),
        np.ma.masked_equal([1, 2, 3, -999], -999),
    ],
)
def test_forms_of_context(context):
    np.testing.assert_array_equal(Forecaster.from_pretrained("naive").predict(context, 2), [[[3, 3]]])


@pytest.mark.parametrize(
    ("context", "horizon", "levels", "message"),
    [
        (np.ones((3, 10)), 2, [0.5], r"shape \(3, 10\).*context\[:, None\]"),
        ([np.ones((2, 5)), np.ones((3, 5))], 2, [0.5], "3 variates and item 0 has 2"),
        ([], 2, [0.5], "no series"),
        ([["a", "b"]], 2, [0.5], "not an array of numbers"),
        ([1.0], 0, [0.5], "prediction_length must be a whole number"),
        ([1.0], 2.5, [0.5], "prediction_length must be a whole number"),
        ([1.0], 10**9, [0.5], "horizon must be from 1 to"),
        ([1.0], 2, [90], "between 0 and 1"),
        ([1.0], 2, 0.5, "must be a list"),
    ],
)
def test_bad_requests_are_explained(context, horizon, levels, message):
    with pytest.raises(TimeloomError, match=message):
        Forecaster.from_pretrained("naive").predict_quantiles(context, horizon, levels)


def test_a_forecast_of_the_wrong_shape_is_not_broadcast():
    class Careless:
        def predict(self, context, prediction_length):
            return np.zeros(prediction_length)

    with pytest.raises(TimeloomError, match=r"Careless.predict returned shape \(4,\)"):
        Forecaster(Careless()).predict(np.ones((2, 3, 9)), 4)


def test_baselines_do_not_import_torch():
    code = (
        "import sys, timeloom; timeloom.evaluate([range(60)], ['seasonal-naive', 'linear'], 3, season=4);"
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
