"""Means, totals over time and over items, and items that are new or have ended."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support.forecasting import promoted_shops
from timeloom import Forecaster, TimeloomError, TimeloomWarning, read_series
from timeloom.forecasters.items import with_totals

MONTHS = pd.date_range("2021-01-01", periods=48, freq="MS")
IDS = ["state", "shop"]


@pytest.fixture(scope="module")
def bundled():
    return Forecaster.from_pretrained()


class Fixed:
    """Forecasts one distribution for every step."""

    def __init__(self, distribution):
        self.distribution = distribution

    def predict(self, context, horizon):
        return self.predict_quantiles(context, horizon, [0.5])[..., 0]

    def predict_quantiles(self, context, horizon, levels):
        return np.tile(self.distribution.ppf(levels), (*context.shape[:2], horizon, 1))


def long_frame(values, **columns):
    """An item for each row of `values`, with no rows where it is NaN."""
    frame = pd.DataFrame({"item_id": [f"i{number:02}" for number in range(len(values))], **columns})
    frame = frame.merge(pd.DataFrame({"timestamp": MONTHS[: values.shape[1]]}), how="cross")
    return frame.assign(target=values.ravel()).dropna(subset="target")


def shops(noise=2.0, common=0.0):
    random = np.random.default_rng(0)
    values = 50 + 10 * np.arange(8)[:, None] + noise * random.normal(size=(8, 48))
    frame = long_frame(values + common * random.normal(size=48), state=[*"nnnnssss"], kind=[*"xyxyxyxy"])
    return frame.rename(columns={"item_id": "shop"})


@pytest.mark.parametrize(
    ("distribution", "mean"),
    [(stats.lognorm(0.6), np.exp(0.18)), (stats.norm(0, 1), (2 * np.pi) ** -0.5), (stats.norm(9, 1), 9)],
)
def test_the_mean_is_that_of_the_quantiles_above_the_floor(distribution, mean):
    forecast = Forecaster(Fixed(distribution)).predict(np.arange(1.0, 30), 2, point="mean")
    np.testing.assert_allclose(forecast, mean, 0.015)


def test_the_means_of_intermittent_demand_add_up_to_its_rate(bundled, caplog):
    random = np.random.default_rng(0)
    frame = long_frame(random.binomial(1, 0.15, (60, 48)) * random.integers(1, 8, (60, 48)))
    with caplog.at_level(logging.INFO, "timeloom"):
        assert bundled.predict_df(frame, prediction_length=6).predictions.mean() < 0.15
    assert "most medians are zero" in caplog.text
    means = bundled.predict_df(frame, prediction_length=6, point="mean").predictions
    assert means.mean() == pytest.approx(0.15 * 4, 0.15)


def test_zeros_that_follow_a_pattern_keep_a_mean_of_zero(bundled):
    sun = np.maximum(np.sin(np.arange(24 * 14 + 14) * 2 * np.pi / 24) - 0.3, 0)
    assert bundled.predict(sun, 6, point="mean").max() < 0.03


def test_a_cumulative_forecast_has_the_spread_of_a_sum():
    forecaster, past = (
        Forecaster(Fixed(stats.norm(50, 1))),
        np.random.default_rng(0).normal(50, 1, (20, 1, 300)),
    )
    mean, quantiles = forecaster.forecast(past, 16, [0.1, 0.9], cumulative=True)
    np.testing.assert_allclose(mean[0, 0], 50 * np.arange(1, 17))
    deviations = np.diff(quantiles)[:, 0, :, 0] / (2 * stats.norm.ppf(0.9))
    np.testing.assert_allclose(deviations[:, 0], 1)
    assert 4 < np.median(deviations[:, -1]) < 7  # 4 in truth, and 16 if the quantiles were added.


def test_the_lead_time_demand_of_a_slow_item_is_about_binomial(bundled):
    past = 4.0 * np.random.default_rng(0).binomial(1, 0.2, (20, 1, 300))
    totals = bundled.predict_quantiles(past, 50, [0.1, 0.5, 0.9], cumulative=True)[:, 0, -1].mean(0)
    np.testing.assert_allclose(totals, 4 * stats.binom.ppf([0.1, 0.5, 0.9], 50, 0.2), atol=20)


@pytest.mark.parametrize("cumulative", [False, True])
def test_means_add_up_over_nested_and_crossed_groups(bundled, cumulative):
    options = {"id_column": IDS, "totals": [["state"], ["kind"], ["state", "kind"]], "cumulative": cumulative}
    forecast = bundled.predict_df(shops(), prediction_length=3, **options)
    assert list(forecast)[:6] == [*IDS, "kind", "timestamp", "target_name", "predictions"]
    items = forecast[forecast.shop != "*"]
    assert len(items) == 8 * 3 and len(forecast) == (8 + 2 + 2 + 4 + 1) * 3
    for total in forecast[forecast.shop == "*"].itertuples():
        members = items[items.timestamp == total.timestamp]
        for name in ("state", "kind"):
            members = (
                members if getattr(total, name) == "*" else members[members[name] == getattr(total, name)]
            )
        assert total.predictions == pytest.approx(members.predictions.sum(), 1e-12)
    assert forecast.predictions.iloc[-1] == pytest.approx(680 * (3 if cumulative else 1), 0.02)


@pytest.mark.parametrize(("noise", "common", "deviation"), [(3, 0, 3 * 8**0.5), (0, 3, 3 * 8)])
def test_a_totals_interval_allows_for_errors_that_go_together(bundled, noise, common, deviation):
    total = bundled.predict_df(shops(noise, common), prediction_length=1, id_column=IDS, totals=[]).iloc[-1]
    assert (total["0.9"] - total["0.1"]) / (2 * stats.norm.ppf(0.9)) == pytest.approx(deviation, 0.35)


def test_a_promotion_reaches_the_total_and_its_explanation(bundled):
    past, future = promoted_shops(4)
    future["deal"] = np.where((future.item_id < "shop 2") & (future.timestamp.dt.day == 2), "yes", "no")
    total = bundled.explain_df(past, future, prediction_length=7, totals=[]).query("item_id == '*'")
    for name in ("predictions", "deal"):
        assert total[name].iloc[2] - total[name].median() == pytest.approx(60, abs=10)


@given(st.integers(0, 99), st.sampled_from([None, "median"]), st.booleans())
def test_any_panel_gives_totals_within_their_bounds(seed, point, cumulative):
    random = np.random.default_rng(seed)
    values = random.poisson(random.exponential(2, (4, 1)), (4, 14)).astype(float)
    values[:, :-1][random.random((4, 13)) < random.random((4, 1))] = np.nan
    options = {"totals": ["kind"], "point": point, "cumulative": cumulative, "bounds": (0, 3), "freq": "MS"}
    frame = long_frame(np.nan_to_num(values, nan=-1), kind=[*"aabb"]).replace(-1, np.nan)
    forecast = Forecaster(Fixed(stats.norm(1, 2))).predict_df(frame, prediction_length=2, **options)
    most = 3 * np.outer([1, 1, 1, 1, 2, 2, 4], [1, 1 + cumulative]).reshape(-1, 1)
    figures = forecast.loc[:, "predictions":].to_numpy()
    assert (figures >= 0).all() and (figures <= most + 1e-9).all() and (np.diff(figures[:, 1:]) >= 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": [["stat"]]}, 'Did you mean "state"'),
        ({"totals": [["price"]]}, "never change within an item"),
        ({"totals": True}, "list of groupings"),
        ({"point": "mode"}, '"mean" or "median"'),
        ({"totals": [], "df": shops().replace("i00", "*")}, "marks a total"),
    ],
)
def test_bad_options_are_explained(options, message):
    given = {"df": shops().assign(price=range(8 * 48)), "prediction_length": 1, "id_column": IDS} | options
    with pytest.raises(TimeloomError, match=message):
        Forecaster.from_pretrained("naive").predict_df(**given)


def test_recorded_totals_count_an_item_while_it_lasts():
    frame = long_frame(np.array([[1, 2, 3, 4], [np.nan, 10, 20, np.nan]]))
    total = with_totals(read_series(frame, id_column="item_id"), []).items[-1]
    assert total.key == ("*",) and total.values.tolist() == [[1, 12, 23, 4]]


def lifecycle():
    values = 100 + np.random.default_rng(0).normal(0, 10, (6, 36)).round()
    values[3, 20:] = values[4, -1] = values[5, :-1] = np.nan  # Ended, late and new.
    values[5, -1] = 40
    return long_frame(values)


def test_an_item_that_ended_is_left_out_and_a_young_one_is_like_the_others(bundled):
    with pytest.warns(TimeloomWarning, match='left out "i03", which ended before 2023-12-01'):
        forecast = bundled.predict_series(read_series(lifecycle()), 1).set_index("item_id")
    assert list(forecast.index) == ["i00", "i01", "i02", "i04", "i05"]
    assert (forecast.timestamp == "2024-01-01").all()
    assert forecast.predictions["i05"] == pytest.approx(40, abs=5)
    widths = (forecast["0.9"] - forecast["0.1"]) / forecast.predictions
    assert 0.8 < widths["i05"] / widths[:3].mean() < 2


def test_a_frames_items_keep_their_own_ends_unless_they_are_summed(bundled):
    assert bundled.predict_df(lifecycle(), prediction_length=1).timestamp.nunique() == 3
    with pytest.warns(TimeloomWarning, match='left out "i03"'):
        total = bundled.predict_df(lifecycle(), prediction_length=1, totals=[]).iloc[-1]
    assert total.predictions == pytest.approx(440, 0.05)


def test_a_new_item_takes_its_level_from_its_attributes_and_joins_the_total(bundled):
    noise = np.random.default_rng(0).lognormal(0, 0.1, (9, 36))
    values = np.outer([10, 30, 90], [1, 2, 4]).reshape(9, 1) * noise
    past = long_frame(values, brand=[*"aaabbbccc"], size=[1, 2, 3] * 3).query("item_id != 'i04'")
    future = pd.DataFrame({"item_id": ["i04"], "timestamp": MONTHS[37], "brand": "b", "size": 2})
    forecast = bundled.predict_df(past, future, prediction_length=3, totals=["brand"])
    new = forecast.query("item_id == 'i04'")
    assert new.brand.tolist() == ["b"] * 3 and new.timestamp.tolist() == MONTHS[36:39].tolist()
    np.testing.assert_allclose(new.predictions, [0, 60, 60], 0.2)  # It is launched in the second month.
    assert (new["0.1"][1:] < 55).all() and (new["0.9"][1:] > 65).all()
    np.testing.assert_allclose(
        forecast.query("item_id == '*' and brand == 'b'").predictions, [150, 210, 210], 0.1
    )


def test_a_plan_need_not_list_an_item_that_ended_but_must_list_the_others(bundled):
    past, future = promoted_shops(3)
    plan = future.query("item_id != 'shop 1'")
    with pytest.raises(TimeloomError, match='"shop 1"'):
        bundled.predict_df(past, plan, prediction_length=7)
    with pytest.warns(TimeloomWarning, match='left out "shop 1"'):
        forecast = bundled.predict_df(past.drop(range(200, 240)), plan, prediction_length=7)
    assert set(forecast.item_id) == {"shop 0", "shop 2"}


def test_the_total_of_one_item_is_that_item(bundled):
    forecast = bundled.predict_df(
        shops(), prediction_length=6, id_column=IDS, totals=["shop"], cumulative=True
    )
    own, total = (
        forecast.query(rule).loc[:, "predictions":] for rule in ("state != '*'", "state == '*' != shop")
    )
    np.testing.assert_allclose(own, total, 0.01)


def test_a_static_covariate_is_no_effect_and_tells_which_items_are_alike(bundled, recwarn):
    values = np.repeat([[10.0], [200]], 6, 0) * np.random.default_rng(0).uniform(0.9, 1.1, (12, 36))
    values[:6, ::12] *= 3  # Only the small ones peak in January.
    values[5, :-1] = np.nan
    forecast = bundled.predict_df(long_frame(values, size=[1] * 6 + [9] * 6), prediction_length=2)
    np.testing.assert_allclose(forecast.query("item_id == 'i05'").predictions, [30, 10], 0.25)
    assert not [each for each in recwarn if each.category is TimeloomWarning]


@pytest.mark.parametrize(
    ("past", "has_floor"),
    [
        ([0, 2, 0, 0, -1, 1, 0, 3, 0, 0], True),
        ([0, 2, 0, 0, 1, 1, 0, 3, 0, -1], True),
        ([8, 7, 6, 5, 4, 3, 2, 1, 0, -1], False),
        ([0, 2, -1, 0, -1, 1, 0, -3, 0, 0], False),
        ([0.5, 2.2, 0, 0, -1.3, 1, 0, 3, 0, 0], False),
    ],
)
def test_a_stray_return_leaves_a_count_its_floor(past, has_floor):
    assert (Forecaster.from_pretrained("naive").predict_quantiles(past, 1, [0.1]).item() == 0) == has_floor
