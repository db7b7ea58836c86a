"""Steps, gaps and futures, against pandas' own calendars."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from timeloom import TimeloomError, TimeloomWarning, read_series
from timeloom.series import limits
from timeloom.series.grid.season import guess_season

SEASONS = {
    **{
        "100ms": 10,
        "10s": 360,
        "15min": 96,
        "h": 24,
        "D": 7,
        "B": 5,
        "W-WED": 52,
        "2W": 26,
        "28D": 13,
        "30D": 1,
    },
    **{
        "SMS": 24,
        "MS": 12,
        "ME": 12,
        "BME": 12,
        "BMS": 12,
        "2MS": 6,
        "QS-FEB": 4,
        "QE": 4,
        "YS": 1,
        "YE-JUN": 1,
    },
}


def frame(stamps, values=None):
    return pd.DataFrame({"time": stamps, "y": np.arange(len(stamps)) * 1.0 if values is None else values})


@pytest.mark.parametrize("frequency", SEASONS)
def test_the_grid_is_recovered_through_missing_and_shuffled_rows(frequency):
    @given(st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2040").date()), st.integers(0, 99))
    def check(start, seed):
        stamps = pd.date_range(start, periods=70, freq=frequency)
        missing = np.random.default_rng(seed).choice(np.arange(1, 59), 6, replace=False)
        series = read_series(frame(stamps[:60]).drop(missing).sample(frac=1, random_state=seed))
        expected = np.where(np.isin(np.arange(60), missing), np.nan, np.arange(60))
        assert_array_equal(series.items[0].values[0], expected)
        assert series.items[0].timestamps.append(series.items[0].future_timestamps(10)).equals(stamps)
        assert series.season == SEASONS[frequency]

    check()


@pytest.mark.parametrize(
    ("stamps", "season"),
    [
        (pd.date_range("2024-01-01 09:00", periods=120, freq="bh"), 8),
        (pd.bdate_range("2024-01-01", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu"), 5),
        (pd.DatetimeIndex([pd.Timestamp("2020-01-30") + pd.DateOffset(months=n) for n in range(40)]), 12),
    ],
)
def test_opening_hours_other_weekends_and_late_days_of_the_month(stamps, season):
    series = read_series(frame(stamps[:-20]))
    assert series.season == season and not np.isnan(series.items[0].values).any()
    assert list(series.items[0].future_timestamps(20)) == list(stamps[-20:])


def test_each_series_keeps_its_own_weekday_and_span():
    mondays, fridays = (pd.date_range("2024", periods=n, freq=f) for n, f in ((9, "W-MON"), (6, "W-FRI")))
    series = read_series(pd.concat([frame(mondays[:-1]).assign(id=7), frame(fridays[2:-1]).assign(id=3)]))
    assert [item.length for item in series.items] == [8, 3]
    expected = pd.DataFrame({"id": [7, 3], "time": [mondays[-1], fridays[-1]], "target_name": "y"})
    pd.testing.assert_frame_equal(series.future_frame(1), expected)


def test_a_logger_that_is_a_little_off_is_put_on_round_times():
    stamps = pd.date_range("2024-01-01", periods=200, freq="5min")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-4000, 4000, 200), "ms")
    with pytest.warns(TimeloomWarning, match="uneven.*5 minutes"):
        item = read_series(frame(stamps + jitter)).items[0]
    assert item.timestamps.equals(stamps) and item.values[0].tolist() == list(range(200))


@pytest.mark.parametrize(("rule", "merged"), [("mean", 3), ("sum", 6), ("first", 2), ("last", 4)])
def test_repeated_stamps_need_a_rule(rule, merged):
    rows = frame(pd.to_datetime(["2024-01-02", "2024-01-01", "2024-01-02", "2024-01-03"]), [2, 1, 4, 9])
    with pytest.raises(TimeloomError, match=r"repeated in 1 row, first 2024-01-02.*--duplicates"):
        read_series(rows)
    assert read_series(rows, duplicates=rule).items[0].values[0].tolist() == [1, merged, 9]


@pytest.mark.filterwarnings("ignore:.*cover only part")
@pytest.mark.parametrize(
    ("frequency", "rule"),
    [("D", "D"), ("W", "W-MON"), ("MS", "MS"), ("ME", "ME"), ("QS", "QS"), ("QE", "QE")],
)
def test_a_longer_frequency_gathers_periods_as_resample_does(frequency, rule):
    seconds = np.random.default_rng(0).choice(300 * 86_400, 3000, replace=False)
    events = frame(pd.Timestamp("2024-02-10") + pd.to_timedelta(seconds, "s"))
    with pytest.raises(TimeloomError, match="--duplicates"):
        read_series(events, frequency=frequency)
    item = read_series(events, frequency=frequency, duplicates="sum", partial_periods="keep").items[0]
    sides = {"closed": "left", "label": "left"} if frequency == "W" else {}
    expected = events.resample(rule, on="time", **sides).y.sum(min_count=1)
    assert_array_equal(item.values[0], expected)
    assert item.timestamps.equals(expected.index)


def test_numbered_steps():
    item = read_series(frame([10, 20, 40, 50])).items[0]
    assert_array_equal(item.values[0], [0, 1, np.nan, 2, 3])
    assert item.future_timestamps(2).tolist() == [60, 70]
    years = 1949 + np.arange(146) / 12
    item = read_series(frame(years[:144].round(3))).items[0]
    assert item.length == 144
    assert_allclose(item.future_timestamps(2), years[144:], atol=1e-3, rtol=0)


def test_one_date_needs_a_frequency():
    with pytest.raises(TimeloomError, match="--frequency"):
        read_series(frame(pd.to_datetime(["2024-01-31"])))
    item = read_series(frame(pd.to_datetime(["2024-01-31"])), frequency="M").items[0]
    assert item.future_timestamps(1)[0] == pd.Timestamp("2024-02-29")


@pytest.mark.parametrize("frequency", ["s", "D", "MS"])
@pytest.mark.parametrize("stray", ["9999-12-31", "1900-01-01", "0001-01-01"])
def test_a_stray_date_is_refused(read, frequency, stray):
    text = frame(pd.date_range("2020", periods=100, freq=frequency)).to_csv(index=False) + f"{stray},1\n"
    with pytest.raises(TimeloomError, match=f"the time {stray}.*Correct or delete"):
        read(text)


def test_a_grid_past_the_limits_is_refused_before_it_is_filled(read, monkeypatch):
    text = frame(pd.date_range("2020", periods=100, freq="s")).to_csv(index=False)
    with pytest.raises(TimeloomError, match="past the limit of 500,000,000 values"):
        read(text + "9999-12-31,1\n", frequency="s")
    with pytest.raises(TimeloomError, match="100 steps for each row"):
        read(text + "2021-01-01,1\n", frequency="s")
    monkeypatch.setattr(limits, "MAX_VALUES", 99)
    with pytest.raises(TimeloomError, match="past the limit"):
        read(text)


def test_horizons_have_limits():
    series = read_series(frame(pd.date_range("2020", periods=5, freq="YS")))
    assert series.items[0].future_timestamps(1000)[-1].year == 3024
    for horizon, message in [(0, "from 1 to"), (10**9, "from 1 to"), (9000, "year 9999")]:
        with pytest.raises(TimeloomError, match=message):
            series.future_frame(horizon)
    with pytest.raises(TimeloomError, match="forecast rows"):
        limits.check_horizon(50_000, series_count=10_000)


@pytest.mark.parametrize("season", [4, 7, 12, 24, 48, 288])
def test_the_season_is_found_in_values_with_no_dates(season):
    steps = np.arange(20 * season)
    noise = np.random.default_rng(season).normal(0, 0.1, (3, len(steps)))
    assert guess_season(np.sin(2 * np.pi * steps / season) + 0.02 * steps + noise) == season


def test_noise_and_random_walks_have_no_season():
    noise = np.random.default_rng(0).normal(size=(20, 3, 1000))
    assert {guess_season(values) for values in (*noise, *noise.cumsum(axis=-1))} == {1}


def test_series_of_far_apart_times_are_no_stray_dates():
    runs = [pd.date_range(start, periods=30, freq="s") for start in ("2020-02-08", "2020-03-09")]
    frame = pd.DataFrame(
        {"run": np.repeat(["a", "b"], 30), "time": runs[0].append(runs[1]), "y": np.arange(60.0) ** 2}
    )
    assert [item.length for item in read_series(frame, id_column="run").items] == [30, 30]
    with pytest.raises(TimeloomError, match="lies 2,591,971 steps"):
        read_series(frame.drop(columns="run"))


def test_counts_that_mostly_have_no_row_and_never_a_zero_need_a_rule():
    months = pd.date_range("2022", periods=14, freq="MS")
    rare, busy = frame(months[[0, 1, 2, 5, 9, 13]], 3).assign(id="rare"), frame(months, 8).assign(id="busy")
    for rows in (rare, pd.concat([rare, busy])):
        with pytest.raises(TimeloomError, match=r'8 of the 14 steps of series "rare".*--gaps zero'):
            read_series(rows)
        assert read_series(rows, gaps="zero").items[0].values.mean() == 18 / 14
    for series in (
        read_series(rare, gaps="missing"),
        read_series(rare.assign(y=2.5)),
        read_series(pd.concat([rare, busy.assign(y=0)])),
        read_series(rare.set_index("time").y.reindex(months)),
    ):
        assert np.isnan(series.items[0].values).sum() == 8


def test_a_logger_of_whole_numbers_that_is_often_silent_is_no_count():
    minutes = np.r_[np.arange(0, 200, 10), np.arange(903, 1100, 10)]
    with pytest.warns(TimeloomWarning, match="uneven"):
        item = read_series(frame(pd.Timestamp("2024") + pd.to_timedelta(minutes, "min"), 560)).items[0]
    assert (item.length, np.nansum(item.values)) == (110, 40 * 560)


def every_day(keep):
    days = pd.date_range("2019", "2022")
    return days[keep(days)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stamps", "season"),
    [
        (every_day(lambda days: days.day.isin([1, 11, 21])), 36),
        (every_day(lambda days: days.day.isin([10, 20]) | days.is_month_end), 36),
        (every_day(lambda days: days.day.isin([1, 8, 15, 22])), 48),
        (every_day(lambda days: days.day.isin([5, 20])), 24),
        (pd.date_range("2024", periods=960, freq="h")[np.isin(np.arange(960) % 24, [8, 12, 17])], 3),
    ],
)
def test_the_same_days_of_each_month_or_hours_of_each_day_go_on(stamps, season):
    series = read_series(frame(stamps[:-9]))
    assert series.season == season and series.items[0].values[0].tolist() == list(range(len(stamps) - 9))
    assert list(series.items[0].future_timestamps(9)) == list(stamps[-9:])


@pytest.mark.parametrize(
    "stamps",
    [
        every_day(lambda days: days.dayofyear % 8 == 1),
        every_day(lambda days: (days.dayofyear % 7 == 1) & (days.dayofyear < 360))[:56],
        every_day(lambda days: (days.weekday == 4) & (days.day <= 7)),
        pd.Timestamp("2020-02-01") + pd.to_timedelta(np.cumsum([28, 28, 35] * 12), "D"),
    ],
    ids=["eight days from each new year", "weeks from each new year", "first Fridays", "4-4-5"],
)
def test_a_calendar_that_cannot_be_continued_is_refused(stamps):
    with pytest.raises(TimeloomError, match=r"cannot be continued.*--timestamp-column none"):
        read_series(frame(stamps))
    assert read_series(frame(stamps), timestamp_column="none").items[0].length == len(stamps)


@pytest.mark.parametrize(("freq", "late"), [("W-FRI", [3, 20, 39]), ("BMS", [0, 12, 24, 36])])
def test_a_reading_that_is_now_and_then_a_day_late_keeps_its_step(freq, late):
    stamps = pd.date_range("2019", periods=40, freq=freq) + pd.to_timedelta(np.isin(range(40), late) * 1, "D")
    with pytest.warns(TimeloomWarning, match="uneven"):
        assert read_series(frame(stamps)).items[0].values[0].tolist() == list(range(40))


@pytest.mark.parametrize("weekdays", ["Mon Thu", "Tue Thu", "Mon Wed Fri"])
def test_a_few_days_of_each_week_are_continued(weekdays):
    days = pd.bdate_range("2024", periods=45, freq="C", weekmask=weekdays)
    [item] = read_series(pd.DataFrame({"y": 1.5}, days[:40])).items
    assert [*item.timestamps, *item.future_timestamps(5)] == list(days)
