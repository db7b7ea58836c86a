import numpy as np
import pandas as pd
import pytest

from tests.support.forecasting import seasonal_series, small_time_tracker
from timeloom import Forecaster, TimeloomError, TimeloomWarning


@pytest.fixture
def sales():
    shops = {"north": ("2020-01-01", 36), "east": ("2020-07-01", 25)}
    return pd.concat(
        pd.DataFrame(
            {
                "item_id": shop,
                "timestamp": pd.date_range(start, periods=months, freq="MS"),
                "target": seasonal_series(months, seed=months),
            }
        )
        for shop, (start, months) in shops.items()
    ).reset_index(drop=True)


def test_each_item_goes_on_from_its_own_end_with_the_calendars_season(sales):
    forecast = Forecaster.from_pretrained("seasonal-naive").predict_df(
        sales.sample(frac=1, random_state=0), prediction_length=3, quantile_levels=[0.1, 0.9]
    )
    assert list(forecast) == ["item_id", "timestamp", "target_name", "predictions", "0.1", "0.9"]
    year_later = sales.assign(timestamp=sales["timestamp"] + pd.DateOffset(years=1))
    joined = forecast.merge(year_later, on=["item_id", "timestamp"])
    assert len(joined) == 6
    np.testing.assert_array_equal(joined["predictions"], joined["target"])
    assert forecast.groupby("item_id")["timestamp"].min().astype(str).to_dict() == {
        "north": "2023-01-01",
        "east": "2022-08-01",
    }


def test_several_targets_under_the_users_own_names(sales):
    frame = sales.set_axis(["shop", "month", "units"], axis=1).assign(cost=lambda rows: -3 * rows["units"])
    forecaster = Forecaster(small_time_tracker())
    forecast = forecaster.predict_df(
        frame, prediction_length=4, id_column="shop", timestamp_column="month", target=["units", "cost"]
    )
    for (shop, target), rows in forecast.groupby(["shop", "target_name"]):
        expected = forecaster.predict_quantiles(frame.loc[frame["shop"] == shop, target], 4)[0, 0]
        np.testing.assert_allclose(rows.loc[:, "0.1":"0.9"], expected, 1e-5)


def test_an_empty_item_is_named(sales):
    sales.loc[sales["item_id"] == "east", "target"] = np.nan
    with pytest.warns(TimeloomWarning, match='NaN for "east"'):
        forecast = Forecaster.from_pretrained("naive").predict_df(sales, prediction_length=2)
    assert forecast["predictions"].isna().tolist() == (forecast["item_id"] == "east").tolist()


def test_unused_covariates_are_named(sales):
    forecaster = Forecaster.from_pretrained("naive")
    future = forecaster.predict_df(sales, prediction_length=2)[["item_id", "timestamp"]].assign(price=1.0)
    with pytest.warns(TimeloomWarning, match='ignores "price"'):
        forecaster.predict_df(sales.assign(price=sales.index % 5), future_df=future, prediction_length=2)


def test_a_wrong_column_is_named(sales):
    with pytest.raises(TimeloomError, match="tagret"):
        Forecaster.from_pretrained("naive").predict_df(sales, prediction_length=2, target="tagret")
