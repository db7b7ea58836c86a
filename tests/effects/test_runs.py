"""Windows that share a fit of the effects, and the filters and threads that the fits run on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.forecasting import Level
from timeloom import Forecaster, read_series
from timeloom.effects import batches
from timeloom.effects.filters import by_slot, smoothed

pytestmark = pytest.mark.filterwarnings("ignore:.*point forecast alone")


def rolled(frame, origins, stride):
    """Each item's forecasts from these origins, end to end."""
    series = read_series(frame, target=[name for name in frame if name.startswith("y")])
    panel = replace(series, known_covariates=series.covariates).panel(stride)
    items = np.repeat(np.arange(len(panel)), len(origins))
    windows = replace(panel, shares_fits=True).windows(items, np.tile(origins, len(panel)), 300)
    point = Forecaster(Level()).forecast_panel(windows, stride).point
    return (
        point.reshape(len(panel), len(origins), -1, stride).swapaxes(1, 2).reshape(-1, len(origins) * stride)
    )


def shops():
    random, days = np.random.default_rng(0), pd.date_range("2023-01-01", periods=400)
    frame = pd.concat([pd.DataFrame({"id": name, "day": days}) for name in "ab"], ignore_index=True)
    frame["deal"], frame["shut"] = random.random((2, 800)) < [[0.2], [0.05]]
    mean = (100 + 40 * frame.deal) * ~frame.shut
    return frame.assign(y=(mean + random.normal(size=800)) * ~frame.shut), mean.to_numpy().reshape(2, -1)


@pytest.mark.parametrize("stride", [1, 5])
def test_each_window_of_a_run_gets_the_effect_of_its_own_steps(stride):
    frame, mean = shops()
    assert_allclose(rolled(frame, np.arange(300, 400, stride), stride), mean[:, 300:], atol=1.5)


def test_no_window_of_a_run_sees_its_future_and_each_sees_its_whole_past():
    frame, _ = shops()
    later = frame.assign(y=frame.y * np.where(np.tile(np.arange(400), 2) < 350, 1, 3))
    before, after = (rolled(each, np.arange(300, 400), 1) for each in (frame, later))
    assert_array_equal(before[:, :51], after[:, :51])
    assert (after[:, 51:] > before[:, 51:])[before[:, 51:] > 0].all()


def test_a_run_follows_a_target_that_leads():
    random = np.random.default_rng(0)
    leader, beside = random.normal(size=(2, 400))
    frame = pd.DataFrame({"y1": leader, "y2": np.roll(leader, 3), "x": beside})
    assert np.abs(rolled(frame, np.arange(300, 400), 1)[1] - frame.y2[300:]).mean() < 0.1


def test_fitting_ahead_on_a_second_thread_changes_no_forecast(monkeypatch):
    days = pd.date_range("2023-01-01", periods=300)
    frame = pd.concat(
        pd.DataFrame({"id": id, "day": days, "y": 10 + id * (days.day == 1)}) for id in range(5, 11)
    )
    monkeypatch.setattr(batches, "CHUNK_POINTS", 600)
    forecasts = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        forecasts.append(Forecaster(Level()).predict_series(read_series(frame), 5).predictions)
    assert_array_equal(*forecasts)
    assert_allclose(forecasts[1][4::5], range(15, 21), atol=0.5)


@pytest.mark.parametrize("length", [1, 64, 65, 5000])
def test_filters_equal_plain_loops(length):
    values = np.random.default_rng(0).normal(size=length)
    assert_allclose(smoothed(values, 96), pd.Series(values).ewm(alpha=1 / 96, adjust=False).mean(), atol=1e-9)
    assert_allclose(by_slot(values, 7), [values[slot::7].sum() for slot in range(7)])
