"""Batches of groups: real ones from a folder of sets, and ones that are coupled."""

from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pretrain.corpus import CorpusConfig, CorpusStream, SourceConfig, WindowShape
from pretrain.synthetic.coupling import couple
from tests.support.corpora import ROOM, numbered, write_blast, write_utsd

SHAPE = WindowShape(48, 16, 24, crop=0, variates=3, covariates=4)


def shops(folder):
    """Each value is `ROOM` times its series' number, plus its day. The shops open ten days apart."""
    days = [10 * shop + np.arange(1600.0) for shop in range(4)]

    def columns(*numbers):
        return [[ROOM * (10 * shop + n) + each for n in numbers] for shop, each in enumerate(days)]

    table = {
        "item_id": list("abcd"),
        "start": [pd.Timestamp("2020-01-01") + pd.Timedelta(days=each[0]) for each in days],
        "freq": ["D"] * 4,
        "target": columns(0, 1),
        "known": columns(2),
        "past": columns(3),
    }
    pq.write_table(pa.table(table), folder / "shops.parquet")
    return {"kind": "sets", "path": str(folder)}


def batches(source, steps=1, shape=SHAPE, **options):
    with closing(CorpusStream(CorpusConfig([shape], [SourceConfig(**source)]), **options)) as stream:
        return [next(stream) for _ in range(steps)]


def test_a_real_group_is_one_time_of_one_set_with_each_covariate_in_its_role(tmp_path):
    [batch] = batches(shops(tmp_path) | {"couple": 0})
    targets = torch.cat([batch["past_values"], batch["future_values"]], 2).numpy()
    numbers, days = np.divmod(np.concatenate([targets, batch["covariates"]], 1), ROOM)
    numbers = np.fmax.reduce(numbers, 2)
    np.testing.assert_array_equal(np.fmax.reduce(days, 1), np.fmin.reduce(days, 1))
    shop, column = np.divmod(numbers, 10)
    assert (column[:, :3] < 2).all() and (shop[:, 1] == shop[:, 0]).all() and (shop[:, 2] != shop[:, 0]).all()
    assert (shop[:, 3:5] == shop[:, :1]).all() and (np.sort(column[:, 3:5]) == [2, 3]).all()
    is_known = batch["covariates"][:, :2, 48:].isfinite().any(2).numpy()
    np.testing.assert_array_equal(is_known, column[:, 3:5] == 2)


def test_no_member_of_a_group_holds_a_value_that_is_held_out(tmp_path):
    for batch in batches(shops(tmp_path) | {"couple": 0, "validation_share": 0.25}, steps=5):
        numbers, days = np.divmod(np.concatenate([each.ravel() for each in batch.values()]), ROOM)
        assert 1000 < np.nanmax(days - 10 * (numbers // 10)) < 1200
        assert len(set(numbers[~np.isnan(numbers)] // 10)) == 3


@pytest.mark.parametrize("kind", ["synthetic", "sets", "utsd", "blast"])
def test_groups_of_any_source_resume_exactly_and_on_other_ranks(tmp_path, kind):
    source = {"kind": "synthetic", "edition": 3}
    if kind == "sets":
        source = shops(tmp_path) | {"couple": 0.5, "resample": 0.2, "distort": 0.5}
    elif kind != "synthetic":
        (write_utsd if kind == "utsd" else write_blast)(tmp_path, numbered([300] * 40), 4)
        source = {"kind": kind, "path": str(tmp_path)} | ({"subset": "UTSD-1G"} if kind == "utsd" else {})
    config = CorpusConfig([SHAPE, WindowShape(48, 16, 4)], [SourceConfig(**source)])
    with closing(CorpusStream(config)) as stream:
        next(stream), next(stream)
        state, expected = stream.state_dict(), next(stream)
    halves = []
    for rank in (0, 1):
        with closing(CorpusStream(config, rank=rank, world_size=2)) as stream:
            stream.load_state_dict(state)
            halves.append(next(stream))
    joined = {name: torch.cat([half[name] for half in halves]) for name in expected}
    torch.testing.assert_close(joined, expected, rtol=0, atol=0, equal_nan=True)
    assert expected["covariates"].shape == (24, 4, 64) and expected["past_values"].shape == (24, 3, 48)


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(0, 4), st.integers(3, 200))
def test_coupling_keeps_gaps_and_shapes_and_a_lone_count_stays_a_count(seed, variates, count, length):
    rng = np.random.default_rng(seed)
    targets = rng.poisson(5, (6, variates, length)).astype(np.float32)
    targets[:, :, 1] = np.nan
    coupled, covariates = couple(rng, targets, np.full((6, count, length), np.nan, np.float32))
    assert covariates.shape == (6, count, length) and coupled.dtype == covariates.dtype == np.float32
    np.testing.assert_array_equal(np.isfinite(coupled), np.isfinite(targets))
    first = np.delete(coupled[:, 0], 1, 1)
    assert (first >= 0).all() and (first % 1 == 0).all()


def test_coupled_groups_hold_effects_at_once_and_later_and_columns_that_mean_nothing():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 2, 800)).astype(np.float32)
    targets, covariates = couple(rng, noise[:, :1], noise[:, 1:])
    target, covariate = (np.nan_to_num(each[:, 0]) for each in (targets, covariates))
    by_lag = [
        [np.corrcoef(y[60:], x[60 - lag : 800 - lag])[0, 1] for lag in range(60)]
        for y, x in zip(target, covariate, strict=True)
    ]
    strength, lag = np.abs(by_lag).max(1), np.abs(by_lag).argmax(1)
    for kind in ((strength > 0.3) & (lag == 0), (strength > 0.3) & (lag > 0), strength < 0.15):
        assert 0.02 < kind.mean() < 0.7
    assert 0.05 < np.isnan(covariates).any((1, 2)).mean() < 0.4
