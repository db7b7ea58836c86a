import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from timeloom import Forecaster, TimeloomError, read_series

DAYS = pd.date_range("2024-01-13", periods=23)
ROWS = pd.MultiIndex.from_product([[1, 2], DAYS], names=["store", "day"]).to_frame(index=False)
ROWS = ROWS.assign(
    sales=1.5, price=np.arange(46.0), sky=np.where(ROWS.day < DAYS[21], "sun", "hail"), open=True
)
PAST, FUTURE = ROWS[ROWS.day < DAYS[20]], ROWS[ROWS.day >= DAYS[20]][["store", "day", "sky", "price"]]


def test_known_covariates_land_on_the_steps_after_each_end():
    series = read_series(
        PAST, future=FUTURE.assign(price=FUTURE.price.drop(44)).sample(frac=1, random_state=0)
    )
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
        (FUTURE[FUTURE.day > DAYS[20]], "steps that follow, from 2024-02-02"),
        (FUTURE.assign(day=FUTURE.day + pd.Timedelta("9h")), "between the steps.*from 2024-02-02"),
        (FUTURE.drop(columns="store"), 'no column "store"'),
        (FUTURE.drop(columns="day"), 'no column "day"'),
        (FUTURE[["store", "day"]].assign(cost=1), "none of the covariates"),
        (pd.concat([FUTURE, FUTURE]), "same step"),
        (PAST[FUTURE.columns], "steps that follow, from 2024-02-02"),
        (FUTURE.assign(day=FUTURE.day.dt.strftime("9999-%m-%d")), "steps that follow, from 2024-02-02"),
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


def test_the_first_step_with_no_row_is_named():
    @given(st.sets(st.sampled_from([21, 22, 43, 44, 45]), min_size=1))
    def check(dropped):
        series, first = read_series(PAST, future=FUTURE.drop(list(dropped))), ROWS.loc[min(dropped)]
        with pytest.raises(TimeloomError, match=f'series "{first.store}".*none for {first.day}'):
            series.require_future(3)

    check()
    read_series(PAST, future=FUTURE.drop([22, 45])).require_future(2)


def test_a_blank_cell_is_no_missing_row():
    series = read_series(PAST, future=FUTURE.assign(sky=None, price=FUTURE.price.drop(21)))
    assert series.known_covariates == ("price", "sky")
    assert_array_equal(series.items[0].future_covariates[:2], [[20, np.nan, 22], [np.nan] * 3])
    series.require_future(3)
    with pytest.raises(TimeloomError, match=r'values of "sky" of series "1".*step 1'):
        series.require_future(3, allow_blanks=False)


@pytest.mark.parametrize(
    ("past", "plan", "fits"),
    [
        ("W-MON", "W-TUE", False),
        ("W-MON", "D", False),
        ("QS", "QE", False),
        ("MS", "ME", True),
        ("B", "D", True),
    ],
)
def test_a_plan_on_other_stamps_must_name_the_same_periods(past, plan, fits):
    *stamps, following = pd.date_range("2020", periods=13, freq=past)
    frame = pd.DataFrame({"t": stamps, "y": 1.5, "x": range(12)})
    future = pd.DataFrame({"t": pd.date_range(following, periods=9, freq=plan)})
    future["x"] = future.t.dt.month + future.t.dt.day * (past == "B")
    if fits:
        item = read_series(frame, future=future).items[0]
        steps = item.future_timestamps(5)
        assert_array_equal(item.future_covariates[0, :5], steps.month + steps.day * (past == "B"))
    else:
        with pytest.raises(TimeloomError, match=f"from {following} on"):
            read_series(frame, future=future)


@pytest.mark.filterwarnings("ignore:.*1 series ends in rows")
@pytest.mark.parametrize("saved", [False, True])
def test_last_rows_with_no_target_are_the_future(read, saved):
    rows = pd.concat([PAST, FUTURE]).sample(frac=1, random_state=0)
    rows.loc[19, "sales"] = np.nan  # One store reports late.
    series = read(rows.to_csv(index=False), target="sales") if saved else read_series(rows, target="sales")
    assert series.known_covariates == ("price", "sky")
    for item in series.items:
        first = 23 * (int(item.id) - 1)
        assert item.future_timestamps(1)[0] == DAYS[20]
        assert_array_equal(item.covariates[0], np.arange(first, first + 20))
        assert_array_equal(item.future_covariates[0], np.arange(first + 20, first + 23))


def test_last_rows_that_plan_only_some_items_are_refused():
    series = read_series(pd.concat([PAST, FUTURE[FUTURE.store == 1]]), target="sales")
    with pytest.raises(TimeloomError, match=r'series "2".*none for 2024-02-02'):
        series.require_future(1)


@pytest.mark.filterwarnings("ignore:.*end in rows with no values")
def test_blank_rows_that_are_no_plan_stay_in_the_past():
    rows = ROWS.assign(sales=ROWS.sales.where(ROWS.day < DAYS[20]))
    following = FUTURE.assign(day=FUTURE.day + pd.Timedelta("3D"))
    for series in (
        read_series(rows[["store", "day", "sales", "open"]], target="sales"),  # Only a static covariate.
        read_series(rows.assign(sales=rows.sales.fillna({22: 1})), target="sales"),  # One store has reported.
        read_series(rows, future=following, target="sales"),
    ):
        assert [item.length for item in series.items] == [23, 23]


@pytest.mark.parametrize("now", ["2023-06-30", "2023-07-10"])
@pytest.mark.parametrize("inline", [False, True])
def test_a_roll_up_averages_covariates_in_the_past_and_in_a_finer_plan(now, inline):
    days = pd.date_range("2023-01-01", "2023-09-20")
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": 2.0, "price": rng.random(len(days)), "deal": rng.random(len(days)) < 0.3}, days)
    past, plan = rows[:now], rows[rows.index > now].drop(columns="y")
    options = {"target": "y", "frequency": "MS", "duplicates": "sum"}
    series = (
        read_series(pd.concat([past, plan]), **options)
        if inline
        else read_series(past, future=plan, **options)
    )
    item = series.items[0]
    assert_array_equal(item.values[0], past.y.resample("MS").sum()[:6])
    assert_allclose(item.covariates.T, past[["price", "deal"]].resample("MS").mean()[:6])
    assert_allclose(item.future_covariates.T, plan.resample("MS").mean()[:2])  # September is unfinished.


def test_items_that_only_the_plan_has_are_new_and_ended_ones_need_none():
    ended = PAST[PAST.store == 1][:5].assign(store=9)
    launch = FUTURE[FUTURE.store == 2][1:].assign(store=3)
    series = read_series(pd.concat([ended, PAST]), future=pd.concat([FUTURE, launch]))
    assert [item.future_covariates is None for item in series.items] == [True, False, False]
    [new] = series.new_items
    assert (new.key, new.values.shape, new.future_timestamps(1)[0]) == ((3,), (1, 0), DAYS[21])
    assert new.future_covariates[0].tolist() == [44, 45]
    assert [item.key for item in series.without_covariates().new_items] == [(3,)]
    bare = read_series(PAST[["store", "day", "sales"]], future=launch[["store", "day"]])
    assert (len(bare.new_items), bare.known_covariates) == (1, ())


def test_a_number_that_differs_only_between_items_is_not_forecast():
    series = read_series(PAST[["store", "day", "price"]].assign(area=PAST.store * 12.5), id_column="store")
    assert (series.variates, series.covariates) == (("price",), ("area",))


@pytest.mark.filterwarnings("ignore:.*(read as missing|end in rows)")
def test_last_rows_of_placeholders_are_no_plan(read):
    series = read(
        ROWS.assign(sales=ROWS.sales.where(ROWS.day < DAYS[20], -9999)).to_csv(index=False), target="sales"
    )
    assert (series.items[0].length, series.known_covariates) == (23, ())


def test_blank_rows_beside_measurements_are_an_outage_if_too_few_for_a_plan():
    hours = pd.date_range("2024", periods=100, freq="h")
    rows = pd.DataFrame({"y": 1.5, "wind": np.random.default_rng(0).normal(size=100).cumsum()}, hours)
    rows.loc[hours[97:], "y"] = np.nan
    with pytest.warns(UserWarning, match="ends in rows with no values"):
        series = read_series(rows, target="y", prediction_length=4)
    assert (series.items[0].length, series.known_covariates) == (100, ())
    assert read_series(rows, target="y", prediction_length=3).known_covariates == ("wind",)
    for planned in (np.arange(100) % 2, np.arange(100) // 7):
        with pytest.raises(TimeloomError, match="none for 2024-01-05 04:00"):
            read_series(rows.assign(wind=planned), target="y", prediction_length=4).require_future(4)


def test_a_plan_may_have_the_target_with_a_mark_for_missing():
    series = read_series(PAST, future=FUTURE.assign(sales="NA"))
    assert (series.variates, series.known_covariates) == (("sales",), ("price", "sky"))


def with_last_rows_planned(**columns):
    """Sales are 100, and 150 on every fifth day. The last seven days have none."""
    on = np.arange(140) % 5 == 0
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=140), "sales": 100.0 + 50 * on})
    frame.loc[133:, "sales"] = np.nan
    return frame.assign(**{name: make(on) for name, make in columns.items()})


@pytest.mark.parametrize(
    "columns", [{"x": lambda on: 1 * on}, {"promo": lambda on: 20 * on, "unit price": lambda on: 5.5 - on}]
)
def test_last_rows_with_a_numeric_promotion_are_a_plan_with_no_target_named(columns):
    frame = with_last_rows_planned(**columns)
    series = read_series(frame, prediction_length=7)
    assert (series.variates, series.known_covariates) == (("sales",), tuple(columns))
    forecast = Forecaster.from_pretrained().predict_series(series, 7)
    assert list(forecast.day) == list(frame.day[133:])
    assert_allclose(forecast.predictions, [100, 100, 150, 100, 100, 100, 100], atol=5)


def test_last_rows_that_may_be_a_plan_or_an_outage_are_refused():
    frame = with_last_rows_planned(heat=lambda on: np.sin(np.arange(140)))
    with pytest.raises(TimeloomError, match=r'last 7 steps have "heat" but no "sales".*--target sales'):
        read_series(frame, prediction_length=7)
    assert read_series(frame, prediction_length=28).variates == ("sales", "heat")
