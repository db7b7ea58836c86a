import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.stattools import acf

from pretrain.synthetic import generate, generate_with_periods, processes
from pretrain.synthetic.activity import activity
from pretrain.synthetic.domains import compounding
from timeloom.periods import DAY, YEAR, calendar_periods


@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(1, 700))
def test_any_shape_is_bounded_and_repeats_from_its_seed(seed, count, length):
    values = generate(np.random.default_rng(seed), count, length)
    assert values.shape == (count, length)
    assert values.dtype == np.float32
    assert not (np.abs(values) > 1e5).any()
    np.testing.assert_array_equal(values, generate(np.random.default_rng(seed), count, length))


@pytest.mark.parametrize("memory", [1, 8, 32])
def test_remembered_noise_is_a_steady_autoregression(memory):
    rng = np.random.default_rng(0)
    values = processes.wander(rng, 2000, 200, memory, memory)
    assert values[:, 0].var() == pytest.approx(1, abs=0.1)
    assert values[:, -1].var() == pytest.approx(1, abs=0.1)
    assert np.mean(values[:, memory:] * values[:, :-memory]) == pytest.approx(np.exp(-1), abs=0.05)


@pytest.mark.parametrize(("length", "period"), [(192, 12), (1500, 24)])
def test_the_commonest_calendar_period_shows_in_the_autocorrelation(length, period):
    values = np.nan_to_num(generate(np.random.default_rng(0), 300, length))
    changes = [row for row in np.diff(values) if row.any()]
    assert np.mean([acf(row, nlags=period + 6)[2:] for row in changes], 0).argmax() + 2 == period


def test_a_block_holds_exact_repeats_noise_counts_and_gaps():
    values = generate(np.random.default_rng(0), 600, 1000).astype(float)
    gaps = np.isnan(values).any(1)
    whole = values[~gaps & (values.std(1) > 0)]
    seasonal_error = np.abs(whole[:, 168:] - whole[:, :-168]).mean(1) / whole.std(1)
    counts = ((whole == whole.round()) & (whole >= 0)).all(1)
    for kind in (seasonal_error < 0.1, seasonal_error > 1, counts, gaps):
        assert 0.01 < kind.mean() < 0.5


@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(1, 700), st.sampled_from([2, 3]))
def test_later_editions_are_finite_and_repeat_from_their_seed(seed, count, length, edition):
    values, periods = generate_with_periods(np.random.default_rng(seed), count, length, edition)
    assert (values.shape, periods.shape) == ((count, length), (count, 4))
    assert values.dtype == periods.dtype == np.float32
    assert not np.isinf(values).any()
    np.testing.assert_array_equal(
        values, generate_with_periods(np.random.default_rng(seed), count, length, edition)[0]
    )


@pytest.mark.parametrize(("unit", "period"), [(YEAR, 12), (YEAR, 4), (DAY, 24), (DAY, 48)])
def test_a_series_repeats_at_the_period_that_it_is_said_to_have(unit, period):
    values, periods = generate_with_periods(np.random.default_rng(0), 1500, 12 * period)
    changes = [row for row in np.diff(np.nan_to_num(values[periods[:, unit] == period])) if row.any()]
    assert np.mean([acf(row, nlags=period + 3)[2:] for row in changes], 0).argmax() + 2 == period


def test_the_second_edition_holds_sparse_counts_and_two_level_cycles():
    values, _ = generate_with_periods(np.random.default_rng(0), 600, 1000)
    counts = (values == values.round()).all(1)
    assert 0.02 < (counts & ((values == 0).mean(1) > 0.7)).mean() < 0.2
    assert any(len(np.unique(row)) == 2 and acf(row, nlags=400)[3:].max() > 0.55 for row in values[counts])


def test_long_windows_hold_brisk_decays_and_pasts_of_any_length():
    values, _ = generate_with_periods(np.random.default_rng(0), 4000, 1280, edition=3)
    assert set(range(25)) <= set(np.isfinite(values).argmax(1).tolist())
    starts = (values > 0).argmax(1).clip(max=1100)
    first, middle, last = (
        np.take_along_axis(values, starts[:, None] + lag + np.arange(9), 1) for lag in (0, 50, 100)
    )
    with np.errstate(all="ignore"):
        early, late = np.log(middle / first), np.log(last / middle)
    is_steady = (np.abs(early - late) < 0.15) & (np.maximum(early, late) < -0.4)
    assert is_steady.all(1).sum() >= 6


def test_some_short_series_change_by_a_third_at_each_step_and_some_are_launched():
    values = compounding(np.random.default_rng(0), np.zeros((1000, 164), np.float32), np.ones((1000, 1)))
    positive = pd.DataFrame(values).where(lambda table: table > 0)
    ratios = (positive / positive.shift(axis=1)).median(axis=1)
    assert (ratios > 4 / 3).mean() > 0.01 and (ratios < 3 / 4).mean() > 0.01
    assert ((values[:, :3] == 0).all(1) & (ratios > 1.02)).mean() > 0.01


@pytest.mark.parametrize(
    ("frequency", "lags", "period"),
    [("h", (12, 36), 24), ("h", (100, 240), 168), ("D", (4, 11), 7), ("B", (3, 8), 5), ("W", (30, 80), 52)],
)
def test_activity_keeps_its_own_calendar_beside_series_of_another(frequency, lags, period):
    periods = np.stack([calendar_periods(frequency), calendar_periods("15min")] * 60)
    values = activity(np.random.default_rng(0), 1500, periods)[::2]
    correlations = np.mean([acf(row, nlags=lags[1]) for row in np.diff(values)], 0)
    assert correlations[lags[0] :].argmax() + lags[0] == period


def test_the_busy_and_quiet_weeks_of_daily_activity_come_back_a_year_later():
    days = activity(np.random.default_rng(0), 7 * 220, np.stack([calendar_periods("D")] * 100))
    changes = np.diff(days.reshape(100, -1, 7).sum(2))
    correlations = np.mean([acf(row, nlags=80) for row in changes], 0)
    assert correlations[20:].argmax() + 20 == 52 and correlations[52] > 0.1
