import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from modeling.time_tracker.extremes import (
    forget_another_unit,
    forget_what_dwarfs_the_present,
    hide_stray_values,
    tame_outliers,
)
from timeloom import Forecaster


def hidden_steps(length, steps, size=4e5):
    series = torch.sin(torch.arange(length, dtype=torch.float64))
    series[list(steps)] = torch.tensor(size, dtype=torch.float64)
    return hide_stray_values(series[None])[0].isnan().nonzero().flatten().tolist()


@pytest.mark.parametrize(
    ("length", "steps", "size"),
    [
        (24, [5], -999),
        (48, [40, 41], 4e5),
        (48, [9, 20], [4e5, -300]),
        (200, range(150, 170), 50),
        (700, [3, 50, 71, 200, 290, 298, 410, 655], 9999),
    ],
)
def test_stray_values_are_hidden_and_no_other(length, steps, size):
    assert hidden_steps(length, steps, size) == list(steps)


@pytest.mark.parametrize(
    ("length", "steps", "size"),
    [
        pytest.param(24, [10, 22], 4e5, id="two Novembers"),
        pytest.param(200, [0, 31, 59, 90, 120, 151, 181], 500, id="each first of the month"),
        pytest.param(600, [hour for hour in range(8, 600, 24) if hour % 168 < 120], 500, id="each workday"),
        pytest.param(100, [20, 98, 99], 500, id="still going on"),
        pytest.param(100, [20, 21, 22, 23], [900, 200, 40, 9], id="a burst that dies away"),
        pytest.param(100, [3, 9, 22, 25, 46, 55, 72, 97], 500, id="too common"),
        pytest.param(10, [3], 500, id="too short to judge"),
    ],
)
def test_large_values_that_may_be_real_stay(length, steps, size):
    assert hidden_steps(length, steps, size) == []


@given(st.integers(0, 2**16), st.floats(-1e6, 1e6), st.sampled_from([1e-3, -1, 1e20]))
def test_what_is_hidden_depends_on_no_unit_and_no_padding(seed, offset, factor):
    random = np.random.default_rng(seed)
    values = random.normal(size=80)
    values[random.integers(80, size=3)] = 1e4
    moved = np.concatenate([np.full(50, np.nan), (values + offset) * factor])
    plain, other = (hide_stray_values(torch.tensor(each)[None])[0].isnan() for each in (values, moved))
    assert torch.equal(plain, other[50:])


@pytest.mark.parametrize("model", ["bundled", "fused"])
def test_the_season_of_a_short_series_outlives_two_typing_slips(model):
    wave = 200 + 80 * np.sin(np.arange(60) * np.pi / 6) + np.random.default_rng(0).normal(0, 5, 60)
    past = wave[:48].copy()
    past[[41, 42]] = 4e6
    point, _ = Forecaster.from_pretrained(model).forecast(past[None, None], 12, ())
    assert np.abs(point - wave[48:]).mean() < 12


@pytest.mark.parametrize(("length", "burst"), [(30, 1), (600, 1), (600, 10)])
def test_a_wild_value_is_pulled_in_and_no_other(length, burst):
    series = torch.sin(torch.arange(length, dtype=torch.float64))[None]
    spiked = series.clone()
    spiked[0, 12 : 12 + burst] = 4e5
    tamed = tame_outliers(spiked, 32)
    assert 5 < tamed.max() < 8
    assert torch.equal(tamed == spiked, series == spiked)


def test_rare_events_and_a_jump_that_goes_on_are_left_alone():
    series = torch.zeros(2, 600, dtype=torch.float64)
    series[0, 100] = 5
    series[1] = torch.sin(torch.arange(600))
    series[1, -3:] = 1000
    assert torch.equal(tame_outliers(series, 32), series)


@given(st.integers(0, 2**16), st.sampled_from([5, 1024, 1300, 4000]), st.sampled_from([1, 1e2, -1e9]))
def test_the_past_is_hidden_up_to_its_last_wild_value(seed, length, factor):
    random = np.random.default_rng(seed)
    values = random.normal(size=length)
    values[: random.integers(length)] *= factor
    values[:-1][random.random(length - 1) < 0.1] = np.nan
    late = values[~np.isnan(values)][-1024:]
    low, high = late.min() - 10 * np.ptp(late), late.max() + 10 * np.ptp(late)
    wild = [step for step, value in enumerate(values) if value < low or value > high]
    calm, expected = (values >= low) & (values <= high), values.copy()
    if wild and calm[wild[0] : wild[-1]].sum() < calm[wild[-1] :].sum():
        expected[: wild[-1] + 1] = np.nan
    np.testing.assert_array_equal(forget_what_dwarfs_the_present(torch.tensor(values)[None])[0], expected)


@pytest.mark.parametrize(
    ("large", "hidden"),
    [
        pytest.param(slice(120), 120, id="a change of unit"),
        pytest.param(slice(180), 0, id="too lately to tell from an outage"),
        pytest.param(slice(60, 120), 0, id="a high season"),
    ],
)
def test_only_a_start_in_another_unit_is_forgotten(large, hidden):
    series = 5 + torch.sin(torch.arange(200.0))[None]
    series[:, large] *= 1000
    assert forget_another_unit(series).isnan()[0].tolist() == [step < hidden for step in range(200)]


def test_bursts_that_come_back_stay_and_a_lone_one_goes():
    bursts = (torch.arange(6900) % 3500 < 200).double()[None]
    assert torch.equal(forget_what_dwarfs_the_present(bursts), bursts)
    bursts[:, :200] = 0
    assert forget_what_dwarfs_the_present(bursts).isnan().sum() == 3700
