"""Finding a source's files, on disk and on the Hub, and meeting faults on the way."""

from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pretrain.corpus import CorpusStream, SourceConfig, shares, validation_batches
from pretrain.corpus import hub as hub_requests
from pretrain.corpus.config import UTSD_SIZES
from pretrain.corpus.sources import find_shards
from pretrain.recipe import load_pretrain_recipe
from tests.support.corpora import ROOM, corpus, draw, joined, numbered, points, write_blast, write_utsd
from tests.support.hub import LocalHub
from timeloom.errors import TimeloomError, TimeloomWarning

UTSD = {"kind": "utsd", "subset": "UTSD-1G"}
CARD = """---
configs:
- config_name: hourly
  data_files:
  - {split: train, path: h/a*}
  - {split: test, path: h/b*}
- config_name: daily
  data_files: d/**/*.parquet
---
"""


@pytest.fixture
def hub(tmp_path):
    with LocalHub(tmp_path) as hub:
        yield hub


@pytest.fixture
def utsd(hub):
    write_utsd(hub.folder("thuml/UTSD", "dataset"), numbered([200] * 40), shards=8)
    return hub.folder("thuml/UTSD", "dataset")


@pytest.fixture
def waits(monkeypatch):
    waits = []
    monkeypatch.setattr(hub_requests, "_sleep", waits.append)
    return waits


def series_in(windows):
    return {int(value // ROOM) for value in points(windows)}


def names(**source):
    return [shard.file.name for shard in find_shards(SourceConfig(**source), retries=0, held_out=False)]


def test_each_size_of_utsd_reads_its_own_files(hub):
    for index, size in enumerate(UTSD_SIZES):
        write_utsd(hub.folder("thuml/UTSD", "dataset"), numbered([200] * 4, first=4 * index), 2, size)
    for index, size in enumerate(UTSD_SIZES):
        windows = draw(corpus({"kind": "utsd", "subset": size}), 3)
        assert series_in(windows) == set(range(4 * index, 4 * index + 4))


@pytest.mark.parametrize("shards", [99, None])
def test_blast_streams_by_byte_range_and_validates_on_its_own_folder(hub, monkeypatch, shards):
    monkeypatch.setattr(shares, "PART_BYTES", 2**15)
    folder = hub.folder("ZezhiShao/BLAST", "dataset")
    write_blast(folder, numbered([4096] * 396), shards)
    write_blast(folder, numbered([4096] * 4, first=1000), part="valid")
    config = corpus({"kind": "blast"}, buffer_megabytes=0.25)
    remote = draw(config, 2)
    assert hub.bytes_served < 396 * 4096 * 4 / 8
    assert max(series_in(remote)) < 396
    assert series_in(joined(validation_batches(config))) == {1000, 1001, 1002, 1003}
    local = draw(corpus({"kind": "blast", "path": str(folder)}, buffer_megabytes=0.25), 2)
    np.testing.assert_array_equal(remote, local)


def test_one_large_record_batch_is_read_in_small_ranges(hub, monkeypatch):
    monkeypatch.setattr(shares, "PART_BYTES", 2**15)
    write_utsd(hub.folder("thuml/UTSD", "dataset"), numbered([9000] * 200), shards=1)
    draw(corpus(UTSD, buffer_megabytes=0.25), 2)
    assert max(download.size for download in hub.downloads) < 2**16
    assert hub.bytes_served < 200 * 9000 * 4 / 8


@pytest.mark.parametrize("remote", [False, True])
def test_the_dataset_card_gives_subsets_and_splits(hub, remote):
    folder = hub.folder("org/mix", "dataset")
    for index, name in enumerate(["h/a.parquet", "h/b.parquet", "d/c.parquet", "unlisted.parquet"]):
        (folder / name).parent.mkdir(exist_ok=True)
        pq.write_table(pa.table({"load": numbered([300], index)}), folder / name)
    (folder / "README.md").write_text(CARD)
    source = {"kind": "dataset", "path": "org/mix" if remote else str(folder)}
    assert names(**source) == ["d/c.parquet", "h/a.parquet"]
    assert names(**source, subset="hourly", split="test") == ["h/b.parquet"]
    assert names(**source, pattern="un*") == ["unlisted.parquet"]
    assert series_in(draw(corpus({**source, "subset": "daily", "column": "load"}), 1)) == {2}
    with pytest.raises(TimeloomError, match='Did you mean "hourly"'):
        names(**source, subset="hourli")
    with pytest.raises(TimeloomError, match=r'no column "target".*load'):
        draw(corpus({**source, "skip_corrupt": True}), 1)


def test_without_a_card_test_files_and_caches_are_left_out(tmp_path):
    kept = ["lcl/data-00000-of-00001.arrow", "m4/train-00000.parquet", "train/data.json"]
    for name in [*kept, "m4/test-00000.parquet", "test/data.json", "lcl/cache-1f.arrow", ".git/a.arrow"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert names(kind="dataset", path=str(tmp_path)) == kept


def test_broken_downloads_and_busy_servers_change_nothing(hub, utsd, waits):
    expected = draw(corpus(UTSD), 3)
    hub.fail(503, "drop", matching="/api/datasets")
    hub.fail("drop", 429, 500, 502, matching=".arrow")
    np.testing.assert_array_equal(draw(corpus(UTSD), 3), expected)
    assert len(waits) == 6
    assert waits[2:] == sorted(waits[2:]) and waits[5] > 4 * waits[2]


def test_a_lasting_outage_is_an_error_and_never_a_skipped_shard(hub, waits):
    pq.write_table(pa.table({"target": numbered([200] * 4)}), hub.folder("org/a", "dataset") / "a.parquet")
    config = corpus({"kind": "dataset", "path": "org/a", "skip_corrupt": True}, retries=2)
    stream = CorpusStream(config)
    hub.fail(503, 503, 503)
    with pytest.raises(TimeloomError, match=r"a\.parquet could not be read in 3 tries \(HTTP 503\)"):
        next(stream)


def test_a_refusal_is_not_retried(hub, utsd, waits):
    with pytest.raises(TimeloomError, match=r"org/none.*HTTP 404"):
        CorpusStream(corpus({"kind": "dataset", "path": "org/none"}))
    hub.fail(403, matching=".arrow")
    with pytest.raises(TimeloomError, match="hf auth login"):
        CorpusStream(corpus(UTSD))
    assert not waits


def test_a_server_without_ranges_is_not_misread(hub, utsd):
    hub.serves_ranges = False
    with pytest.raises(TimeloomError, match="not served by byte range"):
        CorpusStream(corpus(UTSD))


def test_a_file_replaced_on_the_hub_stops_a_resume(utsd):
    state = CorpusStream(corpus(UTSD)).state_dict()
    shard = utsd / "UTSD-1G/data-00002-of-00008.arrow"
    shard.write_bytes((utsd / "UTSD-1G/data-00003-of-00008.arrow").read_bytes())
    with pytest.raises(TimeloomError, match=r"data-00002-of-00008\.arrow changed"):
        CorpusStream(corpus(UTSD)).load_state_dict(state)


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"<html>" * 9999, lambda _: b""]
)
@pytest.mark.parametrize("layout", ["utsd", "blast", "dataset"])
def test_a_corrupt_shard_is_named_and_skipped_only_if_allowed(tmp_path, layout, damage):
    series = numbered([200] * 6)
    if layout == "utsd":
        write_utsd(tmp_path, series, shards=3)
    elif layout == "blast":
        write_blast(tmp_path, series, shards=3)
    else:
        for shard in range(3):
            pq.write_table(pa.table({"target": series[2 * shard :][:2]}), tmp_path / f"data{shard}.parquet")
    shard = sorted(tmp_path.rglob("data[-_0-9]*"))[1]
    shard.write_bytes(damage(shard.read_bytes()))
    source = {"kind": layout, "path": str(tmp_path), "subset": "UTSD-1G" if layout == "utsd" else None}
    with pytest.raises(TimeloomError, match=f"{shard.name} is corrupt.*skip_corrupt"):
        draw(corpus(source), 1)
    with pytest.warns(TimeloomWarning, match=f"{shard.name} is corrupt"):
        assert series_in(draw(corpus({**source, "skip_corrupt": True}), 4)) == {0, 1, 4, 5}


def test_an_incomplete_copy_of_blast_is_pointed_out(tmp_path):
    write_blast(tmp_path, numbered([100] * 3), shards=3)
    (tmp_path / "train/data_0_3.dat").unlink()
    with pytest.warns(TimeloomWarning, match="only 2 of BLAST's 3 shards"):
        names(kind="blast", path=str(tmp_path))
    (tmp_path / "train/shape_1_3.npy").unlink()
    with pytest.raises(TimeloomError, match=r"lacks train/shape_1_3\.npy"), pytest.warns(TimeloomWarning):
        names(kind="blast", path=str(tmp_path))


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ({"kind": "files", "path": "no/folder"}, {}, "no/folder does not exist"),
        ({"kind": "files"}, {}, "needs a path"),
        ({"kind": "blats"}, {}, 'Did you mean "blast"'),
        ({"kind": "utsd", "subset": "UTSD-3G"}, {}, "UTSD needs its size"),
        ({"kind": "synthetic", "resample": 0.5}, {}, "takes no resample"),
        ({"kind": "synthetic", "mixup": 2}, {}, r"data\.sources\.0\.mixup must be .*equal to 1, not 2"),
        ({"kind": "synthetic", "weight": 0}, {}, "weight must be greater than 0, not 0"),
        ({"kind": "synthetic", "undated": -1}, {}, "undated must be .*equal to 0, not -1"),
        ({"kind": "synthetic"}, {"context": 1}, "context must be .*equal to 2, not 1"),
        ({"kind": "synthetic", "contexts": []}, {}, r"Choose them from \[48\]"),
        ({"kind": "synthetic", "contexts": [7]}, {}, r"Choose them from \[48\]"),
        ({"kind": "synthetic"}, {"lanes": 25}, r"Lower data\.lanes"),
    ],
)
def test_a_wrong_setting_is_explained(source, settings, message):
    with pytest.raises(TimeloomError, match=message):
        CorpusStream(corpus(source, **settings))


@pytest.mark.parametrize("name", ["utsd", "blast"])
def test_the_built_in_recipes_give_batches(hub, name):
    write_utsd(hub.folder("thuml/UTSD", "dataset"), numbered([5000] * 8), 1, "UTSD-12G")
    write_blast(hub.folder("ZezhiShao/BLAST", "dataset"), numbered([4096] * 64))
    data = load_pretrain_recipe(name).data
    with closing(CorpusStream(data, rank=data.lanes - 1, world_size=data.lanes)) as stream:
        for shape in data.windows[:3]:  # Lone series, several targets, and covariates.
            batch, rows = next(stream), shape.batch_size // data.lanes
            assert batch["past_values"].shape == (rows, shape.variates, shape.context)
    assert batch["covariates"].shape == (rows, shape.covariates, shape.span)


def test_real_files_of_every_kind(shared_data):
    source = {"kind": "files", "path": str(shared_data / "corpus"), "pattern": "[sAt]*"}
    windows = draw(corpus(source), 5)
    assert np.isfinite(windows).mean() > 0.9
