"""Formats are found by content, columns are checked at the start, and frequencies reach the batches."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pretrain.corpus import CorpusStream, shares
from tests.support.adapting import adapt_small
from tests.support.corpora import ROOM, corpus, draw, joined, numbered, points, write_arrow
from tests.support.hub import LocalHub
from timeloom import read_series
from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.periods import YEAR

SERIES = numbered([80] * 3)
ROWS = pa.table({"start": ["2020-01-01"] * 3, "freq": ["D"] * 3, "target": [s.tolist() for s in SERIES]})
LONG = pd.concat(
    pd.DataFrame({"id": name, "date": pd.date_range("2020", periods=80), "y": values})
    for name, values in zip("abc", SERIES, strict=True)
).reset_index(drop=True)


def json_lines(table):
    return "".join(json.dumps(row) + "\n" for row in table.to_pylist()).encode()


ROW_WRITERS = {
    "parquet": lambda table, path: pq.write_table(table, path),
    "arrow stream": lambda table, path: write_arrow(path, table),
    "arrow file": lambda table, path: write_arrow(path, table, 2, pa.ipc.new_file),
    "feather": lambda table, path: write_arrow(path, table, new=pa.ipc.new_file, compression="lz4"),
    "json lines": lambda table, path: path.write_bytes(json_lines(table)),
    "gzip": lambda table, path: path.write_bytes(gzip.compress(json_lines(table))),
}
TABLE_WRITERS = {
    "parquet": LONG.to_parquet,
    "feather": LONG.to_feather,
    "csv": lambda path: LONG.to_csv(path, index=False),
    "json lines": lambda path: LONG.to_json(path, orient="records", lines=True, date_format="iso"),
}


def trained_on(path, kind="files", **settings):
    source = {"kind": kind, "path": str(path), "validation_share": 0, **settings}
    return points(draw(corpus(source, batch_size=1000), 1))


@pytest.mark.parametrize("name", ["x.arrow", "x.json"])
@pytest.mark.parametrize("writer", ROW_WRITERS)
def test_rows_of_series_are_read_under_any_name_by_every_command(tmp_path, writer, name):
    ROW_WRITERS[writer](ROWS, tmp_path / name)
    assert trained_on(tmp_path) == trained_on(tmp_path, "dataset") == points(np.array(SERIES))
    np.testing.assert_array_equal([item.values[0] for item in read_series(tmp_path / name).items], SERIES)


@pytest.mark.parametrize("name", ["x.arrow", "x.csv"])
@pytest.mark.parametrize("writer", TABLE_WRITERS)
def test_a_long_table_trains_under_any_name(tmp_path, writer, name):
    TABLE_WRITERS[writer](tmp_path / name)
    assert trained_on(tmp_path) == points(np.array(SERIES))


def test_an_unusual_name_is_read_if_it_is_given_or_its_content_is_plain(tmp_path):
    LONG.to_parquet(tmp_path / "export")
    LONG.assign(y=-1 - LONG.y).to_csv(tmp_path / "notes.log", index=False)
    with pytest.warns(TimeloomWarning, match=r"1 of 2 files .* notes\.log"):
        assert min(trained_on(tmp_path)) == 0
    assert max(trained_on(tmp_path / "notes.log")) == -1


def test_a_run_that_passed_an_unusual_name_over_resumes_without_it(tmp_path):
    pq.write_table(ROWS, tmp_path / "a.parquet")
    config = corpus({"kind": "files", "path": str(tmp_path)})
    next(unbroken := CorpusStream(config))
    pq.write_table(pa.table({"target": numbered([300], 9)}), tmp_path / "b.pq")
    (resumed := CorpusStream(config)).load_state_dict(unbroken.state_dict())
    np.testing.assert_array_equal(joined([next(resumed)]), joined([next(unbroken)]))


def test_adapt_takes_the_arrow_file_that_pretraining_takes(tmp_path):
    starts = pd.to_datetime(["2020-01-01"] * 2)
    waves = np.sin(np.arange(800).reshape(2, -1) / 2).astype(np.float32)
    write_arrow(tmp_path / "x.arrow", pa.table({"start": starts, "target": list(waves)}), new=pa.ipc.new_file)
    assert trained_on(tmp_path) <= points(waves)
    assert np.isfinite(adapt_small(tmp_path / "x.arrow", "head").frozen.mse)


@pytest.mark.parametrize(
    ("layout", "writer", "remote"),
    [
        ("set{}/data.arrow", "arrow stream", True),
        ("set{}.parquet", "parquet", False),
        ("set{}.json", "gzip", False),
    ],
)
def test_sets_with_other_columns_are_named_at_the_start_and_can_be_read(tmp_path, layout, writer, remote):
    with LocalHub(tmp_path) as hub:
        folder = hub.folder("org/sets", "dataset")
        for index in range(6):
            names = {2: ["load"], 4: ["sales", "price"]}.get(index, ["target"])
            columns = {name: [numbered([99], 2 * index + at)[0].tolist()] for at, name in enumerate(names)}
            (path := folder / layout.format(index)).parent.mkdir(exist_ok=True)
            ROW_WRITERS[writer](pa.table({"timestamp": [["2020-01-01"] * 99], **columns}), path)
        path = "org/sets" if remote else folder
        with pytest.raises(TimeloomError, match=r'set2.* no column "target".*load.*missing from "set4'):
            CorpusStream(corpus({"kind": "dataset", "path": str(path), "skip_corrupt": True}))
        named = trained_on(path, "dataset", column=["target", "load", "sales"])
        assert {value // ROOM for value in named} == {0, 2, 4, 6, 8, 10}
        assert {value // ROOM for value in trained_on(path, "dataset", column="*") - named} == {9}


def test_a_folder_of_tables_that_cannot_be_read_is_found_at_the_start(tmp_path):
    for name, frame in (("sales", LONG), ("notes", pd.DataFrame({"note": ["a", "b"]}))):
        (tmp_path / name).mkdir()
        frame.to_csv(tmp_path / name / "2020.csv", index=False)
    with pytest.raises(TimeloomError, match=r"notes/2020\.csv"):
        CorpusStream(corpus({"kind": "files", "path": str(tmp_path)}))


def steps_a_year(path, **settings):
    """Those that a batch gives for each series, corrected by the stride that its values show."""
    source = {"kind": "files", "path": str(path), "validation_share": 0, **settings}
    batch = next(CorpusStream(corpus(source, batch_size=400), periods=True))
    windows = joined([batch])
    years = batch["periods"][:, YEAR].numpy() * np.nanmax(np.diff(windows), axis=1).round()
    return sorted(
        set(zip((np.nanmax(windows, axis=1) // ROOM).tolist(), years.round(2).tolist(), strict=True))
    )


@pytest.mark.parametrize("variates", [None, 2, -1], ids=["one variate", "a fixed number", "any number"])
@pytest.mark.parametrize("writer", ROW_WRITERS)
def test_each_rows_frequency_reaches_its_windows(tmp_path, monkeypatch, writer, variates):
    monkeypatch.setattr(shares, "PART_BYTES", 2**11)
    target = pa.array(numbered([600] * 4))
    if variates:
        target = pa.array(
            [[values.tolist()] * 2 for values in numbered([600] * 4)], pa.list_(target.type, variates)
        )
    table = pa.table({"start": ["2020"] * 4, "freq": ["H", None, "MS", "D"], "target": target})
    ROW_WRITERS[writer](table, tmp_path / "x.arrow")
    assert steps_a_year(tmp_path, resample=0.5) == [(0, 8766), (1, 0), (2, 12), (3, 365.25)]


def test_the_frequency_of_a_tsf_file_reaches_its_windows(tmp_path):
    values = ",".join(map(str, range(99)))
    (tmp_path / "x.txt").write_text(f"@attribute name string\n@frequency quarterly\n@data\na:{values}\n")
    assert steps_a_year(tmp_path) == [(0, 4)]


def test_the_step_of_a_table_reaches_its_windows(tmp_path):
    LONG.to_csv(tmp_path / "x.csv", index=False)
    assert steps_a_year(tmp_path) == [(0, 365.25), (1, 365.25), (2, 365.25)]
