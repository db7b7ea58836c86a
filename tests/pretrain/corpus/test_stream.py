"""Ranks, saving and resuming."""

import json
import multiprocessing
import shutil
import sys
import threading
from contextlib import closing
from dataclasses import replace
from itertools import combinations, islice

import numpy as np
import pytest

from pretrain.corpus import CorpusConfig, CorpusStream, SourceConfig, WindowShape, samplers, shares
from pretrain.corpus.storage import StoredFile
from tests.support.corpora import corpus, draw, joined, numbered, points, write_blast, write_utsd
from timeloom.errors import TimeloomError


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(shares, "PART_BYTES", 2**14)
    monkeypatch.setattr(samplers, "SYNTHETIC_BLOCK_POINTS", 2**14)


@pytest.fixture
def utsd(tmp_path):
    write_utsd(tmp_path / "utsd", numbered([3000, 40, 700, 1500] * 15), shards=3)
    return {"kind": "utsd", "subset": "UTSD-1G", "path": str(tmp_path / "utsd")}


@pytest.fixture
def bytes_read(monkeypatch):
    sizes, read = [], StoredFile.read
    monkeypatch.setattr(StoredFile, "read", lambda file, a, b: sizes.append(b - a) or read(file, a, b))
    return sizes


def open_ranks(config, world_size, state=None):
    ranks = [CorpusStream(config, 7, rank, world_size) for rank in range(world_size)]
    for rank in ranks if state else []:
        rank.load_state_dict(state)
    return ranks


def step(ranks):
    return joined([next(rank) for rank in ranks])


def save(ranks):
    state = {}
    for rank in ranks:
        for key, value in json.loads(json.dumps(rank.state_dict())).items():
            assert state.setdefault(key, value) == value
    return state


def test_batches_are_the_same_on_any_ranks_across_any_resumes(utsd):
    sources = [
        SourceConfig(**utsd, mixup=0.3, flip=0.5, resample=0.3),
        SourceConfig("synthetic", weight=0.2, mixup=0.3, contexts=[40]),
    ]
    shapes = [WindowShape(300, 50, 60), WindowShape(40, 8, 120)]
    config = CorpusConfig(shapes, sources, lanes=2, buffer_megabytes=0.1)
    unbroken, state = open_ranks(config, 1), None
    for world_size, steps in [(2, 0), (2, 1), (1, 4), (3, 7), (4, 2), (2, 9), (1, 9)]:
        ranks = open_ranks(config, world_size, state)
        for _ in range(steps):
            np.testing.assert_array_equal(step(ranks), step(unbroken))
        state = save(ranks)
    assert state == save(unbroken)
    assert state["lane 0"][0]["start"][0] >= 2  # The run went through several passes.


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked")
class TestWorkers:
    def test_they_change_no_batch_and_no_state_also_across_resumes(self, utsd):
        sources = [SourceConfig(**utsd, mixup=0.3), SourceConfig("synthetic", weight=0.2, edition=3)]
        shapes = [WindowShape(300, 50, 30), WindowShape(40, 8, 12, variates=2)]
        config = CorpusConfig(shapes, sources, lanes=3, buffer_megabytes=0.1)
        unbroken, state = open_ranks(config, 1), None
        for world_size, workers, steps in [(1, 2, 0), (1, 2, 5), (1, 0, 2), (2, 5, 6)]:
            ranks = open_ranks(replace(config, workers=workers), world_size, state)
            for _ in range(steps):
                np.testing.assert_array_equal(step(ranks), step(unbroken))
            state = save(ranks)
            assert state == save(unbroken)
            for rank in ranks:
                rank.close()
        assert not multiprocessing.active_children()

    def test_one_outlasts_a_request_to_stop_and_is_missed_if_killed(self, utsd):
        with closing(CorpusStream(corpus(utsd, batch_size=400, workers=1))) as stream:
            next(stream)
            (worker,) = multiprocessing.active_children()
            worker.terminate()
            assert [len(next(stream)["past_values"]) for _ in range(4)] == [400] * 4
            worker.kill()
            with pytest.raises(TimeloomError, match="loads data ended with status -9"):
                list(islice(stream, 4))

    def test_their_errors_reach_the_user(self, tmp_path):
        write_utsd(tmp_path, [np.ones(500)] * 4, shards=1)
        config = corpus({"kind": "utsd", "subset": "UTSD-1G", "path": str(tmp_path)}, workers=2)
        with closing(CorpusStream(config)) as stream, pytest.raises(TimeloomError, match="no usable window"):
            next(stream)


def test_the_seed_changes_the_batches(utsd):
    assert not np.array_equal(draw(corpus(utsd), 1, seed=0), draw(corpus(utsd), 1, seed=1), equal_nan=True)


@pytest.mark.parametrize(
    ("lengths", "shards"), [([4000], 1), ([100] * 30, 1), ([300] * 9, 2), ([100] * 40, 20), ([9000] * 8, 1)]
)
def test_ranks_share_out_the_data_however_few_the_shards(tmp_path, lengths, shards):
    write_utsd(tmp_path, numbered(lengths), shards)
    source = {"kind": "dataset", "path": str(tmp_path), "validation_share": 0}
    config = corpus(source, lanes=4, batch_size=1600, buffer_megabytes=0.1)
    seen = [points(draw(config, 12, rank=rank, world_size=4)) for rank in range(4)]
    assert not any(one & other for one, other in combinations(seen, 2))
    assert sum(map(len, seen)) > 0.97 * sum(lengths)
    assert max(map(len, seen)) < 1.6 * min(map(len, seen))


def test_small_files_beside_a_large_one_keep_their_full_history(tmp_path):
    write_utsd(tmp_path, numbered([1500] * 2), shards=1, subset="large")
    write_utsd(tmp_path, numbered([64] * 6, first=2), shards=6, subset="small")
    assert not np.isnan(draw(corpus({"kind": "dataset", "path": str(tmp_path)}, batch_size=500), 1)).any()


def test_a_resume_reads_only_the_pool_in_use(tmp_path, bytes_read):
    write_blast(tmp_path, numbered([4096] * 400))
    config = corpus({"kind": "blast", "path": str(tmp_path)}, batch_size=2000, lanes=1, buffer_megabytes=0.5)
    earlier_threads = set(threading.enumerate())
    (stream,) = open_ranks(config, 1)
    for _ in range(20):
        next(stream)
    state, expected = save([stream]), step([stream])
    stream.close()
    for thread in set(threading.enumerate()) - earlier_threads:
        thread.join()
    before = sum(bytes_read)
    resumed = open_ranks(config, 1, state)
    np.testing.assert_array_equal(step(resumed), expected)
    assert before > 4e6 and sum(bytes_read) - before < 4 * 2**18


def test_a_small_source_is_read_once(utsd, bytes_read):
    stream = CorpusStream(corpus(utsd, batch_size=2000))
    next(stream)
    reads = len(bytes_read)
    for _ in range(10):
        next(stream)
    assert len(bytes_read) == reads


def test_a_copy_resumes_but_changed_files_do_not(utsd, tmp_path):
    ranks = open_ranks(corpus(utsd), 1)
    step(ranks)
    state = save(ranks)
    copy = shutil.copytree(utsd["path"], tmp_path / "copy", copy_function=shutil.copy)
    config = corpus({**utsd, "path": str(copy)})
    np.testing.assert_array_equal(step(open_ranks(config, 1, state)), step(ranks))

    write_utsd(copy, numbered([3000, 40, 700, 1500] * 15, first=1), shards=3)
    with pytest.raises(TimeloomError, match=r"values in the source .* changed"):
        open_ranks(config, 1, state)
    (copy / "UTSD-1G/data-00001-of-00003.arrow").rename(copy / "UTSD-1G/other.arrow")
    with pytest.raises(TimeloomError, match=r"00001-of-00003\.arrow is gone, UTSD-1G/other\.arrow is new"):
        open_ranks(config, 1, state)


def test_a_state_that_does_not_fit_is_refused(utsd):
    state = save(open_ranks(corpus(utsd), 1))
    with pytest.raises(TimeloomError, match="saved with 2 lanes"):
        open_ranks(corpus(utsd, lanes=3), 1, state)
    with pytest.raises(TimeloomError, match="Upgrade timeloom"):
        open_ranks(corpus(utsd), 1, {**state, "format_version": 99})
    with pytest.raises(TimeloomError, match="24 cannot be shared equally by 5 processes"):
        open_ranks(corpus(utsd), 5)
