import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from timeloom import TimeloomError, read_series

DAYS = pd.date_range("2024-01-13", periods=23)
ROWS = pd.MultiIndex.from_product([[1, 2], DAYS], names=["store", "day"]).to_frame(index=False)
ROWS = ROWS.assign(
    sales=1.5, price=np.arange(46.0), sky=np.where(ROWS.day < DAYS[21], "sun", "hail"), open=True
)
PAST, FUTURE = ROWS[ROWS.day < DAYS[20]], ROWS[ROWS.day >= DAYS[20]][["store", "day", "sky", "price"]]


def test_known_covariates_land_on_the_steps_after_each_end():
    series = read_series(PAST, future=FUTURE.drop(44).sample(frac=1, random_state=0))
    assert (series.variates, series.covariates) == (("sales",), ("price", "sky", "open"))
    assert (series.known_covariates, series.categories) == (("price", "sky"), {"sky": ("sun", "hail")})
    assert_array_equal(series.items[0].future_covariates, [[20, 21, 22], [0, 1, 1], [np.nan] * 3])
    assert_array_equal(series.items[1].future_covariates[0], [43, np.nan, 45])


def test_the_past_settles_how_the_future_dates_are_read(read, tmp_path):
    FUTURE.to_csv(tmp_path / "future.csv", index=False, date_format="%d/%m/%Y", sep=";")
    series = read(PAST.to_csv(index=False, date_format="%d/%m/%Y"), future=tmp_path / "future.csv")
    assert_array_equal(series.items[1].future_covariates[0], [43, 44, 45])


def test_with_no_dates_rows_follow_in_order():
    series = read_series(pd.DataFrame({"y": [1, 5], "x": [3, 9]}), future=pd.DataFrame({"x": [7, 8]}))
    assert series.items[0].future_covariates.tolist() == [[7, 8]]


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (FUTURE[FUTURE.store == 1], 'no rows for series "2"'),
        (FUTURE.drop(columns="store"), 'no column "store"'),
        (FUTURE.drop(columns="day"), 'no column "day"'),
        (FUTURE[["store", "day"]].assign(cost=1), "none of the covariates"),
        (pd.concat([FUTURE, FUTURE]), "same step"),
        (PAST[FUTURE.columns], "for the steps that follow, from"),
        (FUTURE.assign(day=FUTURE.day.dt.strftime("9999-%m-%d")), "for the steps that follow, from"),
        (FUTURE.assign(day=FUTURE.day.dt.tz_localize("UTC")), "one way"),
    ],
)
def test_a_future_that_does_not_fit_is_refused(future, message):
    with pytest.raises(TimeloomError, match=f"the future data frame: .*{message}"):
        read_series(PAST, future=future)


def test_step_numbers_that_resemble_years_follow_a_numbered_past():
    rows = pd.DataFrame({"ds": range(2003), "y": 1.5, "x": range(2003)})
    series = read_series(rows[:2000], future=rows[2000:].drop(columns="y"))
    assert series.items[0].future_covariates.tolist() == [[2000, 2001, 2002]]
