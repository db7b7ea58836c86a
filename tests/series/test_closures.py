import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from timeloom import Forecaster, TimeloomError, read_series

SUMMER, WINTER = [7, 8], [11, 12, 1, 2, 3, 4]


def open_dates(frequency, months, now="2023-06-16"):
    dates = pd.date_range("2019-01-01", "2026-12-31", freq=frequency)
    dates = dates[~dates.month.isin(months)]
    return dates[dates < now], dates[dates >= now]


@pytest.mark.parametrize("months", [SUMMER, WINTER, [2, 8]])
@pytest.mark.parametrize("frequency", ["MS", "ME", "W", "B", "D", "6h"])
def test_what_every_year_lacks_is_not_forecast(frequency, months):
    past, future = open_dates(frequency, months)
    series = read_series(pd.DataFrame({"date": past, "pupils": 5}))
    assert list(series.items[0].future_timestamps(len(future))) == list(future)


def test_the_months_after_a_summer_get_their_own_values():
    past, future = open_dates("MS", SUMMER)
    frame = pd.concat(pd.DataFrame({"id": id, "date": past, "y": id * past.month}) for id in (10, 20))
    forecaster, series = Forecaster.from_pretrained("seasonal-naive"), read_series(frame)
    months = future.month[:12].to_numpy()
    forecast = forecaster.predict_series(series, 12)
    assert list(forecast.date) == 2 * list(future[:12])
    assert_allclose(forecast.predictions, np.outer([10, 20], months).ravel())
    assert_allclose(forecaster.predict(series, 12)[0, 0], 10 * months)
    assert_allclose(np.median(forecaster.sample_paths(series, 12), -1)[0, 0], 10 * months, atol=0.1)
    totals = forecaster.predict_series(series, 12, cumulative=True, totals=[])
    assert_allclose(totals.predictions[totals.id == "*"], 30 * months.cumsum())


def test_a_plan_needs_no_rows_for_the_summer():
    past, future = open_dates("D", SUMMER, "2022-06-26")
    frame = pd.DataFrame({"date": past.append(future[:14])})
    frame["deal"] = np.random.default_rng(0).random(len(frame)) < 0.3
    frame["y"] = 100.0 + 30 * (frame.date.dt.weekday == 5) + 50 * frame.deal
    series = read_series(frame[:-14], future=frame[-14:].drop(columns="y"))
    explained = Forecaster.from_pretrained().explain_series(series, 14).to_frame()
    assert list(explained.date) == list(future[:14])
    assert_allclose(explained.deal > 25, frame.deal[-14:])
    with pytest.raises(TimeloomError, match="none for 2022-09-10"):
        series.require_future(15)


@pytest.mark.parametrize(
    ("frequency", "lacking", "options"),
    [
        ("MS", lambda dates: dates.month.isin(SUMMER), {"gaps": "missing"}),
        ("MS", lambda dates: dates.month.isin(SUMMER) & (dates.year != 2020), {}),
        ("MS", lambda dates: (dates.month == 7) | (np.random.default_rng(0).random(len(dates)) < 0.4), {}),
        ("D", lambda dates: (dates.month == 12) & (dates.day == 25), {}),
    ],
)
def test_outages_and_single_holidays_are_forecast_through(frequency, lacking, options):
    dates = pd.date_range("2019-01-01", "2022-06-01", freq=frequency)
    frame = pd.DataFrame({"date": dates, "y": 1.5})[~lacking(dates)]
    expected = pd.date_range(frame.date.iloc[-1], periods=401, freq=frequency)[1:]
    assert list(read_series(frame, **options).items[0].future_timestamps(400)) == list(expected)
