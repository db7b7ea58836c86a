"""Periods, templates and levels, against plain loops."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from modeling.time_tracker.levels import summarize_history
from modeling.time_tracker.patches import cut_into_patches
from modeling.time_tracker.periods import SLOTS, find_periods
from modeling.time_tracker.templates import FADES, KINDS, look_for_periods, recall_templates
from timeloom.periods import calendar_periods

UNDATED = torch.zeros(1, 4)


def periods_of(series, frequency=None):
    values = torch.tensor(series, dtype=torch.float32)[None]
    calendar = torch.from_numpy(calendar_periods(frequency))[None]
    found = find_periods(
        values.nan_to_num(), values.isfinite().float(), torch.tensor([len(series)]), calendar
    )
    return found.lengths[0, 0].tolist()


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


@given(st.integers(2, 2016), st.sampled_from(["wave", "switch"]), st.floats(0.1, 0.9))
def test_a_clean_cycle_of_any_period_is_found(period, kind, duty):
    phase = np.arange(6 * period) % period
    series = np.cos(2 * np.pi * phase / period) if kind == "wave" else phase < max(int(duty * period), 1)
    assert period in periods_of(series.astype(float))


def test_a_day_and_its_week_are_found_through_noise_gaps_and_a_trend():
    time = np.arange(1500)
    series = np.sin(2 * np.pi * time / 24) * np.where(time // 24 % 7 < 5, 1, 0.3) + time / 300
    series = np.where(noise(1500, 1) > 1.3, np.nan, series + 0.2 * noise(1500))
    assert periods_of(series)[:2] == [24, 168]


@pytest.mark.parametrize(
    ("frequency", "length", "expected"),
    [("h", 9000, [24, 168]), ("D", 800, [7, 365.25]), ("5min", 1000, [12, 288]), ("5min", 2100, [288, 2016])],
)
def test_the_calendar_gives_the_periods_that_fit(frequency, length, expected):
    assert periods_of(noise(length), frequency)[:2] == expected


def test_a_cycle_that_the_calendar_lacks_is_found_too():
    assert periods_of(np.sin(2 * np.pi * np.arange(600) / 50) + 0.3 * noise(600), "h") == [24, 168, 50]


def test_too_short_a_series_has_no_period():
    assert periods_of([1.0, 2.0, 4.0]) == [1, 1, 1]


@pytest.mark.parametrize(("frequency", "slot", "period"), [("D", 0, 7), ("W", 0, 52.178), ("D", 1, 365.25)])
def test_the_lasting_template_is_a_fading_mean_of_leveled_cycles(frequency, slot, period):
    length, width = 1184, round(period)
    series = noise(length).cumsum() / 5 + np.sin(2 * np.pi * np.arange(length) / period)
    series[noise(length, 1) > 1.5] = np.nan
    series[0] = 0
    patches = cut_into_patches(torch.tensor(series)[None], 32, "running")
    periods = look_for_periods(patches, 1, torch.from_numpy(calendar_periods(frequency))[None])
    steps = torch.arange(1, 8)[None]
    shapes = recall_templates(patches, steps, periods, torch.zeros(1, 1)).shapes[0, 0].T[-7:]

    def deviation(at):
        stop = max(at + 1, width)
        return series[at] - np.nanmean(series[stop - width : stop])

    stride, expected = 7 if slot else 1, []
    for step in range(7):
        places = [length + step - round(cycle * period / stride) * stride for cycle in range(1, 17)]
        known = [(FADES[2] ** age, deviation(at)) for age, at in enumerate(places) if at >= 0]
        weights, deviations = np.array([each for each in known if np.isfinite(each[1])]).T
        expected.append(np.average(deviations, weights=weights) / np.nanstd(series))
    np.testing.assert_allclose(shapes[:, SLOTS * KINDS.index("lasting") + slot], expected, atol=1e-4)


def test_the_history_holds_the_line_and_the_bounds_of_the_past():
    series = np.maximum(noise(90) + np.arange(90) / 30, 0.5)
    history = summarize_history(cut_into_patches(torch.tensor(series)[None], 32, "running"), 2)
    for origin, past in enumerate([series[:58], series]):
        scores = (past - past.mean()) / past.std()
        slope = np.polyfit(np.arange(len(past)), scores, 1)[0]
        assert history.slopes[0, origin, -1].item() == pytest.approx(slope, rel=1e-3)
        assert history.bounds[0, origin].tolist() == pytest.approx([scores.min(), scores.max()], abs=1e-5)
        assert history.at_bounds[0, origin, 0].item() == pytest.approx((past == 0.5).mean(), abs=0.05)
