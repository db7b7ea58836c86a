"""The built-in members and the gate, against what each should give."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.forecasting import seasonal_series
from timeloom import Forecaster, read_series
from timeloom.forecasters.fusion import built_in, classical
from timeloom.forecasters.fusion.features import (
    TRAITS,
    MemberInputs,
    describe,
    feature_names,
    recent_errors,
    typical_change,
)
from timeloom.forecasters.fusion.gate import StepGate, blend
from timeloom.forecasters.fusion.method import forecast_built_in
from timeloom.forecasters.method import Request
from timeloom.forecasters.naive import repeat_season
from timeloom.forecasters.quantiles import DECILES


def repeating(past, lengths, periods, horizon, season):
    shown = np.where(np.arange(past.shape[-1], 0, -1) <= lengths[:, None], past, np.nan)
    return repeat_season(shown[:, None], season, Request(horizon, DECILES)).quantiles[:, 0]


def rows_of(past, season=12, horizon=12):
    plain = repeating(past, np.full(len(past), past.shape[-1]), None, horizon, season)
    return MemberInputs(repeating, past, plain, np.zeros((len(past), 4), "f4"), season)


@given(st.integers(0, 1000), st.integers(1, 40))
def test_the_seasonal_naive_member_is_the_baseline(seed, length):
    random = np.random.default_rng(seed)
    past = np.where(random.random((3, length)) < 0.4, np.nan, random.normal(size=(3, length)))
    past[:, 0] = 1
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(classical.seasonal_naive(rows := rows_of(past)), rows.plain, atol=1e-12)


@pytest.mark.parametrize(
    "member",
    [
        *(classical.theta, classical.ets, classical.autoregression, classical.seasonal_quantiles),
        *(built_in.negated, built_in.recent, built_in.logarithm, built_in.coarse, built_in.coarser),
    ],
)
def test_a_member_continues_a_season_in_any_unit(member):
    whole = seasonal_series(3, 612, noise=0.02)
    whole[0, :100] = whole[1, 50] = np.nan
    with np.errstate(all="ignore"):
        usual, scaled = (member(rows_of(unit * whole[:, :600])) for unit in (1, 1e6))
    assert np.abs(usual[..., 4] - whole[:, 600:]).max() < 0.15 and (np.diff(usual) >= 0).all()
    np.testing.assert_allclose(scaled / 1e6, usual, rtol=1e-5)


@pytest.mark.parametrize("member", [classical.theta, classical.ets, classical.autoregression])
def test_a_member_forecasts_through_a_final_gap(member):
    past = seasonal_series(2, 200) + np.arange(200) / 20
    lagging = past.copy()
    lagging[0, -7:] = np.nan
    with np.errstate(all="ignore"):
        expected = member(rows_of(past[:1, :-7], horizon=19))[0, 7:], member(rows_of(past[1:]))[0]
        np.testing.assert_allclose(member(rows_of(lagging)), expected)


def test_recent_errors_are_the_logarithms_of_ratios_of_losses():
    deciles, truth = np.zeros((3, 3, 9)) + np.array([0, 2, np.nan])[:, None], np.array([4, np.nan, 4])
    deciles[:, 0, 0] = -1  # The first member's 80% interval is 1 wide.
    first = np.mean([level * (4 - decile) for level, decile in zip(DECILES, deciles[0, 0], strict=True)])
    np.testing.assert_allclose(np.exp(recent_errors(deciles, truth)), [first, 1 / first, np.nan], rtol=1e-6)


def test_smoothing_is_near_that_of_statsmodels():
    from statsmodels.tsa.holtwinters import SimpleExpSmoothing

    random = np.random.default_rng(0)
    values = random.normal(size=160).cumsum() + 1.5 * random.normal(size=160)
    theirs = SimpleExpSmoothing(values, initialization_method="estimated").fit()
    point, _, gain = classical.smooth(values[None], 1, ((0.0, 0.0),))
    assert point.item() == pytest.approx(theirs.forecast(1)[0], abs=0.2)
    assert gain.item() == pytest.approx(theirs.params["smoothing_level"], abs=0.08)


def test_no_trait_depends_on_the_unit():
    past = seasonal_series(2, 100)
    with np.errstate(all="ignore"):
        usual, scaled = (describe(rows_of(each), typical_change(each, 12)) for each in (past, 1e5 * past))
    np.testing.assert_allclose(usual, scaled, atol=1e-3)


def random_weights(seed):
    random, blank = np.random.default_rng(seed), StepGate.zeros(("a", "b"), 4).weights
    return {name: random.normal(size=each.shape).astype("f4") for name, each in blank.items()}


@given(st.integers(0, 1000), st.sampled_from([0.5, 1]))
def test_a_blend_never_crosses_and_its_median_is_a_mean_of_those_that_answered(seed, trust):
    random = np.random.default_rng(seed)
    deciles = np.sort(random.normal(size=(5, 2, 3, 9)))
    deciles[0, :, 2] = np.nan
    gate = StepGate(("a", "b"), random_weights(seed), trust=trust)
    blended, shares = gate(deciles, random.normal(size=(5, 2, len(TRAITS))).astype("f4"), np.ones((5, 1)))
    assert (np.diff(blended) >= -1e-6).all() and not shares[0, :, 2].any()
    assert (shares[..., 0] >= 1 - trust).all()
    np.testing.assert_allclose(shares.sum(-1), 1, atol=1e-5)
    np.testing.assert_allclose(blended[..., 4], np.nansum(shares * deciles[..., 4], -1), atol=1e-4)


def test_torch_and_numpy_blend_alike():
    random, weights = np.random.default_rng(0), random_weights(0)
    inputs = [random.normal(size=shape).astype("f4") for shape in ((6, len(feature_names(3))), (6, 3, 9))]
    inputs.append(np.ones((6, 3), "f4"))
    tensors = {name: torch.from_numpy(each) for name, each in weights.items()}
    np.testing.assert_allclose(
        blend(torch, tensors, *map(torch.from_numpy, inputs))[0], blend(np, weights, *inputs)[0], atol=1e-3
    )


def shops(ends, unit=1.0):
    """Forty noisy series of one season, which end on the given days, and the season's next cycle."""
    random, days = np.random.default_rng(0), np.arange(35)
    means = unit * (20 + 6 * np.sin(2 * np.pi * days / 7))
    frames = [
        pd.DataFrame({"shop": shop, "day": pd.date_range(end=end, periods=28), "sold": sold})
        for shop, end in enumerate(ends)
        for sold in [means[:28] + unit * random.normal(0, 4, 28)]
    ]
    series = read_series(pd.concat(frames), id_column="shop", timestamp_column="day", target="sold")
    return series.panel(7), means[28:]


def ask_shops(panel):
    """The plain deciles, those of `peers`, and its traits."""
    model, panel = Forecaster.from_pretrained().method, replace(panel, effects="none")
    [own] = forecast_built_in(model, ["peers"], panel, Request(7, DECILES, 7), None)
    return own.deciles[..., 0, :], own.deciles[..., 1, :], own.traits[..., -2:]


def test_peers_show_a_season_that_is_lost_in_each_one_s_noise():
    panel, truth = shops(["2024-06-30"] * 40)
    plain, shared, traits = ask_shops(panel)
    alone, together = (np.abs(each[:, 0, :, 4] - truth).mean() for each in (plain, shared))
    assert together < 0.8 * alone and (np.diff(shared) >= 0).all()
    _, scaled, scaled_traits = ask_shops(shops(["2024-06-30"] * 40, 1e6)[0])
    np.testing.assert_allclose(scaled / 1e6, shared, rtol=1e-3)
    np.testing.assert_allclose(scaled_traits, traits, atol=1e-6)


def test_series_that_end_on_other_days_are_no_peers():
    assert np.isnan(ask_shops(shops(pd.date_range("2024-06-01", periods=6))[0])[1]).all()


def test_the_fusor_keeps_the_zeros_of_sparse_counts():
    counts = np.random.default_rng(0).poisson(0.5, (16, 200)).astype(float)
    lowest = Forecaster.from_pretrained("fused").forecast(counts[:, None], 12, [0.1]).quantiles
    assert (lowest == 0).all()
