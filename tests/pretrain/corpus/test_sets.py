"""A folder of data sets: its balance, its held-out parts, its coarser copies and its periods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from pretrain import synthetic
from pretrain.corpus import (
    CorpusConfig,
    CorpusStream,
    SourceConfig,
    WindowShape,
    held_out_items,
    validation_batches,
)
from pretrain.corpus.config import Balance
from pretrain.corpus.windows import mixup
from pretrain.plan import describe_shares, window_shares
from tests.support.corpora import ROOM, corpus, draw, joined, numbered, points
from timeloom.errors import TimeloomError
from timeloom.periods import DAY, YEAR


@pytest.fixture
def write(tmp_path):
    def write(name, items, freq="h", ids=None, **columns):
        table = {
            "item_id": ids or [f"{name}{row}" for row in range(len(items))],
            "start": [pd.Timestamp("2020-01-01")] * len(items),
            "freq": [freq] * len(items) if isinstance(freq, str) else freq,
            "target": [list(np.atleast_2d(item)) for item in items],
        }
        pq.write_table(pa.table(table | columns), tmp_path / f"{name}.parquet")
        return {"kind": "sets", "path": str(tmp_path)}

    return write


def origins(windows):
    return (np.nanmax(windows, axis=1) // ROOM).astype(int)


def dated_batch(source, **shape):
    batch = next(CorpusStream(corpus(source, **shape), periods=True))
    return joined([batch]), batch["periods"].numpy()


def test_windows_are_shared_by_frequency_then_set_then_item(write):
    write("large", numbered([400, 3200]))
    write("small", numbered([400], first=2))
    source = write("months", [np.stack(numbered([100] * 2, first=3)), *numbered([100], first=5)], "MS")
    balance = Balance({"hourly": 3, "monthly": 2})
    config = corpus({**source, "balance": balance, "validation_share": 0}, batch_size=4000)
    drawn = np.bincount(origins(draw(config, 5))) / 20_000
    # Nine times the points earn three times the windows, and an item's variates split its share.
    assert drawn == pytest.approx([0.225, 0.225, 0.15, 0.1, 0.1, 0.2], abs=0.01)
    expected = {("large", "hourly"): 0.45, ("small", "hourly"): 0.15, ("months", "monthly"): 0.4}
    assert {label: share for label, (share,) in window_shares(config).items()} == pytest.approx(expected)
    assert ["monthly", "40.00"] in map(str.split, describe_shares(config).splitlines())


def test_short_series_feed_short_shapes_and_are_whole_there(write):
    source = write("mixed", numbered([20, 200, 900]))
    shapes = [WindowShape(400, 16, 3000, crop=0), WindowShape(100, 8, 3000, crop=0)]
    stream = CorpusStream(CorpusConfig(shapes, [SourceConfig(**source)]))
    long, short = joined([next(stream)]), joined([next(stream)])
    assert np.bincount(origins(long)) / 3000 == pytest.approx([0, 1 / 3, 2 / 3], abs=0.03)
    assert np.bincount(origins(short)) / 3000 == pytest.approx([1 / 3] * 3, abs=0.03)
    shortest = short[origins(short) == 0]
    assert (shortest[~np.isnan(shortest)].reshape(-1, 20) == np.arange(20)).all()
    assert set(shortest[:, 99]) == set(range(11, 19))


def test_training_and_validation_split_the_points_as_the_held_out_items_say(write):
    panel, long = numbered([70] * 30), numbered([1000, 1205], first=30)
    write("panel", panel, "D")
    write("unseen", numbered([500], first=40))
    config = corpus({**write("long", long), "leave_out": ["unseen"]}, batch_size=4000)
    items = list(held_out_items(config))
    assert [(item.set_name, item.frequency, item.first_unseen) for item in items] == [
        ("long", "h", 900),
        ("long", "h", 1084),
        *[("panel", "D", 0)] * 3,
    ]
    unseen = set().union(*(points(item.values[:, item.first_unseen :]) for item in items))
    assert points(joined(validation_batches(config))) == unseen
    assert points(draw(config, 10)) == points(np.concatenate(panel + long)) - unseen


def test_held_out_items_do_not_depend_on_their_order(write):
    def held(ids):
        return {item.item_id for item in held_out_items(corpus(write("a", numbered([9] * 50), ids=ids)))}

    ids = [f"shop {number}" for number in range(50)]
    assert held(ids) == held(ids[::-1])
    assert len(held(ids)) == 5


def test_averages_are_those_of_the_training_part_and_carry_their_periods(write):
    hours = np.random.default_rng(0).normal(size=24 * 100).astype(np.float32)
    hours[30:40] = hours[50:65] = np.nan
    hours[24 * 90 :] = 1e6
    windows, periods = dated_batch({**write("a", [hours]), "resample": 0.3}, context=96, batch_size=50)
    days = pd.Series(hours, pd.date_range("2020", periods=len(hours), freq="h")).resample("D")
    expected = days.mean().where(days.count() >= 12).to_numpy()[:90]
    assert set(map(tuple, periods[:, DAY:].tolist())) == {(24, 168, 8766), (1, 7, 365.25)}
    for window in windows[periods[:, DAY] == 1]:
        np.testing.assert_allclose(window[np.isfinite(window).argmax() :][:90], expected, atol=1e-6)


@pytest.mark.parametrize(("freq", "steps_a_year"), [("D", 365.25), ("B", 365.25 * 5 / 7), ("W", 365.25 / 7)])
def test_averaged_months_keep_a_yearly_season(write, freq, steps_a_year):
    wave = np.sin(2 * np.pi * np.arange(int(40 * steps_a_year)) / steps_a_year)
    windows, periods = dated_batch({**write("a", [wave], freq), "resample": 1}, context=400, batch_size=40)
    months = windows[periods[:, YEAR] == 12]
    assert len(months)
    assert np.abs(months[:, 396:] - months[:, :-396]).max() < 0.15


def test_resample_is_the_share_of_a_frequency_that_finer_series_give(write):
    write("months", numbered([200]), "MS")
    source = write("quarters", numbered([200], first=1), "QS")
    windows, periods = dated_batch({**source, "resample": 0.2}, batch_size=8000)
    assert (origins(windows[periods[:, YEAR] == 4]) == 0).mean() == pytest.approx(0.2, abs=0.03)


def test_each_window_has_its_own_items_periods_and_only_when_asked(write):
    source = write("a", numbered([100] * 3), ["h", "YS", "now and then"])
    windows, periods = dated_batch({**source, "flip": 0.5}, batch_size=99, crop=8)
    assert (periods[:, YEAR] == np.array([8766, 1, 0])[origins(np.abs(windows))]).all()
    assert list(next(CorpusStream(corpus(source)))) == ["past_values", "future_values"]


def test_undated_is_the_share_of_training_windows_without_periods(write):
    source = {**write("a", numbered([2000])), "undated": 0.3}
    periods = dated_batch(source, batch_size=3000)[1]
    assert (periods == 0).all(axis=1).mean() == pytest.approx(0.3, abs=0.03)
    assert all(batch["periods"].all() for batch in validation_batches(corpus(source), periods=True))


def test_a_blend_has_the_periods_of_its_heaviest_member(write, monkeypatch):
    def heaviest_alone(rng, members, context):
        heaviest = mixup(rng, members, context)[1]
        return members[np.arange(len(members)), heaviest], heaviest

    monkeypatch.setattr("pretrain.corpus.windows.mixup", heaviest_alone)
    stream = CorpusStream(
        corpus({**write("a", numbered([100] * 3), ["h", "MS", "YS"]), "mixup": 1}, batch_size=4), periods=True
    )
    for batch in (next(stream) for _ in range(20)):
        assert batch["periods"][:, YEAR].tolist() == [[8766, 12, 1][at] for at in origins(joined([batch]))]


def test_the_second_generator_gives_its_periods_across_blocks_and_resumes(monkeypatch):
    def generate(rng, count, length, *_):
        values = rng.random((count, length), np.float32)
        return values, values[:, -4:]

    monkeypatch.setattr(synthetic, "generate_with_periods", generate, raising=False)
    monkeypatch.setattr("pretrain.corpus.samplers.SYNTHETIC_BLOCK_POINTS", 64 * 5)
    config = corpus({"kind": "synthetic", "edition": 2})
    stream, resumed = CorpusStream(config, periods=True), CorpusStream(config, periods=True)
    next(stream)
    resumed.load_state_dict(stream.state_dict())
    batch = next(stream)
    assert torch.equal(batch["periods"], batch["future_values"][:, 0, -4:])
    assert torch.equal(batch["periods"], next(resumed)["periods"])


def test_numeric_covariates_are_series_only_if_asked(write):
    target, price, code, visits = numbered([100] * 4)
    covariates = {"known": [[price, code]], "known_names": [["price", "day:cat"]], "past": [[visits]]}
    source = write("a", [target], **covariates)
    assert set(origins(draw(corpus(source), 3))) == {0}
    assert set(origins(draw(corpus({**source, "covariates": True}), 3))) == {0, 1, 3}


def test_sparse_counts_are_kept_and_stuck_sensors_are_not(write):
    rare = (np.arange(900) % 100 == 0).astype(np.float32)
    windows = draw(corpus(write("a", [rare, rare + 5]), context=200), 3)
    assert points(windows) == {0, 1}


def test_batches_are_the_same_on_any_ranks_across_a_resume(write):
    source = write("a", numbered([60, 300, 2000]), ["MS", "D", "h"])
    config = corpus({**source, "mixup": 0.3, "resample": 0.3}, crop=8)
    whole = CorpusStream(config, periods=True)
    next(whole)
    ranks = [CorpusStream(config, rank=rank, world_size=3, periods=True) for rank in range(3)]
    for rank in ranks:
        rank.load_state_dict(state := whole.state_dict())
    parts = [next(rank) for rank in ranks]
    for name, values in next(whole).items():
        np.testing.assert_array_equal(torch.cat([part[name] for part in parts]), values)
    with pytest.raises(TimeloomError, match="changed since the run was saved"):
        other = replace(config.sources[0], validation_share=0)
        CorpusStream(replace(config, sources=[other])).load_state_dict(state)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"leave_out": ["sale"]}, 'no set "sale" to leave out. Did you mean "sales"'),
        ({"leave_out": ["sales"]}, "holds no Parquet file"),
        ({"column": "y"}, 'sales.parquet has no column "y"'),
        ({"balance": Balance({"hourly": 0})}, "no series to draw"),
        ({"resample_factors": [7]}, "takes no long_series or resample_factors"),
        ({"max_missing": 0}, "no usable window"),
    ],
)
def test_a_wrong_setting_is_explained(write, settings, message):
    gappy = np.where(np.arange(200) % 9 == 5, np.nan, np.arange(200))
    with pytest.raises(TimeloomError, match=message):
        draw(corpus(write("sales", [gappy]) | settings), 1)
