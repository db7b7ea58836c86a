"""Small files in the shapes that publishers export, with their right values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from timeloom import TimeloomError, TimeloomWarning, read_series

NAN = np.nan
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
MIXED = "2022,60\n2023,90\n2022 Q4,20\n2023 Q1,30\n2023 Q2,40\n2023 JAN,9\n2023 FEB,10\n2023 MAR,11\n"

# The text, the variates, the first series' id and values, and its next step.
EXPORTS = {
    "spaces, units and remarks": (
        "A station, 25m up\nEstimates are marked with a * after the value.\n yyyy mm tmax sun\n degC hours\n"
        " 1956 11 9.3* ---\n 1956 12 8.2 ---\n 1957 1 8.7 53.0#\n 1957 2 9.0 64.9 Provisional\n",
        ("tmax", "sun"), "", [9.3, 8.2, 8.7, 9], "1957-03",
    ),
    "a header in a comment": (
        "# Latitude: 55.79\n" * 150 + "# Period;GHI\n"
        "2020-01-01T00:00:00.0/2020-02-01T00:00:00.0;1.5\n2020-02-01T00:00:00.0/2020-03-01T00:00:00.0;2.5\n",
        ("GHI",), "", [1.5, 2.5], "2020-03",
    ),
    "years and months with no names": (
        "Prices;;;\n;;Index;Change\n;;2015=100;in (%)\n1991;November;67.1;.\n1991;December;67.2;+0.1\n"
        "1992;January;67.6;+0.6\n__________\n© An office 2021\n",
        ("Index", "Change"), "", [67.1, 67.2, 67.6], "1992-02",
    ),
    "no header, and a decimal year": (
        "# a note\n# date mean\n1958 10 1958.792 10.5\n1958 11 1958.875 11.5\n1958 12 1958.958 12.5\n"
        "1959 1 1959.042 1.5\n1959 2 1959.125 2.5\n1959 3 1959.208 3.5\n",
        ("column_4",), "", [10.5, 11.5, 12.5, 1.5, 2.5, 3.5], "1959-04",
    ),
    "numbered footnotes": (
        'Prices\n\nGeography,North,,\nProducts,January 2013,February 2013,March 2013\n,2002=100,,\n'
        "Food,1.5,2.5,..\nRent,4,5,6\n\nFootnotes:\n1,It is not adjusted.\n2,It is a new table.\n",
        ("target",), "Food", [1.5, 2.5], "2013-03",
    ),
    "a yearly table under the monthly one": (
        ",a,b\n201611,1,2\n201612,3,4\n201701,5,6\n\n Annual Factors \n,a,b\n 2016,7,8\n 2017,9,9\n"
        "\nCopyright A. Person\n",
        ("a", "b"), "", [1, 3, 5], "2017-02",
    ),
    "month 13 is the year": (
        "Year,Period,Value\n2022,M11,1\n2022,M12,2\n2022,M13,99\n2023,M01,3\n",
        ("Value",), "", [1, 2, 3], "2023-02",
    ),
    "month 13 run into its year": (
        "YYYYMM,Value\n202113,88\n202211,1\n202212,2\n202213,99\n202301,3\n",
        ("Value",), "", [1, 2, 3], "2023-02",
    ),
    "keys above years, quarters and months": (
        'Title,Widgets\nCode,AB12\nUnit,m\nRelease date,17-01-2024\nNotes,\n' + MIXED,
        ("Widgets",), "", [9, 10, 11], "2023-04",
    ),
    "a small table above the table": (
        "latitude,longitude,height\n52.5,13.4,38\n\nyear,doy,heat\n2020,365,1\n2020,366,2\n2021,1,3\n2021,2,4\n",
        ("heat",), "", [1, 2, 3, 4], "2021-01-03",
    ),
    "a meter's keys": (
        "Name,A N Other\nReading Start,1/13/2025 00:00\nReading End,1/17/2025 23:45\nTotal Duration,5 Days\n"
        "Meter Number,Date,Start Time,Duration,Use\n"
        + "".join(f"77,1/13/2025,12:{minute:02} AM,15,{minute}.5\n" for minute in (0, 15, 30)),
        ("Use",), "77", [0.5, 15.5, 30.5], "2025-01-13 00:45",
    ),
    "a logger's four rows": (
        "LOG5,mast,unit,1234\nTIMESTAMP,RECORD,Wind,Heat\nTS,RN,m/s,Deg C\n,,Avg,Smp\n"
        + "".join(f"2024-01-01 0{hour}:00:00,{hour + 7},{hour % 2},{hour % 3}\n" for hour in range(5)),
        ("Wind", "Heat"), "", [0, 1, 0, 1, 0], "2024-01-01 05:00",
    ),
    "a row of formats": (
        "# A survey\nagency\tdatetime\tflow\n5s\t20d\t14n\nXY\t2024-01-01\t5\nXY\t2024-01-02\t6\n",
        ("flow",), "", [5, 6], "2024-01-03",
    ),
    "two tickers": (
        "Price,Close,Close,Volume,Volume\nTicker,A,B,A,B\nDate,,,,\n2024-01-02,1,2,3,4\n2024-01-03,5,6,7,9\n",
        ("Close A", "Close B", "Volume A", "Volume B"), "", [1, 5], "2024-01-04",
    ),
    "sparse first rows": (
        "Rates\nDate,A,B,C\n2003,1,x,x\n2004,2,:,:\n2005,3,,\n2006,4,7,8\n2007,5,8,7\n2008,6,9,9\n",
        ("A", "B", "C"), "", [1, 2, 3, 4, 5, 6], "2009",
    ),
    "a total first, and one that is no sum": (
        "Day,Users\nTotal,20\n2024-01-01,5\n2024-01-02,6\n2024-01-03,5\n2024-01-04,6\n2024-01-05,5\n,20\n",
        ("Users",), "", [5, 6, 5, 6, 5], "2024-01-06",
    ),
    "subtotals and headings": (
        "Month,Sales\n2022-11,1\n2022-12,2\nTotal 2022,3\nNew prices,\n2023-01,4\n2023-02,5\n,9\n2023-03,6\n",
        ("Sales",), "", [1, 2, 4, 5, 6], "2023-04",
    ),
    "years with a prefix, and flags": (
        "Area,Y2019,Y2019F,Y2020,Y2020F,Y2021,Y2021F\nA,1,E,2,A,3,A\nB,4,A,5,A,6,E\n",
        ("target",), "A", [1, 2, 3], "2022",
    ),
    "two measures over years": (
        ",Sales,,,Costs,,\nShop,2021,2022,2023,2021,2022,2023\nA,1,2,3,4,5,6\nB,9,8,7,6,5,4\n",
        ("Sales", "Costs"), "A", [1, 2, 3], "2024",
    ),
    "years with their codes, and a last column": (
        "Country,2021 [YR2021],2022 [YR2022],2023 [YR2023],Change\nA,..,2,3,1\nB,4,5,6,1\n",
        ("target",), "A", [2, 3], "2024",
    ),
    "half hours that end at midnight": (
        "date," + ",".join(f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)) + "\n"
        + "\n".join(f"2024-01-0{d + 1}," + ",".join(str(48 * d + n) for n in range(48)) for d in range(2)),
        ("target",), "", range(96), "2024-01-03 00:30",
    ),
    "blank provinces": (
        "Province,Country,1/13/24,1/14/24,1/15/24\n,A,1,2,3\nNorth,B,4,5,6\nSouth,B,7,8,9\n,C,1,1,2\n",
        ("target",), "/A", [1, 2, 3], "2024-01-16",
    ),
    "blank provinces in a long file": (
        "Province,Country,date,y\n"
        + "".join(f"{ids},2024-01-0{d},{d}\n" for ids in (",A", "North,B", "South,B", ",C") for d in (1, 2)),
        ("y",), "/A", [1, 2], "2024-01-03",
    ),
    "merged ids": (
        f"Product,Year,{MONTHS}\n" + "".join(f"{name},2021{',1' * 12}\n,2022{',2' * 12}\n" for name in "AB"),
        ("target",), "A", [1] * 12 + [2] * 12, "2023-01",
    ),
    "epidemiological weeks": (
        "YEAR,WEEK,cases\n2014,52,1\n2014,53,2\n2015,1,3\n", ("cases",), "", [1, 2, 3], "2015-01-11",
    ),
    "thousands and millions in short": (
        "date,y\n2024-01-01,950\n2024-01-02,1.2K\n2024-01-03,870\n2024-01-04,3M\n2024-01-05,5\n",
        ("y",), "", [950, 1200, 870, 3e6, 5], "2024-01-06",
    ),
    "a column that is all in short": (
        "date,volume,screen\n2024-01-01,66.25K,4K\n2024-01-02,1.50M,8K\n2024-01-03,82.25K,4K\n",
        ("volume",), "", [66_250, 1.5e6, 82_250], "2024-01-04",
    ),
    "numbered days": ("id,d_1,d_2,d_3,d_4\na,5,2,4,2\nb,1,0,3,3\n", ("target",), "a", [5, 2, 4, 2], 5),
}  # fmt: skip


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(read, name):
    text, variates, identity, values, following = EXPORTS[name]
    series = read(text)
    item = series.items[0]
    assert (series.variates, item.id, item.values[0].tolist()) == (variates, identity, list(values))
    assert item.future_timestamps(1)[0] == (
        pd.Timestamp(following) if isinstance(following, str) else following
    )


def test_frequency_chooses_among_mixed_periods(read):
    assert read("when,y\n" + MIXED, frequency="QS").items[0].values.tolist() == [[20, 30, 40]]
    assert read("when,y\n" + MIXED, frequency="YS").items[0].values.tolist() == [[60, 90]]
    text = "when,yearly,monthly\n2022,7,60\n2023,8,90\n2023-01,,1\n2023-02,,2\n"
    with pytest.warns(TimeloomWarning, match='left out "yearly"'):
        assert read(text).variates == ("monthly",)
    assert read(text, target="yearly").items[0].values.tolist() == [[7, 8]]


def test_a_fiscal_year_runs_on_past_december(read, holds):
    months = pd.date_range("2021-04", periods=24, freq="MS")
    rows = [["Year", *months[:12].strftime("%b")], ["2021/22", *range(12)], ["2022/23", *range(12, 24)]]
    for table in (rows, zip(*rows, strict=True)):
        with pytest.warns(TimeloomWarning, match="begin in 2021-04"):
            holds(read("\n".join(",".join(map(str, row)) for row in table)), pd.Series(range(24), months))


def test_several_time_columns_may_be_named(read):
    text = "vuosi,kk,y\n2023,11,1\n2023,12,2\n2024,1,3\n"
    for names in (["vuosi", "kk"], ["kk", "vuosi"], "vuosi,kk"):
        assert read(text, timestamp_column=names).items[0].future_timestamps(1)[0] == pd.Timestamp("2024-02")
    with pytest.raises(TimeloomError, match="do not make up one time"):
        read("a,b,y\n2023,700,1\n2024,800,2\n", timestamp_column=["a", "b"])


@pytest.mark.parametrize("saved", ["intervals", "zone column", "hour 25"])
def test_local_hours_through_both_changes_of_clocks(read, holds, saved):
    stamps = pd.date_range("2023-03-25", "2023-10-30 23:00", freq="h", tz="Europe/Berlin")
    frame, options = pd.DataFrame({"y": np.arange(len(stamps)) % 97}), {}
    if saved == "intervals":
        local = pd.Series(stamps.tz_localize(None))
        local[25.5] = pd.Timestamp("2023-03-26 02:00")
        cells = local.dt.strftime("%d.%m.%Y %H:%M - ") + (local + pd.Timedelta("1h")).dt.strftime(
            "%d.%m.%Y %H:%M"
        )
        rows = pd.concat([cells.rename("Time (CET/CEST)"), frame], axis=1).sort_index()
    elif saved == "zone column":
        rows = frame.assign(time=stamps.tz_localize(None), tz=stamps.strftime("%Z"))
    else:
        rows = frame.assign(date=stamps.date, hour=frame.groupby(stamps.date).cumcount() + 1)
        options = {"timezone": "Europe/Berlin"}
    holds(read(rows.to_csv(index=False), **options), frame.y.set_axis(stamps))


@pytest.mark.parametrize("saved", ["offsets", "UTC", "Unix time", "daily in UTC"])
def test_trading_hours_follow_the_wall_clock(read, saved):
    hours = [0] if saved == "daily in UTC" else [9.5, 10.5, 11.5, 12.5]
    local = pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in pd.bdate_range("2024-02-19", "2024-11-08") for h in hours]
    )
    stamps = local.tz_localize("America/New_York")
    past = stamps[: 30 * len(hours)]
    cells = (
        past
        if saved == "offsets"
        else past.as_unit("s").asi8
        if saved == "Unix time"
        else past.tz_convert("UTC")
    )
    item = read(pd.DataFrame({"time": cells, "y": range(len(past))}).to_csv(index=False)).items[0]
    assert item.values[0].tolist() == list(range(len(past)))
    expected = stamps[len(past) :].tz_convert(None) if saved == "Unix time" else stamps[len(past) :]
    assert list(item.future_timestamps(len(expected))) == list(expected)


def long(**stamps):
    return pd.concat(
        pd.DataFrame({"item_id": name, "timestamp": t, "target": 1.5}) for name, t in stamps.items()
    )


@pytest.mark.parametrize(("days", "months"), [(300, 30), (10, 200)])
def test_each_series_keeps_its_own_frequency(days, months):
    stamps = {
        "daily": pd.date_range("2024", periods=days + 1),
        "monthly": pd.date_range("2000", periods=months + 1, freq="MS"),
    }
    with pytest.warns(TimeloomWarning, match='"monthly" are steps of 1 month|"daily" are steps of 1 day'):
        series = read_series(long(**{name: t[:-1] for name, t in stamps.items()}), id_column="item_id")
    assert series.future_frame(1).timestamp.tolist() == [t[-1] for t in stamps.values()]
    assert [item.length for item in series.items] == [days, months]


@pytest.mark.filterwarnings("error")
def test_sparse_series_and_new_opening_days_are_no_strays():
    days = pd.date_range("2024", periods=200)
    rng = np.random.default_rng(0)
    rare = {f"s{n}": days[np.sort(rng.choice(30, 4, replace=False))] for n in range(300)}
    assert {str(item.grid) for item in read_series(long(a=days, **rare)).items} == {"1 day"}
    opened = days[(days.weekday < 5) | ((days.weekday == 5) & (days > days[-16]))]
    assert np.count_nonzero(~np.isnan(read_series(long(a=opened)).items[0].values)) == len(opened)


def test_a_monthly_column_beside_a_daily_one_is_named():
    days = pd.date_range("2024", periods=250)
    with pytest.warns(TimeloomWarning, match='"rate" has values less often'):
        read_series(pd.DataFrame({"price": 1.5, "rate": np.where(days.day == 1, 2.5, NAN)}, days))


def test_rolling_up_can_be_undone(read):
    text = "day,units,price\n2024-01-01 10:15,2,5\n2024-01-01 15:15,2,5\n"
    text += "2024-01-03 10:15,1,5\n2024-01-03 15:15,,5\n"
    options = {"frequency": "D", "duplicates": "sum", "target": "units"}
    summed = read(text, **options)
    assert_array_equal(summed.items[0].values, [[4, 0, 1]])
    assert np.isnan(summed.items[0].covariates[0, 1]) and any(
        "--gaps missing" in note for note in summed.notes
    )
    assert_array_equal(read(text, **options, gaps="missing").items[0].values, [[4, NAN, 1]])


@pytest.mark.parametrize(
    ("stamps", "months"),
    [
        (pd.date_range("2024-01-01", "2024-04-30"), 4),
        (pd.date_range("2024-01-02", "2024-04-29"), 2),
        (pd.bdate_range("2023-10-01", "2024-03-31"), 6),  # It starts on the 2nd, and ends on the 29th.
        (pd.date_range("2024-01-01", "2024-04-03", freq="h")[np.random.default_rng(0).random(2233) < 0.1], 3),
    ],
)
def test_only_unfinished_periods_are_left_out(stamps, months):
    rows, options = pd.Series(1.0, stamps), {"frequency": "MS", "duplicates": "sum"}
    assert read_series(rows, **options).items[0].length == months
    if months < stamps.month.nunique():
        with pytest.warns(TimeloomWarning, match="its sum is too low"):
            assert read_series(rows, **options, partial_periods="keep").items[0].values.sum() == len(stamps)
