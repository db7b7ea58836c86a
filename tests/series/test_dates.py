from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil.tz import tzoffset

from timeloom import TimeloomError, read_series

HOURS = pd.date_range("2023-12-30 20:00", periods=60, freq="h")
DAYS = pd.date_range("2023-12-20", periods=45)
MONTHS = pd.date_range("1998-11-01", periods=30, freq="MS")
QUARTERS = pd.date_range("2020-04-01", periods=9, freq="QS")
WEEKS = pd.date_range("2020-12-07", periods=9, freq="W-MON")
GERMAN = {"Dec": "Dez", "Jan": "Januar"}


def table(cells, name="date"):
    return f"{name},y\n" + "".join(f'"{cell}",{row}.5\n' for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("stamps", "spelling"),
    [
        *[(HOURS, f) for f in ("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%Y/%m/%d %H:%M", "%Y%m%d%H")],
        *[
            (HOURS, f)
            for f in ("%Y%m%dT%H%M%S", "%a %b %d %H:%M:%S %Y", "%d.%m.%Y %H.%M.%S", "%b %d, %Y %I%p")
        ],
        (HOURS, lambda stamp: int(stamp.timestamp())),
        (HOURS, lambda stamp: round((stamp - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"), 8)),
        (HOURS, lambda stamp: f"{stamp - pd.Timedelta('1h'):%Y-%m-%d} {stamp.hour or 24}:00"),
        *[(DAYS, f) for f in ("%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%Y%m%d", "%Y年%m月%d日")],
        *[(DAYS, f) for f in ("%d/%m/%y", "%y-%m-%d", "%d%b%Y", "%dth of %B %Y")],
        (DAYS, lambda day: f"{day.day}. {GERMAN.get(f'{day:%b}', 'Feb.')} {day.year}"),
        (DAYS, lambda day: f"{day:%Y-%m-%d}" if day.day % 2 else f"{day:%d %b %Y}"),
        *[(MONTHS, f) for f in ("%Y-%m", "%b-%y", "%B %Y", "%m/%Y", "%Y%m", "%YM%m", "%Y.%m", "%m.%Y")],
        *[(MONTHS, f) for f in ("%d/%m/%Y", "%m/%d/%Y", "%Y %b")],
        (QUARTERS, lambda day: f"{day.year}Q{day.quarter}"),
        (QUARTERS, lambda day: f"Q{day.quarter} {day.year}"),
        (WEEKS, "%G-W%V"),
        (pd.date_range("1990", periods=9, freq="YS"), "%Y"),
    ],
)
def test_spellings(read, stamps, spelling):
    cells = stamps.strftime(spelling) if isinstance(spelling, str) else map(spelling, stamps)
    item = read(table(cells)).items[0]
    assert list(item.timestamps) == list(stamps)
    assert item.values[0].tolist() == [row + 0.5 for row in range(len(stamps))]


@pytest.mark.parametrize(
    ("stamps", "columns"),
    [
        (HOURS, {"Date": "%d/%m/%Y", "Time": "%H:%M"}),
        (HOURS, {"date": "%Y-%m-%d", "hour": "%H"}),
        (HOURS, {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
        (MONTHS, {"Year": "%Y", "Month": "%B"}),
        (WEEKS, {"year": "%G", "week": "%V"}),
        (WEEKS, {"week": "%G%V"}),
    ],
)
def test_time_in_parts(read, stamps, columns):
    frame = pd.DataFrame({name: stamps.strftime(spelling) for name, spelling in columns.items()}).assign(
        y=1.5
    )
    series = read(frame.to_csv(index=False))
    assert series.variates == ("y",) and list(series.items[0].timestamps) == list(stamps)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m.%d.%Y %H:%M", "%d-%m-%y"])
def test_day_or_month_first_needs_the_flag_that_the_error_names(read, spelling):
    days = pd.date_range("2024-02-01", periods=11)
    with pytest.raises(TimeloomError, match=r'column "date" could be .*-first') as error:
        read(table(days.strftime(spelling)))
    assert f"'{spelling}'" in str(error.value)
    assert list(read(table(days.strftime(spelling)), date_format=spelling).items[0].timestamps) == list(days)


def test_a_format_for_the_day_serves_times_too(read):
    series = read(table(HOURS.strftime("%d/%m/%Y %H:%M")), date_format="%d/%m/%Y")
    assert list(series.items[0].timestamps) == list(HOURS)
    with pytest.raises(TimeloomError, match=r"row 2 .* does not fit --date-format"):
        read(table(HOURS.strftime("%d/%m/%Y")), date_format="%m/%d/%Y")


@pytest.mark.parametrize("row", [0, 20, 44])
@pytest.mark.parametrize("cell", ["2024-02-30", "", "31/31/2024"])
def test_a_bad_date_is_named(read, row, cell):
    cells = list(DAYS.strftime("%Y-%m-%d"))
    cells[row] = cell
    with pytest.raises(TimeloomError, match=f'row {row + 2} of column "date"'):
        read(table(cells))


def test_unknown_dates_are_not_taken_for_labels(read):
    with pytest.raises(TimeloomError, match="--date-format"):
        read(table([f"FY{year}/H1" for year in range(10, 20)]))


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("saved", ["offsets", "local", "local, newest first", "frame"])
def test_hours_keep_their_length_when_clocks_change(read, start, saved):
    stamps = pd.date_range(start, periods=75, freq="h", tz="Europe/Madrid")
    frame = pd.DataFrame({"time": stamps[:72], "y": np.arange(72.0)})
    if saved.startswith("local"):
        local = frame.assign(time=stamps[:72].tz_localize(None))[:: -1 if "newest" in saved else 1]
        series = read(local.to_csv(index=False), timezone="Europe/Madrid")
    else:
        series = read_series(frame) if saved == "frame" else read(frame.to_csv(index=False))
    assert series.items[0].values[0].tolist() == list(range(72))
    assert list(series.items[0].future_timestamps(3)) == list(stamps[72:])


def test_the_repeated_hour_of_autumn_names_the_timezone_flag(read):
    local = pd.date_range("2023-10-28", periods=72, freq="h", tz="Europe/Madrid").tz_localize(None)
    with pytest.raises(TimeloomError, match="--timezone Europe/"):
        read(table(local))


def test_days_keep_to_local_midnight_when_clocks_change(read):
    days = pd.date_range("2023-03-01", periods=260, tz="America/New_York")
    frame = pd.DataFrame({"day": days[:200], "y": 1.0})
    assert list(read_series(frame).items[0].future_timestamps(60)) == list(days[200:])
    saved = read(frame.to_csv(index=False)).items[0]
    assert list(saved.future_timestamps(60)) == list(days[200:].tz_localize(None))


def test_stamps_with_and_without_a_zone_do_not_mix(read):
    with pytest.raises(TimeloomError, match=r"row 3 .* no time zone"):
        read(table(["2024-01-01 00:00Z", "2024-01-01 01:00", "2024-01-01 02:00Z"]))


@pytest.mark.parametrize("spelling", ["#{}", "DE-{}", "{}-1", "{}"])
@pytest.mark.parametrize("first", [1001, 1750])
def test_the_numbers_of_orders_are_no_years(read, spelling, first):
    stamps = pd.date_range("2024-04-01 03:00", periods=40, freq="6h")
    orders = [spelling.format(first + number) for number in range(40)]
    rows = pd.DataFrame({"Order": orders, "Total": 5, "Created at": stamps.normalize()})
    series = read(rows.to_csv(index=False), target="Total", frequency="D", duplicates="sum")
    assert list(series.items[0].timestamps) == list(stamps.normalize().unique())
    assert series.items[0].values.tolist() == [[20] * 10]
    if spelling != "{}-1":
        assert read(rows[["Order", "Total"]].to_csv(index=False)).items[0].future_timestamps(1)[0] == 40


@pytest.mark.parametrize(("spelling", "count"), [("%m.%Y", 30), ("%m.%Y", 4), ("%Y.%m", 30), (None, 30)])
def test_months_with_a_dot_are_months_under_any_name(read, spelling, count):
    months = MONTHS[:count]
    cells = months.strftime(spelling) if spelling else [f"{month.month}.{month.year}" for month in months]
    series = read(pd.DataFrame({"Quantity": 2.5, "Cal. yr / mth": cells}).to_csv(index=False, sep=";"))
    assert series.variates == ("Quantity",) and list(series.items[0].timestamps) == list(months)


@pytest.mark.parametrize(
    "spelling", ["R7.10.{}", "令和7年10月{}日", "{} янв 24", "{}. tammikuuta 2024", "{:03}.2019"]
)
@pytest.mark.parametrize("beside", [{}, {"step": range(1, 13)}])
def test_what_looks_like_dates_is_not_passed_over(read, spelling, beside):
    text = pd.DataFrame({**beside, "when": map(spelling.format, range(1, 13)), "y": 1.5}).to_csv(index=False)
    with pytest.raises(TimeloomError, match=r'column "when".* --date-format'):
        read(text)
    assert read(text, timestamp_column="none", target="y").items[0].length == 12


def test_a_label_with_a_year_in_it_is_no_date(read):
    rows = pd.DataFrame({"line": np.repeat(["built 2019", "built 2020", "built 2021"], 5), "y": 1.5})
    assert [item.length for item in read(rows.to_csv(index=False)).items] == [5] * 3


@pytest.mark.parametrize("freq", ["h", "D"])
@pytest.mark.parametrize(
    "held",
    [
        lambda stamps: stamps.astype("timestamp[us, tz=Europe/Madrid][pyarrow]"),
        lambda stamps: stamps.dt.tz_convert("dateutil/Europe/Madrid"),
        lambda stamps: stamps.dt.tz_convert(ZoneInfo("Europe/Madrid")).astype(object),
        lambda stamps: stamps.astype("category"),
    ],
    ids=["arrow", "dateutil", "objects", "categories"],
)
def test_a_frame_keeps_its_zone_however_the_stamps_are_held(held, freq):
    stamps = pd.Series(pd.date_range(end="2024-04-02", periods=200, freq=freq, tz="Europe/Madrid"))
    rows = pd.DataFrame({"time": held(stamps), "y": 1.5, "x": range(200)})
    series = read_series(rows[:100], future=rows[100:][["time", "x"]])
    assert list(map(str, series.future_frame(100).time)) == list(map(str, stamps[100:]))
    assert series.panel(100).beside(1, 100)[0, 0].tolist() == list(range(99, 200))


def test_a_fixed_offset_of_dateutil_in_an_index():
    stamps = pd.date_range("2024", periods=30, freq="h", tz=tzoffset(None, 7200))
    series = read_series(pd.Series(1.5, stamps[:-1]))
    assert (
        str(series.future_frame(1).timestamp[0]) == "2024-01-02 05:00:00+02:00" and len(series.panel(1)) == 1
    )


def test_integers_of_128_bits():
    frame = pl.DataFrame({"day": DAYS, "y": pl.Series([2**100 + 7] * 45, dtype=pl.Int128)})
    assert read_series(frame).items[0].values.tolist() == [[2.0**100] * 45]


def test_dotted_months_that_were_saved_as_numbers_are_months(read):
    months = pd.date_range("2019", periods=30, freq="MS")
    series = read("Cal,y\n" + "".join(f"{float(f'{month:%m.%Y}')},1.5\n" for month in months))
    assert (series.variates, list(series.items[0].timestamps)) == (("y",), list(months))
    rates = read("rate,y\n" + "".join(f"10.20{digit},1.5\n" for digit in "3141592653"))
    assert rates.variates == ("rate", "y")


def test_months_with_a_short_year_are_not_passed_over(read):
    months = pd.date_range("2019", periods=30, freq="MS")
    text = "Cal,y\n" + "".join(f"{month:%m/%y},1.5\n" for month in months)
    with pytest.raises(TimeloomError, match='"Cal" looks like dates'):
        read(text)
    assert list(read(text, timestamp_column="Cal", date_format="%m/%y").items[0].timestamps) == list(months)
