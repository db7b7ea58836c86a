"""Files with a whole series in a cell."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import feather, parquet

from timeloom import TimeloomError, TimeloomWarning
from timeloom.series.packed import Item, read_items, unpack, variate_names, write_items

NAN = np.nan


def saved(rows, way):
    if way == "json":
        return "\n".join(map(json.dumps, rows))
    table, buffer = pa.Table.from_pylist(rows), io.BytesIO()
    if way == "stream":
        with pa.ipc.new_stream(buffer, table.schema) as writer:
            writer.write_table(table)
    else:
        (parquet.write_table if way == "parquet" else feather.write_feather)(table, buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("way", ["json", "parquet", "feather", "stream"])
@pytest.mark.parametrize(
    ("freq", "step", "start"),
    [
        ("1H", "h", "2024-01-31 05:00"),
        ("M", "ME", "2024-04-30"),
        ("Q-DEC", "QS", "2024-04-01"),
        ("2W-SUN", "2W-SUN", "2024-01-07"),
        ("B", "B", "2024-01-06"),
    ],
)
def test_a_start_and_a_frequency_give_the_stamps(read, way, freq, step, start):
    rows = [
        {"item_id": "a", "start": start, "freq": freq, "target": [1.0, None, 3.0], "feat_static_cat": [0]},
        {"item_id": "b", "start": start, "freq": freq, "target": [4.0, 5.0], "feat_static_cat": [1]},
    ]
    series = read(saved(rows, way))
    assert (series.variates, series.covariates, [item.id for item in series.items]) == (
        ("target",),
        (),
        ["a", "b"],
    )
    assert_array_equal(series.items[0].values, [[1, NAN, 3]])
    assert list(series.items[0].timestamps) == list(pd.date_range(start, periods=3, freq=step))


@pytest.mark.parametrize("way", ["json", "parquet"])
def test_named_variates_and_covariates(read, way):
    row = {"start": "2024-01-01", "freq": "D", "target": [[1, 2], [3, 4]], "target_names": ["tea", "milk"]}
    row |= {"known": [[7, 3, 7]], "known_names": ["offer:cat"], "past": [[5, 6]], "past_names": ["rain"]}
    series = read(saved([row], way))
    assert (series.variates, series.covariates) == (("tea", "milk"), ("offer", "rain"))
    assert (series.known_covariates, series.categories) == (("offer",), {"offer": ("3", "7")})
    assert_array_equal(series.items[0].covariates, [[1, 0], [5, 6]])
    assert_array_equal(series.items[0].future_covariates, [[1], [NAN]])
    assert read(saved([row], way), target="milk").items[0].values.tolist() == [[3, 4]]


def test_steps_are_numbered_without_a_start_or_a_frequency(read):
    blank = saved([{"item_id": "a", "start": "", "end": "", "freq": "", "target": [1, 2]}], "stream")
    assert read(blank).items[0].future_timestamps(1)[0] == 2
    dated = saved([{"start": "2024-01-01", "target": [1, "NaN"]}], "json")
    assert read(dated).items[0].future_timestamps(1)[0] == 2
    assert read(dated, frequency="D").items[0].future_timestamps(1)[0] == pd.Timestamp("2024-01-03")


def test_flattened_variates_take_their_shape_back(read):
    row = {"start": "2024-01-01", "target": [1, 2, 3, 4, 5, 6], "target._np_shape": [2, 3]}
    assert read(saved([row], "feather")).items[0].values.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_rows_may_differ_in_frequency_and_in_variates(read):
    rows = [
        {"item_id": "a", "start": "2024-01-01", "freq": "D", "target": [[1, 2], [3, 4]]},
        {"item_id": "b", "start": "2024-01-01", "freq": "MS", "target": [[5, 6]]},
    ]
    with pytest.warns(TimeloomWarning, match='1 day, but not in "b"'):
        series = read(saved(rows, "parquet"))
    assert [item.values.tolist() for item in series.items] == [[[1, 2]], [[3, 4]], [[5, 6]]]
    assert series.items[2].future_timestamps(1)[0] == pd.Timestamp("2024-03-01")


def test_a_long_table_saved_as_feather(read):
    rows = [{"id": shop, "date": f"2024-01-0{day}", "y": day} for shop in "ab" for day in (1, 2, 3)]
    assert [item.values.tolist() for item in read(saved(rows, "feather")).items] == [[[1, 2, 3]]] * 2
    with pytest.raises(TimeloomError, match="Arrow file is damaged"):
        read(saved(rows, "feather")[:-30])


def test_items_come_back_as_they_were_written(tmp_path):
    target, known = np.array([[1, NAN, 3], [4, 5, 6]]), np.array([[0.0, 1, 0]])
    item = Item(
        "a", pd.Timestamp("2024-01-31"), "ME", target, ("x", "y"), known, ("deal:cat",), known[:0], ()
    )
    write_items(tmp_path / "set.parquet", [item, item])
    _, back = read_items(tmp_path / "set.parquet")
    np.testing.assert_equal(vars(back), vars(item))
    assert pd.Timestamp(back.timestamps()[1]) == pd.Timestamp("2024-02-29")


def test_unpacking_gives_each_series_its_row_and_name():
    table = pa.table({"y": [[[1, 2], [3, None]], None, [[5]]], "y_names": [["a", "b"], None, None]})
    values, offsets, rows = unpack(table, "y")
    assert_array_equal(values, [1, 2, 3, NAN, 5])
    assert (offsets.tolist(), rows.tolist()) == ([0, 2, 4, 5], [0, 0, 2])
    assert variate_names(table, "y", rows) == ["a", "b", "y"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"known": [[1.0]]}, "several lengths"),
        ({"target_names": ["a", "b"]}, "2 names"),
        ({"target_names": ["a"], "past": [[1.0, 2.0]], "past_names": ["a:cat"]}, "same name"),
        ({"freq": None}, "no freq"),
        ({"target": []}, "no target"),
    ],
)
def test_a_malformed_item_is_refused(tmp_path, change, message):
    row = {"item_id": "a", "start": "2024-01-01", "freq": "D", "target": [1.0, 2.0]} | change
    (tmp_path / "set.parquet").write_bytes(saved([row], "parquet"))
    with pytest.raises(TimeloomError, match=message):
        read_items(tmp_path / "set.parquet")
