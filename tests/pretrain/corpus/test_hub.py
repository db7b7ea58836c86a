"""Keeping within the Hub's limits, and listing all that a repository holds."""

import threading
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pretrain.corpus import CorpusStream, shares, survey_sources, validation_batches
from pretrain.corpus import hub as hub_requests
from pretrain.plan import REQUESTS_BESIDE_PARTS, describe_corpus
from pretrain.plan import hub_requests as estimate
from pretrain.recipe import load_pretrain_recipe
from tests.support.corpora import ROOM, corpus, draw, joined, numbered, points, write_blast, write_utsd
from tests.support.hub import LocalHub
from timeloom.errors import TimeloomError

UTSD = {"kind": "utsd", "subset": "UTSD-1G"}


@pytest.fixture
def hub(tmp_path):
    with LocalHub(tmp_path) as hub:
        write_utsd(hub.folder("thuml/UTSD", "dataset"), numbered([200] * 40), shards=4)
        yield hub


@pytest.fixture
def waits(monkeypatch):
    waits = []
    monkeypatch.setattr(hub_requests, "_sleep", waits.append)
    return waits


@pytest.fixture
def blast(hub, monkeypatch):
    """Many lanes, and a part of one row where there are few."""
    monkeypatch.setattr(shares, "PART_BYTES", 2**14)
    write_blast(folder := hub.folder("ZezhiShao/BLAST", "dataset"), numbered([4096] * 800), shards=4)
    return folder, corpus({"kind": "blast"}, lanes=32, batch_size=32 * 200, buffer_megabytes=0.25)


def last_rank(config):
    return CorpusStream(config, rank=config.lanes - 1, world_size=config.lanes)


def test_a_file_is_resolved_once_until_its_address_runs_out(hub, waits):
    expected = draw(corpus(UTSD, retries=0), 2)
    assert list(Counter(hub.resolved).values()) == [1] * 4
    hub.signature += 1
    np.testing.assert_array_equal(draw(corpus(UTSD, retries=0), 2), expected)
    assert list(Counter(hub.resolved).values()) == [2] * 4
    assert not waits


def test_the_token_does_not_follow_a_redirect_to_another_site(hub):
    hub.content_url = hub.url.replace("127.0.0.1", "localhost")
    draw(corpus(UTSD), 1)
    assert hub.tokens_at_content == {None}


def test_a_429_waits_as_asked_and_uses_no_try(hub, waits):
    hub.refusals = [{"RateLimit": '"resolvers";r=0;t=211'}] * 3 + [{"Retry_After": 40}, {}]
    draw(corpus(UTSD, retries=0), 1)
    assert len(waits) == 5
    assert waits[:4] == pytest.approx([213, 213, 213, 42], abs=1)


def test_endless_refusals_end_the_run(hub, waits):
    hub.refusals = [{"RateLimit": '"resolvers";r=0;t=300'}] * 99
    with pytest.raises(TimeloomError, match=r"too many for an hour.*hf auth login"):
        draw(corpus(UTSD), 1)


def test_many_lanes_read_larger_parts_and_one_shape(hub, blast):
    next(stream := last_rank(blast[1]))
    stream.close()
    assert np.median([download.size for download in hub.downloads]) == 4 * 2**14
    assert [name for name in hub.resolved if "shape" in name] == ["shape_0_4.npy"]


def test_a_run_saved_with_small_parts_keeps_them(hub, blast, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(shares, "LANES_WITH_SMALL_PARTS", 32)
        unbroken = last_rank(blast[1])
    next(unbroken)
    state = {key: value for key, value in unbroken.state_dict().items() if key != "part_bytes"}
    for _ in range(2):
        (resumed := last_rank(blast[1])).load_state_dict(state)
        np.testing.assert_array_equal(joined([next(resumed)]), joined([next(unbroken)]))
        state = resumed.state_dict()
        resumed.close()
    unbroken.close()


def test_the_dry_run_foresees_the_parts_that_are_read(hub, blast):
    config = blast[1]
    at_start, a_step = estimate(config, processes=32)
    stream, earlier_threads = last_rank(config), set(threading.enumerate())
    for _ in range(30):
        next(stream)
    for thread in set(threading.enumerate()) - earlier_threads:
        if not thread.daemon:  # The one that reads ahead, and not the stand-in's.
            thread.join()
    validation = 32 * REQUESTS_BESIDE_PARTS
    assert 32 * len(hub.downloads) == pytest.approx(at_start - validation + 30 * a_step, rel=0.2)


def test_the_dry_run_gives_a_rate_for_sources_on_the_hub_alone(hub, tmp_path):
    (paragraph,) = describe_corpus(load_pretrain_recipe("blast").data, processes=64)
    assert "Hub requests" in paragraph and "steps a second" in paragraph
    assert not describe_corpus(corpus({"kind": "blast", "path": str(tmp_path)}), processes=2)
    assert not hub.requests


def test_every_page_of_the_tree_is_listed_once_at_one_commit(hub):
    hub.page_size = 5
    for index in range(12):
        (folder := hub.folder("org/many", "dataset") / f"set{index}").mkdir()
        pq.write_table(pa.table({"target": numbered([2000], index)}), folder / "data.parquet")
    source = {"kind": "dataset", "path": "org/many"}
    config = corpus(source, {**source, "subset": "set1*"}, batch_size=400)
    validation_batches(config)
    assert {value // ROOM for value in points(draw(config, 2))} == set(range(12))
    (tree, pages), *others = Counter(path for _, path in hub.requests if "/tree/" in path).items()
    assert (len(tree.rpartition("/")[2]), pages, others) == (40, 3, [])


def test_ranks_that_are_handed_a_survey_list_nothing(hub):
    survey = survey_sources(config := corpus(UTSD))
    hub.requests.clear()
    validation_batches(config, survey=survey)
    draw(config, 1, rank=1, world_size=2, survey=survey)
    assert not [path for _, path in hub.requests if path.startswith("/api/")]
