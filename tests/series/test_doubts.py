"""A reading is checked before it is trusted, and an error's advice gives the right data."""

import argparse
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from timeloom import TimeloomError, TimeloomWarning, read_series
from timeloom.errors import without_notes
from timeloom.series.flags import add_reading_flags, reading_options

DAYS = pd.date_range("2024-01-20", periods=60)
HOURS = pd.date_range("2024-01-20", periods=96, freq="h")
NOISE = np.random.default_rng(0).integers(10, 900, 400)


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def advice_in(message):
    """Each run of flags with their values, as options."""
    parser = argparse.ArgumentParser()
    add_reading_flags(parser)
    runs = re.findall(r"(?: ?--[a-z-]+[ =](?:'[^']*'|[^\s,]*[^\s,.]))+", str(message))
    return [reading_options(parser.parse_args(shlex.split(run))) for run in runs]


def autumn(zone, start):
    local = pd.date_range(start, periods=72, freq="h", tz=zone).tz_localize(None)
    return csv(time=local, y=NOISE[:72]), {}, [NOISE[:72]]


ORDERS = DAYS[0] + pd.to_timedelta(np.sort(NOISE[:80] * 7 + np.arange(80) % 3), "min")
SUMS = pd.Series(NOISE[:80], ORDERS).resample("D").sum()[:-1]  # The last day is unfinished.
# The text, the options that it is refused with, and each series' right values.
REFUSED = {
    "a word for missing": ("t,y\n1,5\n2,meter off\n3,7\n4,8\n", {}, [[5, np.nan, 7, 8]]),
    "clocks in Europe": autumn("Europe/Madrid", "2023-10-28"),
    "clocks in Britain": autumn("Europe/London", "2023-10-28"),
    "clocks in America": autumn("America/Chicago", "2023-11-04"),
    "clocks in Australia": autumn("Australia/Sydney", "2023-04-01"),
    "overlaps": (csv(day=[*DAYS[:40], *DAYS[30:]], y=[*NOISE[:40], *NOISE[30:60]]), {}, [NOISE[:60]]),
    "a log": (csv(time=ORDERS.append(ORDERS[:1]), y=[*NOISE[:80], 0]), {}, [SUMS]),
    "finer rows": (csv(time=HOURS, y=NOISE[:96]), {"frequency": "D"}, [NOISE[:96].reshape(4, 24).sum(1)]),
    "half of the time": (
        csv(date=HOURS.date, hour=HOURS.hour, y=NOISE[:96]),
        {"timestamp_column": "date", "layout": "wide"}, [NOISE[:96]],
    ),
    "an id that is a number": (
        csv(day=[*DAYS, *DAYS[:20]], filiale=[4] * 60 + [9] * 20, y=NOISE[:80] + 0.5),
        {}, [NOISE[:60] + 0.5, NOISE[60:80] + 0.5],
    ),
    "day or month first": (csv(day=[f"0{day}/02/2024" for day in range(1, 6)], y=NOISE[:5]), {}, [NOISE[:5]]),
    "a second table": (csv(day=DAYS, y=NOISE[:60]) + "t,a,b\n2024-01-01,5,6\n2024-01-02,7,8\n", {}, [[5, 7]]),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_following_the_advice_gives_the_right_values(read, name):
    text, options, expected = REFUSED[name]
    with pytest.raises(TimeloomError) as error:
        read(text, **options)
    series = read(text, **options | advice_in(error.value)[0])
    assert len(series.items) == len(expected)
    for item, values in zip(series.items, expected, strict=True):
        np.testing.assert_array_equal(item.values[0], values)


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n1,5\n2,6 or so\n3,7\n4,8\n",
        "t,y\n1,£1.20\n2,50p\n3,£2\n",
        "day,y\n2024-01-01,1\n2024-02-30,2\n2024-01-03,3\n",
        csv(day=DAYS.strftime("%b %d"), y=NOISE[:60]),
        csv(
            day=[*DAYS[:31:30].map(lambda day: day.replace(day=1)), *pd.date_range("2024", periods=9)],
            y=NOISE[:11],
        ),
    ],
)
def test_no_flag_is_advised_where_none_gives_the_right_data(read, text):
    with pytest.raises(TimeloomError) as error:
        read(text)
    assert "--" not in str(error.value)


def test_columns_that_measure_nothing_are_not_forecast(read):
    columns = {
        "No": range(1, 61),
        "day": DAYS,
        "month": DAYS.month,
        "dow": DAYS.weekday + 1,
        "order_id": NOISE[:60],
    }
    columns |= {
        "DateKey": DAYS.strftime("%Y%m%d"),
        "latitude": 52.5,
        "capacity": 80,
        "Sunspot Number": NOISE[60:120],
    }
    series = read(csv(**columns))
    assert series.variates == ("capacity", "Sunspot Number") and len(series.covariates) == 6
    assert any('although constant: "capacity"' in note for note in series.notes)
    assert read(csv(**columns), target="month").variates == ("month",)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "columns",
    [
        {"Year": range(1990, 2020), "DOY": NOISE[:30] % 30 + 90},
        {"year": range(1990, 2020), "mm": NOISE[:30] % 12 + 1, "d": NOISE[30:60] % 28 + 1},
        {"Year": range(1990, 2020), "M1": NOISE[:30], "M2": NOISE[30:60], "M3": NOISE[60:90]},
        {"date": DAYS, "min": NOISE[:60] % 20, "max": NOISE[:60] % 20 + 9, "NO": NOISE[60:120]},
        {"date": DAYS, "sales 2021": NOISE[:60], "sales 2022": NOISE[1:61], "sales 2023": NOISE[2:62]},
        {"date": DAYS, "April": NOISE[:60], "May": NOISE[1:61], "June": NOISE[2:62], "Jan": NOISE[3:63]},
        {"date": DAYS, **{str(n): NOISE[n] + NOISE[n : n + 60] / 100 for n in range(1, 13)}},
    ],
)
def test_measurements_with_names_like_times_stay_measurements(read, columns):
    series = read(csv(**columns))
    time, *variates = columns
    assert series.variates == tuple(variates) and series.items[0].length == len(columns[time])


def test_a_time_of_day_that_tells_no_rows_apart_is_no_part_of_the_time(read):
    sunrise = [f"0{6 + n % 2}:{n % 60:02}" for n in NOISE[:120]]
    series = read(csv(city=["a"] * 60 + ["b"] * 60, date=[*DAYS, *DAYS], sunrise=sunrise, y=NOISE[:120]))
    assert [list(item.timestamps) for item in series.items] == [list(DAYS)] * 2


def test_the_date_of_an_export_is_not_the_time(read):
    series = read(
        csv(Date="2024-06-01", Year=[2022] * 12 + [2023] * 12, Month=[*range(1, 13)] * 2, y=NOISE[:24])
    )
    assert series.items[0].future_timestamps(1)[0] == pd.Timestamp("2024")


def test_an_id_that_may_be_a_month_is_pointed_out(read):
    text = csv(year=np.repeat([2021, 2022, 2023], 12), kk=[*range(1, 13)] * 3, y=NOISE[:36] + 0.5)
    with pytest.warns(TimeloomWarning, match="part of the time") as caught:
        assert len(read(text).items) == 12
    assert read(text, **advice_in(caught[0].message)[0]).items[0].values[0].tolist() == list(NOISE[:36] + 0.5)


def test_numbered_sensors_are_not_taken_for_hours(read):
    text = csv(date=DAYS, **{str(n): NOISE[n] + NOISE[n : n + 60] / 100 for n in range(24)})
    with pytest.warns(TimeloomWarning, match="one hour") as caught:
        assert len(read(text).variates) == 24
    assert read(text, **advice_in(caught[0].message)[0]).items[0].length == 24 * 60


def test_ids_that_differ_only_in_case_or_spaces():
    frame = pd.DataFrame(
        {"shop": ["Main St"] * 50 + ["main  st"] * 10 + ["Dock"] * 60, "day": [*DAYS, *DAYS], "y": 1.5}
    )
    with pytest.warns(TimeloomWarning, match="so they are one series"):
        assert [item.length for item in read_series(frame).items] == [60, 60]
    with pytest.warns(TimeloomWarning, match="are separate series"):
        assert len(read_series(frame, id_column="shop").items) == 3
    with pytest.warns(TimeloomWarning, match="are separate series"):
        assert len(read_series(frame.assign(shop=["ab"] * 60 + ["aB"] * 60)).items) == 2


def test_the_numbers_of_orders_are_neither_ids_nor_amounts(read):
    rows = csv(
        order=[f"A{n // 2}" for n in range(80)], day=DAYS[np.arange(80) // 4], customer_id=NOISE[:80], units=2
    )
    assert read(rows, frequency="D", duplicates="sum").items[0].values.tolist() == [[8] * 20]


def test_inspect_says_how_a_file_is_read_without_torch(tmp_path):
    path = tmp_path / "sales.csv"
    path.write_text(
        "Sales\x1b[2J\nshop,day,y,offer\n"
        + "".join(f"{s},2024-01-0{d},{d},no\n" for s in "ab" for d in (1, 2, 4))
    )
    code = "import sys; from launch.cli import main; main(sys.argv[1:]); assert 'torch' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code, "inspect", path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "\x1b" not in done.stdout
    for line in (
        r'time +"day" +--timestamp-column',
        r"frequency +1 day +--frequency",
        r'ids +"shop": 2 series +--id-column',
        r'targets +"y" +--target',
        r'covariates +"offer"',
        r"gaps +2 of 8 values are missing",
        r'skipped 1 line above the data: "Sales',
        r"b +1, 2, nan, 4 +\(next: 2024-01-05\)",
    ):
        assert re.search(line, done.stdout), done.stdout


def test_notes_are_hidden_only_on_the_thread_that_asks(caplog):
    frame = pd.DataFrame({"y": [1.5, 2, 3]})
    with caplog.at_level("INFO", "timeloom"), without_notes(), ThreadPoolExecutor(1) as other:
        read_series(frame)
        assert not caplog.messages
        other.submit(read_series, frame).result()
    assert any("no time column" in message for message in caplog.messages)
