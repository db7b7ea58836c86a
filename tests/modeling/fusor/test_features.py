import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.stattools import adfuller

from benchmarks.feature_loop import window_features
from modeling.fusor.features import (
    CRITICAL_VALUE,
    FEATURE_NAMES,
    dickey_fuller_statistic,
    meta_features,
    variate_features,
)


def windows(count, variates, length):
    """Noise, walks and cycles in varied amounts, so that the lag order and the verdict vary."""
    rng = np.random.default_rng(length)
    shape = (count, variates, length)
    amounts = rng.random((3, count, variates, 1)) ** 2
    cycles = np.sin(np.arange(length) * rng.uniform(0.2, 2, (count, variates, 1)))
    return 2 + amounts[0] * rng.normal(size=shape) + amounts[1] * rng.normal(size=shape).cumsum(-1) + cycles


@pytest.mark.parametrize(("variates", "length"), [(1, 96), (3, 168), (4, 37), (2, 12)])
def test_all_24_match_a_loop_over_statsmodels_and_scipy(variates, length):
    values = windows(5, variates, length)
    values[0, 0, 5] = 0  # A rate of change from zero is left out.
    expected = np.stack([window_features(window) for window in values])
    assert expected.shape[1] == len(FEATURE_NAMES) == 24
    np.testing.assert_allclose(meta_features(torch.from_numpy(values)), expected, rtol=1e-7, atol=1e-9)


def test_a_variate_has_its_own_18_features_and_its_windows_6():
    values = windows(1, 3, 48)
    expected = [[*window_features(row[None])[:18], *window_features(values[0])[18:]] for row in values[0]]
    np.testing.assert_allclose(variate_features(torch.from_numpy(values))[0], expected, rtol=1e-7, atol=1e-9)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("length", [9, 30, 96])
def test_the_dickey_fuller_statistic_is_statsmodels(length):
    series = windows(25, 1, length)[:, 0]
    results = [adfuller(each) for each in series]
    assert len({result[2] for result in results}) > 1
    statistics = dickey_fuller_statistic(torch.from_numpy(series))
    np.testing.assert_allclose(statistics, [result[0] for result in results], rtol=1e-4)
    assert mackinnonp(CRITICAL_VALUE) == pytest.approx(0.05, abs=1e-6)


def test_a_constant_window_has_its_level_and_nothing_else():
    features = dict(zip(FEATURE_NAMES, meta_features(torch.full((1, 2, 50), 0.1).double())[0], strict=True))
    assert [float(features.pop(name)) for name in ("mean", "min", "max")] == pytest.approx([0.1] * 3)
    assert not any(features.values())


def test_of_equal_spectral_peaks_the_lowest_counts():
    spikes = 4.691 * torch.eye(96).double()[:, None]
    assert meta_features(spikes)[:, FEATURE_NAMES.index("freq_peak")].unique().tolist() == [1 / 96]


def test_a_gap_repeats_the_last_value_and_an_empty_variate_is_left_out():
    filled = torch.from_numpy(windows(1, 2, 40))
    filled[..., :3], filled[..., 11:14] = filled[..., 3:4], filled[..., 10:11]
    gappy = torch.cat([filled, torch.full((1, 1, 40), torch.nan)], 1)
    gappy[..., :3], gappy[..., 11:14] = torch.nan, torch.inf
    torch.testing.assert_close(meta_features(gappy), meta_features(filled))


def test_unit_free_features_ignore_each_variates_unit():
    values = torch.from_numpy(windows(3, 3, 48))
    rescaled = values * torch.tensor([1e-6, 1, 1e9])[:, None]
    torch.testing.assert_close(meta_features(rescaled, unit_free=True), meta_features(values, unit_free=True))


@given(
    arrays(
        float,
        st.tuples(st.just(2), st.integers(1, 3), st.integers(1, 30)),
        elements=st.sampled_from([0, 1, -3.5, 1e12, 1e-12, np.nan, np.inf]),
    )
)
def test_any_window_has_finite_features(values):
    features = meta_features(torch.from_numpy(values), unit_free=True)
    assert features.shape == (2, 24) and features.float().isfinite().all()
