"""What a network is handed, and what is taken from it."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

from modeling.base import Forecast, ForecastConfig, ForecastModel
from tests.support.forecasting import promoted_shops, small_time_tracker
from timeloom import Forecaster, TimeloomError
from timeloom.forecasters.method import Method, Prediction


class Network(ForecastModel):
    """Repeats the last value, and keeps what it was shown."""

    reads_covariates = True
    device = torch.device("cpu")

    def __init__(self):
        super().__init__(ForecastConfig(quantile_levels=[0.1, 0.5, 0.9]))

    def forecast(self, past_values, prediction_length, **inputs):
        self.past, self.inputs, last = past_values, inputs, past_values[..., -1:]
        return Forecast(last, last[..., None] + torch.tensor([-1, 0, 1]), last + 0.25)


def test_a_network_that_has_a_mean_gives_it():
    assert [Forecaster(Network()).predict([5.0], 1, point=each).item() for each in ("median", "mean")] == [
        5,
        5.25,
    ]


def test_the_recent_past_sets_the_level_of_a_networks_mean_for_intermittent_demand():
    past = 20.0 * np.random.default_rng(0).binomial(1, 0.1, (200, 1, 100))
    past[..., -1] = 0  # So that the network's own mean is 0.25.
    assert Forecaster(Network()).predict(past, 1, point="mean").mean() == pytest.approx(2, 0.2)
    assert Forecaster.from_pretrained("naive").predict(past, 1, point="mean").max() == 0


@pytest.fixture(scope="module")
def grouped():
    groups = {"group_layers": 1, "head": "steps", "head_edition": 2, "step_size": 16, "attended_length": 256}
    return Forecaster(small_time_tracker(**groups, private_experts=0, patch_length=32, context_length=256))


@pytest.mark.parametrize(
    ("asked", "variates", "together", "shown"),
    [(None, 3, 1, False), (False, 3, 1, False), (True, 3, 3, True), (True, 33, 1, True)],
)
def test_a_group_network_reads_its_group_when_asked(grouped, asked, variates, together, shown):
    past, covariates = np.random.default_rng(0).normal(size=(1, variates, 40)), np.ones((1, 2, 42))
    with mock.patch.object(grouped.method.model, "forecast", wraps=grouped.method.model.forecast) as forecast:
        grouped.predict(past, 2, covariates=covariates.cumsum(-1) % 3, use_covariates=asked)
    assert (forecast.call_args.args[0].shape[1], "covariates" in forecast.call_args.kwargs) == (
        together,
        shown,
    )


def test_asked_to_read_its_group_a_network_gives_the_mean_of_its_forecasts_with_and_without(grouped):
    past = torch.randn(1, 2, 20, generator=torch.Generator().manual_seed(0)).double()  # Too short to lead.
    together, alone = (grouped.method.model.forecast(each, 3).point for each in (past, past.transpose(0, 1)))
    expected = (together + alone.transpose(0, 1)).detach() / 2
    np.testing.assert_allclose(grouped.predict(past, 3, use_covariates=True), expected, atol=1e-5)


@pytest.mark.parametrize("asked", [None, True])
def test_a_group_network_plans_and_its_explanation_adds_up(grouped, asked):
    options = {"prediction_length": 7, "totals": [], "cumulative": True, "use_covariates": asked}
    parts = grouped.explain_df(*promoted_shops(3, days=60), **options)
    np.testing.assert_allclose(parts.baseline + parts.deal, parts.predictions)
    for name in ("predictions", "deal"):
        items, total = np.split(parts[name].to_numpy().reshape(4, 7), [3])
        np.testing.assert_allclose(items.sum(0), total[0])
    assert parts.deal.abs().max() > 10


def test_a_trend_goes_on_through_blank_rows_at_the_end_with_a_wider_interval():
    line = 100 + 2.0 * np.arange(40) + np.random.default_rng(0).normal(size=40)
    pasts = [np.where(np.arange(40) < 40 - gap, line, np.nan) for gap in (0, 3, 7)]
    point, quantiles = Forecaster.from_pretrained().forecast(pasts, 2, [0.1, 0.9])
    np.testing.assert_allclose(point[:, 0], [[180, 182]] * 3, atol=5)
    assert (np.diff(np.diff(quantiles)[:, 0, 0, 0]) > 0).all()


class Follower(Method):
    """Forecasts its covariate plus the step's number, as far as its `reach`."""

    name, reads_covariates, has_quantiles = "follower", True, False

    def __init__(self, reach):
        self.reach = reach

    def forecast(self, batch, request):
        if request.horizon > self.reach:
            raise TimeloomError("too far")
        steps = batch.origin[:, None, None] + np.arange(request.horizon)
        return Prediction.point_only(batch.covariates[..., -request.horizon :] + steps)


@pytest.mark.parametrize("reach", [2, 100])
def test_covariates_and_dates_stay_aligned_through_a_final_gap(reach):
    pasts = [np.where(np.arange(9) < 9 - gap, 1, np.nan) for gap in (0, 1, 3, 4, 8)]
    point = Forecaster(Follower(reach)).predict(pasts, 2, covariates=[100.0 * np.arange(11)] * 5)
    np.testing.assert_array_equal(point[:, 0], [[909, 1010]] * 5)


def test_a_network_on_mps_gets_float32(monkeypatch):
    monkeypatch.setattr(Network, "device", torch.device("mps"))
    monkeypatch.setattr(torch, "as_tensor", lambda values, dtype, device: torch.tensor(values, dtype=dtype))
    Forecaster(network := Network()).predict([5.0], 1, covariates=[1.0, 2.0])
    assert network.past.dtype == network.inputs["covariates"].dtype == torch.float32


def test_a_network_gets_numbers_as_they_are_text_as_indicators_and_no_static_covariate():
    own = {"sky": ["sun", "rain", None, "rain"], "visits": [1, 2, 3, 4], "target": 1.0}
    past = pd.DataFrame(
        {"item_id": "a", "timestamp": pd.date_range("2024-01-01", periods=4), "size": 1} | own
    )
    past = pd.concat([past, past.assign(item_id="b", size=2, sky="fog")])
    future = pd.DataFrame({"item_id": ["a", "b"], "timestamp": pd.Timestamp("2024-01-05"), "sky": "sun"})
    forecaster, nan = Forecaster(network := Network()), np.nan
    forecaster.predict_df(past, future, prediction_length=1)
    first, second = network.inputs["covariates"].numpy()
    np.testing.assert_array_equal(first, [[0, 1, nan, 1, 0], [1, 0, nan, 0, 1], [nan] * 5, [1, 2, 3, 4, nan]])
    np.testing.assert_array_equal(second[:2], [[1, 1, 1, 1, 0], [nan] * 5])
    forecaster.predict_df(past, future, prediction_length=1, use_covariates=False)
    assert network.inputs == {}
