"""Cut into any number of parts, a file gives back exactly the series that were written."""

import gzip
import json
import tempfile
from collections import defaultdict
from pathlib import Path

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pretrain.corpus import SourceConfig
from pretrain.corpus.sources import find_shards
from tests.support.corpora import numbered, write_arrow, write_blast, write_utsd
from timeloom.errors import TimeloomWarning

SERIES = numbered([40, 7, 300, 1, 55, 120])


def read_back(path, parts, kind="dataset"):
    """Join the pieces of each series by their offsets."""
    series = []
    for shard in find_shards(SourceConfig(kind, path=str(path)), retries=0, held_out=False):
        for block in (block for part in range(parts) for block in shard.read(part, parts)):
            for piece in block.split(97):
                for start, stop in zip(piece.offsets[:-1], piece.offsets[1:], strict=True):
                    if start >= 0:
                        series.append([])
                    series[-1].extend(piece.values[max(start, 0) : stop].tolist())
    return [values for values in series if values]


def assert_holds(path, expected, kind="dataset"):
    for parts in (1, 2, 7):
        for found, values in zip(read_back(path, parts, kind), expected, strict=True):
            np.testing.assert_array_equal(found, values)


@given(
    lengths=st.lists(st.integers(0, 200), min_size=1, max_size=12),
    batch_rows=st.integers(1, 5),
    parts=st.integers(1, 30),
    kind=st.sampled_from([pa.list_(pa.float32()), pa.large_list(pa.float64()), pa.list_(pa.int64())]),
    new=st.sampled_from([pa.ipc.new_stream, pa.ipc.new_file]),
    compression=st.sampled_from([None, None, "zstd"]),
)
def test_arrow_of_any_kind(lengths, batch_rows, parts, kind, new, compression):
    series = [values.astype(int).tolist() for values in numbered(lengths)]
    before = {
        "name": pa.array(["a"] * len(series)).dictionary_encode(),
        "nested": [{"tags": ["x", None], "size": 1}] * len(series),
        "decoy": [[-1.0, -2.0]] * len(series),
    }
    table = pa.table({**before, "target": pa.array(series, kind), "after": [[-3.0]] * len(series)})
    with tempfile.TemporaryDirectory() as folder:
        write_arrow(Path(folder, "a.arrow"), table, batch_rows, new, compression=compression)
        assert read_back(folder, parts) == [values for values in series if values]


def test_utsd(tmp_path):
    write_utsd(tmp_path, SERIES, shards=2)
    assert_holds(tmp_path, SERIES)


@pytest.mark.parametrize("outer_length", [2, -1])
def test_each_variate_that_datasets_saved_is_a_series(tmp_path, outer_length):
    series = numbered([30, 30, 80, 80])
    features = datasets.Features(target=datasets.List(datasets.List(datasets.Value("float32")), outer_length))
    dataset = datasets.Dataset.from_dict({"target": [series[:2], series[2:]]}, features)
    dataset.save_to_disk(tmp_path / "saved")
    dataset.to_parquet(tmp_path / "a.parquet")
    assert_holds(tmp_path / "saved", series)
    assert_holds(tmp_path / "a.parquet", series)


def test_variates_that_gluonts_flattened_are_taken_apart(tmp_path):
    series = numbered([30, 30, 30, 50])
    target = [np.concatenate(series[:3]), series[3]]
    write_arrow(tmp_path / "a.arrow", pa.table({"target": target, "target._np_shape": [[3, 30], [1, 50]]}))
    assert_holds(tmp_path, series)


def test_a_transposed_target_is_pointed_out(tmp_path):
    pq.write_table(pa.table({"target": [[[1.0, 2.0]] * 50]}), tmp_path / "a.parquet")
    with pytest.warns(TimeloomWarning, match="more variates than points"):
        read_back(tmp_path, 1)


@pytest.mark.parametrize("name", ["a.arrow", "a.parquet"])
def test_nulls_are_missing_values(tmp_path, name):
    table = pa.table({"target": [[1, None, 3], None, [4, 5]]})
    (write_arrow if name.endswith("arrow") else lambda path, t: pq.write_table(t, path))(
        tmp_path / name, table
    )
    assert_holds(tmp_path, [[1, np.nan, 3], [4, 5]])


def test_parquet_row_groups(tmp_path):
    pq.write_table(pa.table({"target": SERIES}), tmp_path / "a.parquet", row_group_size=2)
    assert_holds(tmp_path, SERIES)
    assert_holds(tmp_path, SERIES, kind="files")


def test_json_lines(tmp_path):
    text = "\n".join(
        json.dumps({"start": "2020-01-01", "target": [*s.tolist(), "NaN", None]}) for s in SERIES
    )
    expected = [[*values, np.nan, np.nan] for values in SERIES]
    (tmp_path / "data.json").write_text(text)
    (tmp_path / "data.json.gz").write_bytes(gzip.compress(text.encode()))
    assert_holds(tmp_path / "data.json", expected)
    np.testing.assert_equal(read_back(tmp_path / "data.json.gz", 1), expected)


def test_tsf(tmp_path):
    lines = [f"T{index}:{','.join(map(str, values))},?" for index, values in enumerate(SERIES)]
    (tmp_path / "a.tsf").write_text("\n".join(["@relation a", "@attribute name string", "@data", *lines]))
    assert_holds(tmp_path, [[*values, np.nan] for values in SERIES], kind="files")


@pytest.mark.parametrize("shards", [3, None])
def test_blast_in_shards_or_merged(tmp_path, shards):
    write_blast(tmp_path, SERIES, shards)
    assert_holds(tmp_path, [[*values, *[np.nan] * (4096 - len(values))] for values in SERIES], kind="blast")


def test_a_long_table_gives_a_series_for_each_id_with_its_gaps(tmp_path):
    expected, lines = defaultdict(list), ["store,day,sales"]
    for day in range(1, 29):
        for store, level in (("north", 100), ("south", 200)):
            expected[store].append(np.nan if day == 9 else level + day * 1.5)
            lines += [] if day == 9 else [f"{store},2024-02-{day:02},{level + day * 1.5}"]
    (tmp_path / "sales.csv").write_text("\n".join(lines))
    assert_holds(tmp_path, expected.values(), kind="files")
