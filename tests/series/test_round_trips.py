"""Random series, written in each layout that publishers use, read back as they went in."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

few = settings(max_examples=4)
seeds = given(st.integers(0, 10**6))


def draw(seed, frequency, length, whole=None):
    """A wave with noise. `whole` is the frequency at whose start it begins."""
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("1995") + pd.Timedelta(days=int(rng.integers(10_000)))
    stamps = pd.date_range(
        pd.date_range(start, periods=1, freq=whole or frequency)[0], periods=length, freq=frequency
    )
    wave = 50 * np.sin(2 * np.pi * np.arange(length) / 24) + rng.normal(200, 5, length)
    return pd.Series(wave.round(1), stamps)


def iso(part):
    return lambda t: t.isocalendar()[part].to_numpy()


def quarter(prefix):
    return lambda t: prefix + t.quarter.astype(str)


# The frequency, the length, and how each column spells a stamp.
IN_COLUMNS = [
    ("D", 400, {"YEAR": "%Y", "DOY": lambda t: t.dayofyear}),
    ("D", 70, {"yr": "%Y", "mo": "%m", "dy": "%d"}),
    ("D", 70, {"y": "%Y", "m": "%m", "d": "%d"}),
    ("D", 70, {"Tag": "%d", "Monat": "%m", "Jahr": "%Y"}),
    ("D", 70, {"Year": "%Y", "Date": "%b %d"}),
    ("D", 70, {"month": "%Y-%m", "day": "%d"}),
    ("D", 70, {"ISO year": iso("year"), "week_of_year": iso("week"), "weekday": "%a"}),
    ("D", 400, {"yyyyddd": "%Y%j"}),
    ("D", 70, {"YYYYMMDD": "%Y%m%d"}),
    ("h", 80, {"YEAR": "%Y", "MO": "%m", "DY": "%d", "HR": "%H"}),
    ("h", 80, {"year": "%Y", "doy": "%j", "hour": "%H"}),
    ("h", 80, {"Date": "%F", "Hour Ending": lambda t: t.hour + 1}),
    ("h", 80, {"Date": "%F", "HE": lambda t: [f"HE{hour + 1:02}" for hour in t.hour]}),
    ("h", 80, {"Date": "%F", "Time": lambda t: t.hour * 100}),
    ("h", 80, {"Date": "%F", "Hours": lambda t: [f"{h:02}:00 - {(h + 1) % 24:02}:00" for h in t.hour]}),
    ("10min", 200, {"#YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}),
    ("30min", 150, {"SETTLEMENT_DATE": "%F", "SETTLEMENT_PERIOD": lambda t: t.hour * 2 + t.minute // 30 + 1}),
    ("15min", 200, {"date": "%F", "hour": "%H", "minute": "%M"}),
    ("h", 330, {"MTU": lambda t: [f"{a:%d.%m.%Y %H:%M} - {a + t.freq:%d.%m.%Y %H:%M}" for a in t]}),
    ("h", 60, {"period": lambda t: [f"{a:%FT%T}/{a + t.freq:%FT%T}" for a in t]}),
    ("h", 60, {"period": lambda t: [f"{a:%F %H:%M}-{a + t.freq:%H:%M}" for a in t]}),
    ("W-MON", 60, {"week": lambda t: t.to_period("W").astype(str)}),
    ("W-MON", 60, {"Week": lambda t: [f"{a:%b %d} - {a + pd.Timedelta(days=6):%b %d, %Y}" for a in t]}),
    ("W-MON", 60, {"year_week": "%G%V"}),
    ("W-MON", 60, {"code": "%G%V"}),
    ("W-MON", 60, {"Week": "Week %V %G"}),
    ("W-MON", 60, {"Yr": "%G", "Wk": "W%V"}),
    ("MS", 30, {"yyyy": "%Y", "mm": "%m"}),
    ("MS", 30, {"Year": "%Y", "Period": "M%m"}),
    ("MS", 30, {"Vuosi year": "%Y", "Kuukausi": "%B"}),
    ("MS", 30, {"Year": lambda t: np.where((t.month == 1) | (t == t[0]), t.year, ""), "Month": "%b"}),
    ("MS", 30, {"YearMonth": "%Y%m"}),
    ("MS", 30, {"Month": "%b %Y (p)"}),
    ("QS", 14, {"Year": "%Y", "Qtr": quarter("")}),
    ("QS", 14, {"Fiscal Year": "FY%Y", "Period": quarter("Q")}),
    ("QS", 14, {"yq": lambda t: t.year * 10 + t.quarter}),
    ("QS", 14, {"periodo": lambda t: t.strftime("%Y") + quarter("T")(t)}),
    ("YS", 12, {"Season": lambda t: [f"{year}/{(year + 1) % 100:02}" for year in t.year]}),
    ("YS", 12, {"Year": lambda t: [f"{year}{'*' * (year % 2)}" for year in t.year]}),
]


@pytest.mark.parametrize(
    ("frequency", "length", "columns"), IN_COLUMNS, ids=[" ".join(c[2]) for c in IN_COLUMNS]
)
def test_time_in_any_columns(read, holds, frequency, length, columns):
    @few
    @seeds
    def check(seed):
        shops = ["north", "south"][: 1 + seed % 2]
        first = draw(seed, frequency, length)
        truth = {shop: first + 7 * at for at, shop in enumerate(shops)}
        cells = {
            name: first.index.strftime(how) if isinstance(how, str) else how(first.index)
            for name, how in columns.items()
        }
        frame = pd.concat(
            pd.DataFrame({"shop": shop, **cells, "load": truth[shop].to_numpy()}) for shop in shops
        )
        series = read(frame.to_csv(index=False))
        assert series.variates == ("load",)
        holds(series, truth if len(shops) > 1 else first)

    check()


def clock(t):
    return t.strftime("%H:%M")


# The frequency, what the rows begin with, the length, and the labels of rows and of columns.
PIVOTS = {
    "years by months": ("MS", "YS", 31, {"Year": "%Y"}, "%b"),
    "years by month numbers": ("MS", "YS", 36, {"Year": "%Y"}, lambda t: t.month),
    "months by years": ("MS", "YS", 31, {"Month": "%B"}, "%Y"),
    "month numbers by two years": ("MS", "YS", 24, {"month": lambda t: t.month}, "%Y"),
    "years by quarters": ("QS", "YS", 19, {"Year": "%Y"}, quarter("Q")),
    "quarters by years": ("QS", "YS", 19, {"Quarter": quarter("Q")}, "%Y"),
    "days by clocks": ("30min", "D", 240, {"date": "%F"}, clock),
    "days by hours from 0": ("h", "D", 120, {"date": "%F"}, lambda t: t.hour),
    "days by hours from 1": ("h", "D", 120, {"date": "%F"}, lambda t: t.hour + 1),
    "parts by hours": (
        "h",
        "D",
        120,
        {"year": "%Y", "month": "%m", "day": "%d"},
        lambda t: "h" + (t.hour + 1).astype(str),
    ),
    "hours by days": ("h", "D", 120, {"Hour": clock}, "%F"),
    "months by days": ("D", "MS", 130, {"Year": "%Y", "Month": "%m"}, lambda t: "Day " + t.day.astype(str)),
    "days by months": ("D", "YS", 800, {"Year": "%Y", "Day": "%d"}, "%b"),
    "weeks by weekdays": ("D", "W-MON", 35, {"Week": lambda t: t.to_period("W").start_time}, "%a"),
}


@pytest.mark.parametrize("name", PIVOTS)
def test_time_along_both_axes(read, holds, name):
    frequency, whole, length, down, across = PIVOTS[name]

    @few
    @seeds
    def check(seed):
        first = draw(seed, frequency, length, whole)
        truth = {"A": first, "B": first + 9} if seed % 2 else {"": first}

        def spelled(how):
            return first.index.strftime(how) if isinstance(how, str) else how(first.index)

        long = pd.concat(
            pd.DataFrame(
                {"Product": key, **{n: spelled(how) for n, how in down.items()}, "y": line.to_numpy()}
            ).assign(at=spelled(across))
            for key, line in truth.items()
        )
        table = long.pivot_table("y", ["Product", *down], "at", sort=False)[long["at"].unique()].reset_index()
        holds(read(table.drop(columns=[] if seed % 2 else "Product").to_csv(index=False)), truth)

    check()


@pytest.mark.parametrize("saved", ["merged", "repeated", "numbered", "workbook"])
def test_years_over_months_in_two_header_rows(read, holds, saved):
    @few
    @seeds
    def check(seed):
        first = draw(seed, "MS", 12 * (1 + seed % 3), "YS")
        truth = {"A": first, "B": first + 9, "C": first * 2}
        months = first.index.month if saved == "numbered" else first.index.strftime("%b")
        frame = pd.DataFrame(truth).set_axis([first.index.year, months]).T.rename_axis("Product")
        if saved == "workbook":
            frame.to_excel(buffer := io.BytesIO())
            return holds(read(buffer.getvalue()), truth)
        years = [
            year if saved == "repeated" or month == 1 else ""
            for year, month in zip(first.index.year, first.index.month, strict=True)
        ]
        rows = [["", *years], ["Product", *months], *([key, *line] for key, line in truth.items())]
        holds(read("Sales\n" + "\n".join(",".join(map(str, row)) for row in rows)), truth)

    check()


KEYS = [
    "Account,1000",
    "From,2024-01-01",
    "Total,48.5",
    "Name,A N Other",
    "Site,52.5,13.4",
    "Daily data",
    "# note",
    "",
]


@pytest.mark.parametrize("layout", ["dates", "years", "years across"])
def test_any_preamble_units_and_totals(read, holds, layout):
    @given(st.integers(0, 10**6), st.lists(st.sampled_from(KEYS), max_size=9), st.booleans())
    def check(seed, preamble, padded):
        first = draw(seed, "D" if layout == "dates" else "YS", 8 + seed % 20)
        truth = {name: first + at for at, name in enumerate(["north", "south", "east"][: 2 + seed % 2])}
        frame = pd.DataFrame(truth).rename_axis("When" if layout == "dates" else "Year")
        frame = frame if layout == "dates" else frame.set_axis(frame.index.year)
        frame = frame.T.rename_axis("Region") if layout == "years across" else frame
        header, *body = frame.to_csv().splitlines()
        width = header.count(",")
        units = [[], ["," + ",".join(["MW"] * width)], ["10d," + ",".join(["14n"] * width)]][seed % 3]
        totals = [
            [],
            [f"Total,{','.join(frame.sum().round(1).astype(str))}"],
            [f",{','.join(frame.sum().round(1).astype(str))}"],
        ]
        above = [
            line + "," * (width - line.count(",")) * padded for line in preamble * (1 + 30 * (seed % 7 == 1))
        ]
        units = [] if layout == "years across" else units
        footer = totals[seed // 3 % 3 if len(frame) > 2 else 0] + ["", "Source: the till"] * (seed % 5 == 1)
        series = read("\n".join([*above, header, *units, *body, *footer]))
        if layout == "years across":
            return holds(series, truth)
        assert series.variates == tuple(truth)
        holds(series, truth["south"], variate=1)

    check()


MARKED = [
    "{} b",
    "{} ep",
    "{}p",
    "{} (r)",
    "{}[e]",
    "{}*",
    "{}†",
    "{}¹",
    "{} E",
    "{} [note 3]",
    "<{}",
    "> {}",
    "{}",
]
ABSENT = [":", ": c", "..", "…", "x", "[x]", "(D)", "***", "ND", "n/e", "-", "/"]


@pytest.mark.parametrize("across", [False, True])
def test_numbers_with_marks(read, holds, across):
    @given(
        st.integers(0, 10**6), st.sampled_from(MARKED), st.sampled_from(ABSENT), st.sampled_from([0.1, 0.6])
    )
    def check(seed, marked, absent, share):
        rng, truth = np.random.default_rng(seed), draw(seed, "MS", 30)
        truth.iloc[1:-1] = truth.iloc[1:-1].mask(rng.random(28) < share)
        cells = [absent if np.isnan(y) else marked.format(y) if rng.random() < share else y for y in truth]
        frame = pd.DataFrame({"AA": cells}, truth.index.strftime("%Y-%m"))
        holds(
            read((frame.T if across else frame).to_csv(sep="\t", index_label="geo" if across else "month")),
            truth,
        )

    check()


@pytest.mark.filterwarnings("ignore:.*stray row")
@pytest.mark.parametrize(
    ("frequency", "shift"),
    [("B", "1D"), ("D", "12h"), ("W-FRI", "3D"), ("MS", "14D"), ("BME", "-9D"), ("QS", "45D"), ("bh", "9h")],
)
def test_a_few_stray_rows_do_not_change_the_grid(read, holds, frequency, shift):
    @few
    @seeds
    def check(seed):
        whole = draw(seed, frequency, 310 if frequency in ("B", "bh") else 40)
        truth = whole[:-10]
        between = (truth.index[:-9] + pd.Timedelta(shift)).difference(whole.index)
        strays = pd.Series(
            -1.0, between[np.random.default_rng(seed).choice(len(between), 1 + seed % 2, replace=False)]
        )
        series = read(pd.concat([truth, strays]).sort_index().rename("y").to_csv(index_label="time"))
        holds(series, truth)
        assert list(series.items[0].future_timestamps(10)) == list(whole.index[-10:])
        assert any("stray row" in note for note in series.notes)

    check()


@pytest.mark.parametrize(("frequency", "period"), [("D", "D"), ("W", "W"), ("MS", "M")])
def test_a_log_rolls_up_to_its_finished_periods(read, holds, frequency, period):
    @few
    @seeds
    def check(seed):
        rng = np.random.default_rng(seed)
        days = draw(seed, "D", 200).index
        log = pd.DataFrame(
            {"day": days.append(days[rng.integers(150, size=30)]), "units": rng.integers(1, 9, 230)}
        )
        log["product"] = ["bread"] * 200 + ["cake"] * 30
        periods = days.to_period(period)
        whole = periods[(periods.start_time >= days[0]) & (periods.end_time.normalize() <= days[-1])].unique()
        truth = {}
        for product, rows in log.groupby("product"):
            sums = rows.groupby(rows.day.dt.to_period(period)).units.sum()
            truth[product] = sums.reindex(whole[whole >= sums.index[0]], fill_value=0).to_timestamp()
        holds(read(log.to_csv(index=False), frequency=frequency, duplicates="sum"), truth)

    check()
