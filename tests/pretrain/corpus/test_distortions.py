import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pretrain.corpus import validation_batches
from pretrain.corpus.distortions import distort
from pretrain.corpus.windows import Windows
from tests.support.corpora import corpus, draw, joined, numbered, write_utsd
from timeloom.periods import calendar_periods

CONTEXT, SPAN = 336, 504


def hourly(values):
    return Windows(values.astype(np.float32), np.tile(calendar_periods("h"), (len(values), 1)))


@pytest.fixture
def ramps(tmp_path):
    write_utsd(tmp_path, numbered([3000] * 2), shards=1)
    return {"kind": "dataset", "path": str(tmp_path)}


def are_ramps(windows):
    return (np.diff(windows) == 1).all(1)


@given(st.integers(0, 2**32), st.integers(0, 20), st.sampled_from([1e-20, 1, 1e20]), st.floats(-3, 30))
def test_a_distortion_fills_no_gap_and_its_past_does_not_depend_on_the_future(seed, count, size, level):
    rng = np.random.default_rng(seed)
    values = size * (level + rng.normal(size=(count, SPAN)))
    values[rng.random(values.shape) < 0.2] = np.nan
    other = np.hstack([values[:, :CONTEXT], 5 * values[:, CONTEXT:]])
    first, second = (distort(np.random.default_rng(seed), hourly(each), CONTEXT) for each in (values, other))
    assert first.dtype == np.float32 and not np.isinf(first).any()
    assert np.isnan(first[np.isnan(values)]).all() and np.isfinite(first[:, :CONTEXT]).any(1).all()
    is_compared = (first % 1 > 0).any(1)  # A Poisson draw takes more random numbers at a higher rate.
    np.testing.assert_array_equal(first[is_compared, :CONTEXT], second[is_compared, :CONTEXT])


def test_each_kind_comes_up_and_all_still_follow_the_series():
    wave = 3 + np.sin(np.arange(SPAN) * 2 * np.pi / 12)
    values = distort(np.random.default_rng(0), hourly(np.tile(wave, (400, 1))), CONTEXT)
    gaps, ratios = np.isnan(values), values / wave
    is_steady = np.isclose(ratios, 1 / 3, rtol=1e-4)
    with np.errstate(all="ignore"):
        powers = np.log(values[:, [2, 3, 8]]) / np.log(wave[[2, 3, 8]] / 3)
    kinds = {
        "changed in the past": is_steady[:, CONTEXT:].all(1) & ~is_steady[:, :12].any(1),
        "bent": np.isclose(powers, powers[:, :1], rtol=1e-3).all(1) & ~is_steady[:, 3],
        "modulated": np.array([len(set(row[row % 1 > 0].round(4))) > 100 for row in values]),
        "capped": is_steady[:, 9::12].all(1) & (ratios[:, 3::12] < 0.33).all(1),
        "counted": (values % 1 == 0).all(1),
        "closed at the same hours": gaps.any(1) & (gaps[:, 168:] == gaps[:, :-168]).all(1),
        "thinned in the past": (gaps[:, 36:CONTEXT].mean(1) >= 0.5) & is_steady[:, CONTEXT:].all(1),
    }
    assert not [name for name, found in kinds.items() if not 0.01 < found.mean() < 0.35]
    correlations = pd.DataFrame(values[:, CONTEXT:].T).corrwith(pd.Series(wave[CONTEXT:]))
    assert correlations.min() > -0.2 and correlations.median() > 0.9


@pytest.mark.parametrize(("first", "start"), [(0, 15), (15, 15), (16, 47), (200, 207)])
def test_some_pasts_begin_with_the_last_value_of_a_patch(first, start):
    values = np.tile(3 + np.sin(np.arange(SPAN)), (400, 1))
    values[:, :first] = np.nan
    starts = np.isfinite(distort(np.random.default_rng(0), hourly(values), CONTEXT)).argmax(1)
    assert (CONTEXT - 1 - start) % 32 == 0
    assert (starts == start).mean() > 0.08 and (starts == first).mean() > 0.6


def test_distort_is_a_share_of_the_training_windows_and_spares_validation(ramps):
    config = corpus(ramps | {"distort": 0.3}, lanes=1, batch_size=500)
    assert are_ramps(draw(config, 2)).mean() == pytest.approx(0.7, abs=0.05)
    assert are_ramps(joined(validation_batches(config))).all()
