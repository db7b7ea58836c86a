"""Holidays and events, planted in a series and found again on the right steps."""

import pickle

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.effects import forecast_end, worst_miss
from timeloom import TimeloomError
from timeloom.forecasters.holidays import as_events

YEARS = range(2009, 2029)


def dates_of(calendar, name, shift=0):
    found = [day for day, label in calendar.items() if name in label and "observed" not in label]
    return pd.DatetimeIndex(sorted(found)) + pd.Timedelta(days=shift)


US, CN = holidays.US(years=YEARS), holidays.CN(years=YEARS, language="en_US")
NEW_YEARS = pd.DatetimeIndex(pd.Series(days := dates_of(CN, "Spring Festival")).groupby(days.year).min())
EASTERS = pd.DatetimeIndex([easter(year) for year in YEARS])


def series(stamps, factor, added=0, seed=0):
    """About 100, a quarter more on Saturdays in daily data, and with 2% of noise."""
    week = 1 + 0.25 * (stamps.weekday == 5) * (stamps[1] - stamps[0] == pd.Timedelta(days=1))
    noise = np.random.default_rng(seed).normal(1, 0.02, len(stamps))
    return pd.DataFrame({"timestamp": stamps, "target": (100 * week * factor + added) * noise})


def on_dates(stamps, dates, factor, seed=0):
    return series(stamps, np.where(stamps.normalize().isin(dates), factor, 1), seed=seed)


@pytest.mark.parametrize("form", ["code", "Urdu", "table"])
def test_an_estimated_holiday_is_the_same_holiday(form):
    calendar = holidays.PK(years=YEARS, language="en_US")
    eids = pd.DatetimeIndex([day for day, name in calendar.items() if "Fitr" in name])
    given = {"code": "PK", "Urdu": holidays.PK(language="ur_PK"), "table": dict(calendar)}[form]
    assert (
        worst_miss(on_dates(pd.date_range("2023-02-10", "2027-03-20"), eids, 0.3), 21, 7, holidays=given)
        < 0.1
    )


@pytest.mark.parametrize(
    ("dates", "factor", "end", "code"),
    [
        (dates_of(US, "Thanksgiving", 1), 5, "2024-12-05", "US"),
        (dates_of(US, "Thanksgiving", 4), 2, "2024-12-05", "US"),
        (dates_of(US, "Christmas", -1), 2, "2021-12-31", "US"),
        (dates_of(US, "Christmas"), 0, "2022-12-31", "US"),
        (EASTERS, 0.2, "2025-04-27", "DE"),
        (EASTERS, 0.2, "2025-04-27", "US"),
        (EASTERS, 0.2, "2025-04-27", None),
        (dates_of(US, "Thanksgiving", 1), 5, "2024-12-05", None),
    ],
    ids=[
        "a fifth Friday",
        "a Monday",
        "an eve that is observed",
        "closed",
        "Easter",
        "unlisted",
        "no list",
        "none",
    ],
)
def test_a_day_that_is_tied_to_a_holiday_follows_it(dates, factor, end, code):
    frame = on_dates(pd.date_range(end=end, periods=1530), dates, factor)
    assert worst_miss(frame, 21, 7, holidays=code) < 0.07 * max(factor, 1.5)


@pytest.mark.parametrize(
    "dates", [EASTERS, pd.date_range("2020", periods=6, freq="YS-APR") + pd.Timedelta(days=17)]
)
def test_a_day_seen_four_times_in_a_noisy_series_needs_no_list(dates):
    frame = on_dates(pd.date_range("2020-06-01", "2025-04-27"), dates, 0.2)
    frame.loc[frame.index[:-14], "target"] += np.random.default_rng(1).normal(0, 6, len(frame) - 14)
    assert worst_miss(frame, 14, 7) < 0.12


@pytest.mark.parametrize("shape", ["flat", "an evening peak"])
def test_a_holiday_changes_the_shape_of_its_day(shape):
    hours = pd.date_range("2023-01-01", "2023-05-29 23:00", freq="h")
    off = hours.normalize().isin(pd.DatetimeIndex(list(holidays.DE(years=2023))))
    usual = 1 + 4 * hours.hour.isin([8, 17]) * (hours.weekday < 5)
    frame = series(hours, np.where(off, 1 + (shape != "flat") * (hours.hour == 20), usual))
    assert worst_miss(frame, 24, 168, holidays="DE") < 0.2


@pytest.mark.parametrize("frequency", ["W-MON", "W-SUN"])
@pytest.mark.parametrize("stamped", [0, 6], ids=["first day", "last day"])
@pytest.mark.parametrize("first", ["2017", "2020"])
def test_a_holiday_falls_in_its_week(frequency, stamped, first):
    starts = pd.date_range(first, "2024-01-15", freq=frequency)
    peak = np.isin(np.arange(len(starts)), starts.searchsorted(dates_of(US, "Christmas")[:15], "right") - 1)
    assert worst_miss(series(starts + pd.Timedelta(days=stamped), 1 + 0.9 * peak), 9, holidays="US") < 0.1


@pytest.mark.parametrize("frequency", ["MS", "ME", "BME"])
@pytest.mark.parametrize("given", ["CN", list(NEW_YEARS)], ids=["code", "list"])
def test_a_holiday_falls_in_its_month(frequency, given):
    months = pd.date_range("2010-01-01", periods=162, freq=frequency)
    frame = series(months, np.where(months.to_period("M").isin(NEW_YEARS.to_period("M")), 0.65, 1))
    assert worst_miss(frame, 6, 12, holidays=given) < 0.08


@pytest.mark.parametrize("frequency", ["QS", "QE"])
def test_a_holiday_falls_in_its_quarter(frequency):
    quarters = pd.date_range("2009-01-01", "2024-12-31", freq=frequency)
    frame = series(quarters, np.where(quarters.to_period("Q").isin(EASTERS.to_period("Q")), 1.4, 1))
    assert worst_miss(frame, 4, 4, holidays=list(EASTERS)) < 0.08


DAY = pd.Timedelta(days=1)
SPANS = {
    "windows": {"holiday": "festival", "ds": NEW_YEARS, "lower_window": -3, "upper_window": 17},
    "start and end": {
        "End date": NEW_YEARS + 17 * DAY,
        "Start date": NEW_YEARS - 3 * DAY,
        "Title": "festival",
    },
}


@pytest.mark.parametrize("form", SPANS)
def test_an_event_may_last_several_days(form, tmp_path):
    pd.DataFrame(SPANS[form]).to_csv(tmp_path / "events.csv", index=False)
    days = np.concatenate([NEW_YEARS + offset * DAY for offset in range(-3, 18)])
    frame = on_dates(pd.date_range("2020-06-01", "2024-03-03"), days, 0.4)
    assert worst_miss(frame, 35, 7, holidays=tmp_path / "events.csv") < 0.15


@pytest.mark.parametrize("form", ["hour", "hours unsaid", "end", "columns", "zone"])
def test_an_event_may_have_a_time_of_day(form):
    hours = pd.date_range("2023-01-01", periods=1440, freq="h", tz="Asia/Tokyo" if form == "zone" else None)
    starts = hours[np.r_[144, 200:1400:67, 1430]]
    ends = starts + pd.Timedelta(hours=1 if form in ("hour", "zone") else 3)
    on = np.any([(hours >= start) & (hours < end) for start, end in zip(starts, ends, strict=True)], 0)
    table = {"ds": starts.tz_convert("UTC") if form == "zone" else starts, "holiday": "match"}
    if form == "end":
        table["end"] = ends
    elif form == "columns":
        table |= {"ds": starts.date, "from": starts.strftime("%H:%M"), "to": ends.strftime("%H:%M")}
    assert worst_miss(series(hours, 1 + 2 * on), 24, 24, holidays=pd.DataFrame(table)) < 0.2


def test_an_effect_that_adds_does_not_grow_with_the_trend():
    days = pd.date_range("2020-01-01", "2023-12-31")
    frame = series(
        days, np.minimum(np.linspace(1, 3.2, len(days)), 3), 150 * days.isin(dates_of(US, "Christmas"))
    )
    assert worst_miss(frame, 14, 7, holidays="US") < 0.08


def test_a_promotion_on_a_holiday_does_not_count_twice():
    days = pd.date_range("2021-01-01", "2023-11-30")
    friday = days.isin(dates_of(US, "Thanksgiving", 1))
    deal = friday | (np.random.default_rng(0).random(len(days)) < 0.1)
    assert worst_miss(series(days, (1 + deal) * (1 + friday)).assign(deal=deal), 14, 7, holidays="US") < 0.25


@pytest.mark.parametrize(("days", "own"), [(40, 0.5), (1100, 1.5)], ids=["a new shop", "the opposite"])
def test_items_share_a_holiday_unless_their_own_past_says_otherwise(days, own):
    stamps, dates = pd.date_range(end="2023-07-09", periods=1100), dates_of(US, "Independence Day")
    shops = [on_dates(stamps, dates, 0.5, seed).assign(item_id=f"B{seed}") for seed in range(1, 9)]
    shops.append(on_dates(stamps[-days:], dates, own).assign(item_id="A"))
    assert worst_miss(pd.concat(shops), 7, 7, holidays="US") < 0.15


def test_holidays_that_do_nothing_and_outliers_near_them_move_little():
    days, moves = pd.date_range("2021-01-01", "2023-12-31"), []
    for seed in range(6):
        frame = series(days, np.exp(0.05 * np.random.default_rng(seed).standard_t(2, len(days))), seed=seed)
        moves.append(forecast_end(frame, 90, 7, explain=True, holidays="US").holidays.abs().mean())
    assert np.mean(moves) < 0.2


def listed_days(calendar, year=2021):
    found = pickle.loads(pickle.dumps(as_events(calendar))).in_years(year, year, None)
    return {
        day
        for day in found.start.astype("datetime64[s]").astype("datetime64[D]").tolist()
        if day.year == year
    }


@pytest.mark.parametrize(
    "build",
    [
        lambda **years: holidays.US(observed=False, **years),
        lambda **years: holidays.US(categories=("public", "unofficial"), **years),
        lambda **years: holidays.US(**years) + holidays.DE(subdiv="BY", **years),
        lambda **years: holidays.financial_holidays("NYSE", **years),
    ],
    ids=["observed", "categories", "a sum", "financial"],
)
def test_a_calendar_is_used_as_it_was_built_and_for_every_year(build):
    calendar = build()
    assert "2019-12-25" in calendar
    assert listed_days(calendar) == set(build(years=2021)) != set(holidays.US(years=2021))
    assert calendar.years == {2019}


FAIRS = pd.DataFrame({"date": pd.date_range("2023-01-05", periods=18, freq="17D"), "name": list("abc") * 6})
FAIR_DAYS = pd.date_range("2023-01-01", periods=300)
AT_FAIRS = series(FAIR_DAYS, FAIR_DAYS.map(dict(zip(FAIRS.date, [2, 0.5, 1.2] * 6, strict=True))).fillna(1))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.lists(st.text("abcxyzé中", min_size=1), min_size=3, max_size=3, unique=True),
    st.lists(st.sampled_from(["", " (observed)", " (estimated)", " 2023"]), min_size=18, max_size=18),
    st.permutations(range(18)),
)
def test_no_name_label_or_order_of_rows_changes_the_forecast(names, labels, order):
    other = FAIRS.assign(name=np.char.add(names * 6, labels)).iloc[order]
    usual, renamed = (forecast_end(AT_FAIRS, 45, 7, holidays=each) for each in (FAIRS, other))
    np.testing.assert_allclose(usual.predictions, usual.truth, rtol=0.1)
    np.testing.assert_array_equal(usual.predictions, renamed.predictions)


def test_a_column_of_events_that_is_not_understood_is_named():
    forecast = forecast_end(AT_FAIRS, 7, 7, holidays=FAIRS.assign(prior_scale=10, lower_window=None))
    assert '"prior_scale" is not understood' in forecast.attrs["warnings"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"lower_window": 2}, '"lower_window" holds "2".*from 0 to -366'),
        ({"upper_window": "a week"}, '"upper_window" holds "a week"'),
        ({"end": FAIRS.date - DAY}, "before that event's start"),
        ({"time": "25:70"}, "Write a time of day"),
    ],
)
def test_a_faulty_table_of_events_is_refused(columns, message):
    with pytest.raises(TimeloomError, match=message):
        as_events(FAIRS.assign(**columns))
