import numpy as np
import pandas as pd
import pytest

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
