"""Which columns are ids, time, targets and covariates."""

import argparse
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from timeloom import TimeloomError, TimeloomWarning, read_series
from timeloom.series.flags import add_reading_flags, reading_options
from timeloom.series.options import ReadOptions

DAYS = pd.date_range("2024-01-01", periods=30)
NAN = np.nan


def panel(**ids):
    frame = pd.MultiIndex.from_product([*ids.values(), DAYS], names=[*ids, "date"]).to_frame(index=False)
    return frame.assign(sales=np.arange(len(frame)) + 0.5)


@pytest.mark.parametrize(
    "ids",
    [
        {"region": ["north", "south"], "product": ["a", "b", "c"]},
        {"store": [1, 2, 3], "item": [10, 11]},
        {"filiale": [4, 5, 6]},
        {"sku": ["007", "7", "7.0"]},
        {"unique_id": ["only"]},
        {"country": ["NA", "Total"]},
    ],
)
def test_ids_are_found_and_text_that_varies_is_a_covariate(read, ids):
    frame = panel(**ids)
    frame.insert(0, "weather", np.random.default_rng(0).choice(["sun", "rain"], len(frame)))
    series = read(frame.sample(frac=1, random_state=0).to_csv(index=False))
    assert (series.id_columns, series.variates, series.covariates) == (tuple(ids), ("sales",), ("weather",))
    groups = {tuple(map(str, key)): rows for key, rows in frame.groupby(list(ids))}
    assert len(series.items) == len(groups)
    for item in series.items:
        assert_array_equal(item.values[0], groups[item.key].sales)
        weather = [series.categories["weather"][int(code)] for code in item.covariates[0]]
        assert weather == groups[item.key].weather.tolist()


def test_a_few_repeated_stamps_do_not_turn_text_into_ids():
    frame = pd.DataFrame(
        {"date": DAYS.append(DAYS[:1]), "weather": ["sun", "rain"] * 15 + ["rain"], "y": 1.5}
    )
    with pytest.raises(TimeloomError, match="repeated"):
        read_series(frame)
    assert len(read_series(frame, duplicates="mean").items) == 1


def test_an_empty_id_is_named(read):
    with pytest.raises(TimeloomError, match='row 3 of column "id" is empty'):
        read("id,t,y\na,1,1\n,2,2\na,3,3\na,4,4\n")


def test_long_files_with_no_time_column(read):
    series = read("machine,y\n" + "a,1\na,2\na,3\nb,4\nb,5\n")
    assert [(item.id, item.values[0].tolist()) for item in series.items] == [("a", [1, 2, 3]), ("b", [4, 5])]


def test_targets_and_covariates(read):
    text = "date, y ,price,open,y,void\n2024-01-01,1,5,TRUE,7,\n2024-01-02,2,6,FALSE,8,\n"
    series = read(text)
    assert (series.variates, series.covariates) == (("y", "price", "y_2"), ("open",))
    assert any("void" in note for note in series.notes)
    series = read(text, target=["price", "open"])
    assert_array_equal(series.items[0].values, [[5, 6], [1, 0]])
    assert_array_equal(series.items[0].covariates, [[1, 2], [7, 8]])
    assert_array_equal(series.items[0].until(-1).covariates, [[1], [7]])


def test_measurements_are_not_taken_for_time(read):
    frame = pd.DataFrame({"population": 1_400_000_000 + np.arange(30) ** 2, "travel_time": [5, 9, 4] * 10})
    assert read(frame.to_csv(index=False)).variates == ("population", "travel_time")
    assert read("t,y\n1,5\n2,6\n3,7\n", timestamp_column="none").variates == ("t", "y")


def test_rows_with_no_values_at_the_end_are_pointed_out(read):
    with pytest.warns(TimeloomWarning, match="ends in rows with no values"):
        assert read("date,y\n2024-01-01,1\n2024-01-02,2\n2024-01-03,\n").items[0].length == 3


@pytest.mark.parametrize(
    ("text", "variates", "first"),
    [
        ("1.5,2\n3.5,4\n5.5,6\n", ("column_1", "column_2"), [1.5, 2]),
        ("7\n8\n9\n", ("column_1",), [7]),
        ("2024-01-01,5\n2024-01-02,6\n", ("column_2",), [5]),
        ("My title\n2024-01-01,5\n2024-01-02,6\n", ("column_2",), [5]),
        ("date,101,102\n2024-01-01,5,6\n2024-01-02,6,7\n", ("101", "102"), [5, 6]),
        ("0,1\n1.5,2.2\n3.5,4.5\n", ("0", "1"), [1.5, 2.2]),
        ("773869,767541\n" + "61.5,60\n64,66.5\n" * 9, ("773869", "767541"), [61.5, 60]),
        (",y\n2024-01-01,5\n2024-01-02,6\n", ("y",), [5]),
        ("a,b\n,NA\n1,2\n3,4\n", ("a", "b"), [NAN, NAN]),
        ('y\n""\n1\n2\n', ("y",), [NAN]),
        ("  a   b\n  1 100\n  2 200\n", ("a", "b"), [1, 100]),
        ("Price,Close,High\nTicker,X,X\nDate,,\n2024-01-01,5,6\n2024-01-02,6,7\n", ("Close", "High"), [5, 6]),
    ],
)
def test_headers(read, text, variates, first):
    series = read(text)
    assert series.variates == variates
    assert_array_equal(series.items[0].values[:, 0], first)


def test_flags_overrule_the_header_guess(read):
    assert read("10,20\n11,21\n12,22\n", header=True).variates == ("10", "20")
    assert read("0,1\n1.5,2.2\n3.5,4.5\n", header=False).items[0].length == 3
    assert read("9,9\n9,9\na,b\n1,2\n3,4\n", skip_rows=2).variates == ("a", "b")


@pytest.mark.parametrize(
    ("header", "following"),
    [
        ("V1,V2,V3,V4,V5,V6\n", 5),
        ("", 5),
        ("name,2020,2021,2022,2023,2024\n", pd.Timestamp("2025")),
        ("name,Jan 2024,Feb 2024,Mar 2024,Apr 2024,May 2024\n", pd.Timestamp("2024-06")),
    ],
)
def test_a_series_a_row(read, header, following):
    series = read(header + "a,1,5,,2,7\nb,9,3,4\nc,,8,6,1,2\n")
    assert [item.id for item in series.items] == ["a", "b", "c"]
    for item, values in zip(series.items, ([1, 5, NAN, 2, 7], [9, 3, 4], [8, 6, 1, 2]), strict=True):
        assert_array_equal(item.values, [values])
    assert series.items[2].future_timestamps(1)[0] == following


def test_the_layout_flag_reads_bare_rows(read):
    series = read("1.5,2,3\n4,5\n", layout="rows")
    assert [item.values.tolist() for item in series.items] == [[[1.5, 2, 3]], [[4, 5]]]


def test_a_year_a_row_is_one_monthly_series(read):
    months = pd.date_range("2020", periods=12, freq="MS").strftime("%b")
    values = np.append(np.arange(30.0), [NAN] * 6).reshape(3, 12)
    series = read(pd.DataFrame(values, [2020, 2021, 2022], months).to_csv(index_label="Year"))
    assert series.items[0].values.tolist() == [list(range(30))]
    assert series.items[0].future_timestamps(1)[0] == pd.Timestamp("2022-07-01")


def test_every_option_has_a_flag(read):
    parser = argparse.ArgumentParser()
    add_reading_flags(parser)
    assert set(vars(parser.parse_args([]))) == {option.name for option in fields(ReadOptions)}
    flags = parser.parse_args(["--no-header", "--delimiter", "tab", "--target", "column_2", "--season", "3"])
    series = read("1\t5\n4\t6\n", **reading_options(flags))
    assert series.season == 3 and series.items[0].values.tolist() == [[5, 6]]


def test_a_saved_index_is_neither_a_variate_nor_the_time(read):
    assert read(panel(shop=["a", "b"]).iloc[::2].to_csv()).variates == ("sales",)
    series = read(pd.DataFrame({"date": [2001, 2002, 2003], "y": 2.5}).to_csv())
    assert series.variates == ("y",) and series.items[0].future_timestamps(1)[0] == pd.Timestamp("2004")


def test_with_no_time_column_ids_may_take_turns_but_weekdays_are_no_ids(read):
    rows = "a,1\nb,2\na,3\nb,4\na,5\nb,6\n"
    assert [item.values.tolist() for item in read("kiln,y\n" + rows).items] == [[[1, 3, 5]], [[2, 4, 6]]]
    assert read("weekday,y\n" + rows).covariates == ("weekday",)
