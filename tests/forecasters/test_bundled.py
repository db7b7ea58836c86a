"""What users may count on from the weights in the package."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import timeloom
from launch.quickstart import carbon_dioxide
from timeloom import Forecaster, TimeloomWarning

TIME = np.arange(400.0)
SEASON = 50 + 10 * np.sin(2 * np.pi * TIME / 24)


@pytest.fixture(scope="module")
def bundled():
    return Forecaster.from_pretrained()


def predict(forecaster, values, horizon):
    return forecaster.predict(np.asarray(values, float)[None, None], horizon)[0, 0]


def test_the_weights_are_small():
    assert sum(file.stat().st_size for file in Path(timeloom.__file__).with_name("bundled").iterdir()) < 25e6


@pytest.mark.parametrize("value", [0, -3.5, 1e12])
def test_a_constant_stays_constant_within_an_interval_that_starts_narrow(bundled, value):
    point, quantiles = bundled.forecast(np.full((1, 1, 100), value), 50)
    assert (point == value).all()
    assert (bundled.predict(np.full((1, 1, 100), value), 50, point="mean") == value).all()
    assert (np.ptp(quantiles, -1) > 0).all()
    np.testing.assert_allclose(quantiles[..., 0, :], value, atol=0.05 * max(abs(value), 1))


@pytest.mark.parametrize("length", [60, 300])
@pytest.mark.parametrize("slope", [2, -0.5])
def test_a_line_goes_on(bundled, length, slope):
    line = 7 + slope * TIME[: length + 24]
    assert np.abs(predict(bundled, line[:length], 24) - line[length:]).max() < 0.2 * 24 * abs(slope)


@pytest.mark.parametrize("period", [7, 12, 24, 17, 37.5])
def test_a_clean_season_goes_on(bundled, period):
    wave = np.sin(2 * np.pi * TIME / period)
    assert np.abs(predict(bundled, wave[:-32], 32) - wave[-32:]).mean() < 0.15


def test_a_sharp_shape_repeats(bundled):
    series = np.tile(np.random.default_rng(0).exponential(size=24), 20)
    assert np.abs(predict(bundled, series[:-48], 48) - series[-48:]).mean() < 0.05


@pytest.mark.parametrize(("steps", "factor"), [(300, 30), (300, 1e6), (4000, 1e3), (7000, -1e3)])
def test_a_wild_stretch_long_ago_does_not_reach_the_forecast(bundled, steps, factor):
    season = 10 + np.sin(2 * np.pi * np.arange(8240) / 24)
    past = season[:-48] + np.random.default_rng(0).normal(0, 0.2, 8192)
    past[:steps] *= factor
    assert np.abs(predict(bundled, past, 48) - season[-48:]).mean() < 0.1


def test_five_points_give_a_forecast_near_them(bundled):
    assert np.abs(predict(bundled, [10, 12, 11, 13, 12], 5) - 12).max() < 3


@pytest.mark.parametrize(
    "gaps", [np.random.default_rng(0).random(376) < 0.1, TIME[:376] >= 366], ids=["10%", "end"]
)
def test_a_season_goes_on_through_gaps(bundled, gaps):
    forecast = predict(bundled, np.where(gaps, np.nan, SEASON[:376]), 24)
    assert np.abs(forecast - SEASON[376:]).mean() < 1.5


def test_an_empty_series_is_named_and_harms_no_other(bundled):
    frame = pd.DataFrame(
        {
            "item_id": np.repeat(["full", "hollow"], 400),
            "timestamp": np.tile(pd.date_range("2020", periods=400, freq="h"), 2),
            "target": np.r_[SEASON, np.full(400, np.nan)],
        }
    )
    with pytest.warns(TimeloomWarning, match="hollow"):
        forecast = bundled.predict_df(frame, prediction_length=12).set_index("item_id")["predictions"]
    assert forecast["hollow"].isna().all()
    np.testing.assert_allclose(
        forecast["full"], bundled.predict_df(frame[:400], prediction_length=12).predictions, atol=1e-3
    )


def test_infinities_count_as_missing(bundled):
    with pytest.warns(TimeloomWarning, match="(?i)infinit"):
        forecast = predict(bundled, np.where(TIME % 97 == 5, np.inf, SEASON), 24)
    np.testing.assert_array_equal(forecast, predict(bundled, np.where(TIME % 97 == 5, np.nan, SEASON), 24))


def test_quantiles_stay_ordered_far_ahead(bundled):
    walks = np.random.default_rng(0).normal(size=(4, 1, 400)).cumsum(-1) + SEASON
    quantiles = bundled.predict_quantiles(walks, 1000, [0.01, 0.1, 0.25, 0.5, 0.9, 0.99], bounds=None)
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) > 0).all()


def test_a_record_that_rounding_ties_is_no_ceiling():
    past = carbon_dioxide().to_numpy()
    assert (past == np.nanmax(past)).sum() == 2
    # The record of 373.9 ppm had risen by about 1.5 a year for decades.
    assert Forecaster.from_pretrained().predict(past, 104).max() > 376


@pytest.mark.parametrize("length", [48, 120, 300])
@pytest.mark.parametrize("change", [-3, -1.5, 2, 3.5])
def test_growth_and_decay_go_on(bundled, length, change):
    curve = 1000 * np.exp(change * TIME[: length + length // 4] / length)
    past = curve[:length] * np.random.default_rng(0).normal(1, 0.01, length)
    moved = predict(bundled, past, length // 4)[-1] - curve[length - 1]
    assert moved == pytest.approx(curve[-1] - curve[length - 1], rel=0.2)


@pytest.mark.parametrize(("zeros", "rate", "length"), [(0, 0.3, 24), (30, 0.08, 30)], ids=["brisk", "launch"])
def test_young_growth_goes_on(bundled, zeros, rate, length):
    curve = 10 * np.exp(rate * TIME[: length + 6])
    past = np.r_[np.zeros(zeros), curve[:length] * np.random.default_rng(0).normal(1, 0.01, length)]
    moved = predict(bundled, past, 6)[-1] - curve[length - 1]
    assert moved == pytest.approx(curve[-1] - curve[length - 1], rel=0.15)


@pytest.mark.parametrize("value", [0.002, 10, 1e12])
def test_one_observation_says_little_of_the_next(bundled, value):
    low, high = bundled.predict_quantiles(np.full((1, 1, 1), value), 1, [0.1, 0.9]).ravel() / value
    assert low < 0.85
    assert high > 1.15


@pytest.mark.parametrize(("rest", "sign"), [(0, 1), (0.35, 1), (100, -1)], ids=["zero", "floor", "ceiling"])
def test_intervals_hold_the_value_that_a_series_rests_on(bundled, rest, sign):
    """An end that is off by rounding would miss every step at rest."""
    random = np.random.default_rng(0)
    is_open = (np.arange(4000) + np.arange(8)[:, None]) % 24 < 8
    past = rest + sign * is_open * random.gamma(1, 3, is_open.shape) * (random.random(is_open.shape) < 0.7)
    ends = bundled.predict_quantiles(past[:, None], 48, [0.01, 0.99])
    assert ((ends[..., 0] <= rest) & (rest <= ends[..., 1])).all()
    assert set(ends[abs(ends - rest) < 1e-6]) == {rest}
