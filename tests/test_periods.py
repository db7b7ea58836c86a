import numpy as np
import pandas as pd
import pytest

from timeloom.periods import DAY, WEEK, YEAR, calendar_periods


@pytest.mark.parametrize(
    "frequency",
    [
        *["5min", "1h30min", "h", "bh", "D", "B", "2W-SUN", "SMS", "MS", "BME", "QS-OCT", "YE", "3YS"],
        pd.DateOffset(months=2),
        pd.DateOffset(days=3),
        pd.offsets.MonthEnd(),
        pd.Timedelta("6h"),
    ],
)
def test_a_year_holds_as_many_steps_as_pandas_makes(frequency):
    stamps = pd.date_range(
        "1900-01-01", periods=20_000 if calendar_periods(frequency)[WEEK] > 1 else 61, freq=frequency
    )
    years = (stamps[-1] - stamps[0]) / pd.Timedelta(days=365.25)
    assert calendar_periods(frequency)[YEAR] == pytest.approx((len(stamps) - 1) / years, rel=0.003)


def test_whole_periods_are_exact():
    assert calendar_periods("h").tolist() == [1, 24, 168, 8766]
    assert calendar_periods(np.timedelta64(5, "m")).tolist() == [12, 288, 2016, 105192]
    assert calendar_periods("B")[[DAY, WEEK]].tolist() == [1, 5]
    assert calendar_periods("MS")[YEAR] == 12


@pytest.mark.parametrize(
    ("old", "new"), [("H", "h"), ("15T", "15min"), ("M", "ME"), ("A-DEC", "YE"), ("4S", "4s")]
)
def test_spellings_that_pandas_dropped_are_read(old, new):
    assert calendar_periods(old).all()
    assert calendar_periods(old).tolist() == calendar_periods(new).tolist()


@pytest.mark.parametrize("frequency", [None, "", "often", 3, "0h", "-1h", pd.Timedelta(0), pd.NaT])
def test_what_is_not_a_frequency_gives_zeros(frequency):
    assert calendar_periods(frequency).tolist() == [0, 0, 0, 0]
