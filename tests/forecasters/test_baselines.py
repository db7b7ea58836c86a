import numpy as np
import pytest
from scipy import stats
from statsforecast import models

from tests.support.forecasting import seasonal_series
from timeloom import Forecaster, TimeloomError, TimeloomWarning
from timeloom.forecasters.statistical import Statistical

nan = np.nan


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("seasonal-naive", models.SeasonalNaive(12)),
        ("naive", models.Naive()),
        ("ets", models.AutoETS(12)),
        ("theta", models.AutoTheta(12)),
    ],
)
def test_point_forecasts_equal_statsforecasts(name, reference):
    values = seasonal_series(75)
    forecast = Forecaster.from_pretrained(name, season=12).forecast(values, 30, [0.1, 0.9])
    np.testing.assert_allclose(forecast.point[0, 0], reference.forecast(values, 30)["mean"], 1e-6)
    assert (forecast.quantiles[..., 0] < forecast.point).all()
    assert (forecast.quantiles[..., 1] > forecast.point).all()


@pytest.mark.parametrize("name", ["croston", "tsb"])
def test_croston_and_tsb_smooth_the_sizes_and_how_often_they_come(name):
    past, sizes, gaps = [0, 0, 3, 0, 5, 0, 0, 0, 2, 0], [3, 5, 2], [3, 2, 4]

    def smoothed(values):
        return values[0] if len(values) == 1 else 0.1 * values[-1] + 0.9 * smoothed(values[:-1])

    rate = 1 / smoothed(gaps) if name == "croston" else smoothed([float(value > 0) for value in past])
    np.testing.assert_allclose(Forecaster(Statistical(name)).predict(past, 2), smoothed(sizes) * rate, 1e-6)


def test_seasonal_naive_intervals_widen_with_the_root_of_the_seasons_ahead():
    upper = Forecaster.from_pretrained("seasonal-naive", season=2).predict_quantiles([1, 5, 4, 1], 4, [0.975])
    deviation = np.sqrt((3**2 + 4**2) / 2) * np.sqrt([1, 1, 2, 2])
    np.testing.assert_allclose(upper.ravel(), [4, 1, 4, 1] + stats.norm.ppf(0.975) * deviation)


@pytest.mark.parametrize(
    ("past", "expected"),
    [
        ([1, 2, 3, 4, nan, 6], [4, 2, 6]),
        ([nan, 2, 3, nan, 5, nan], [5, 5, 3]),
        ([1, 2], [2, 2, 2]),
        ([7], [7, 7, 7]),
    ],
)
def test_seasonal_naive_with_gaps_and_short_pasts(past, expected):
    forecast = Forecaster.from_pretrained("seasonal-naive", season=3).forecast(past, 3)
    np.testing.assert_array_equal(forecast.point.ravel(), expected)
    assert np.isfinite(forecast.quantiles).all()


def test_each_series_finds_its_own_season():
    clean = np.stack([seasonal_series(1, 230, season=season, noise=0) for season in (7, 12, 24)])
    forecast = Forecaster.from_pretrained("seasonal-naive").predict(clean[..., :200], 30)
    np.testing.assert_allclose(forecast, clean[..., 200:])


@pytest.mark.parametrize(("name", "season"), [("ets", 12), ("ets", 48), ("theta", 12)])
def test_a_gap_at_the_end_keeps_the_season_in_step(name, season):
    values = seasonal_series(8 * season, season=season, noise=0.02)
    past = values[:-season].copy()
    past[:3] = past[20] = past[-5:] = nan
    forecast = Forecaster.from_pretrained(name, season=season).predict(past, season)
    np.testing.assert_allclose(forecast[0, 0], values[-season:], atol=0.15)


def test_a_series_too_short_to_fit_falls_back_aloud():
    with pytest.warns(TimeloomWarning, match="seasonal naive stands in"):
        forecast = Forecaster.from_pretrained("ets", season=12).predict([[1.0, 2.0], [4.0] * 30], 2)
    np.testing.assert_array_equal(forecast[:, 0], [[2, 2], [4, 4]])


def test_linear_equals_least_squares_on_the_stacked_windows():
    training = seasonal_series(2, 150) * [[1], [50]]
    standard = (training - training.mean(-1, keepdims=True)) / training.std(-1, keepdims=True)
    windows = np.array([row[start : start + 29] for row in standard for start in range(122)])
    windows -= windows[:, :24].mean(-1, keepdims=True)
    inputs = np.concatenate([windows[:, :24], 10 * np.eye(24)])
    weights = np.linalg.lstsq(inputs, np.concatenate([windows[:, 24:], np.zeros((24, 5))]))[0]

    past = training[:, -24:]
    expected = (past - past.mean(-1, keepdims=True)) @ weights + past.mean(-1, keepdims=True)
    forecaster = Forecaster.fit_linear([training], 5, context_length=24)
    np.testing.assert_allclose(forecaster.predict([training], 5)[0], expected)


def test_linear_intervals_cover_new_series():
    forecaster = Forecaster.fit_linear(seasonal_series(4, 1, 600, noise=0.5), 6, context_length=48)
    fresh = seasonal_series(500, 1, 54, noise=0.5, seed=1)
    low, high = np.moveaxis(forecaster.predict_quantiles(fresh[..., :48], 6, [0.1, 0.9]), -1, 0)
    assert ((low < fresh[..., 48:]) & (fresh[..., 48:] < high)).mean() == pytest.approx(0.8, abs=0.04)


def test_linear_says_how_much_data_it_needs():
    with pytest.raises(TimeloomError, match="needs 120 steps"):
        Forecaster.fit_linear(seasonal_series(100), 20, context_length=100)
