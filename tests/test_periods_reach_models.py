"""A model that reads periods is handed those of the series' own grid, by every road."""

import numpy as np
import pandas as pd
import pytest
import torch

from modeling import TimeTrackerModel
from tests.support.adapting import HORIZON, adapt_small, shop
from tests.support.forecasting import small_time_tracker
from tests.support.fusion import quick_fuse
from timeloom import Forecaster, evaluate, read_series

DAILY = (1 / 24, 1, 7, 365.25)


@pytest.fixture
def seen(monkeypatch):
    """Makes every Time Tracker read periods, and gathers the rows that it is handed."""
    rows = []

    def spying(method):
        def spy(self, past_values, *more, periods, **named):
            assert periods.shape == (len(past_values), 4) and periods.dtype == torch.float32
            rows.extend(periods.tolist())
            return method(self, past_values, *more, **named)

        return spy

    monkeypatch.setattr(TimeTrackerModel, "reads_periods", True, raising=False)
    for name in ("forward", "forecast"):
        monkeypatch.setattr(TimeTrackerModel, name, spying(getattr(TimeTrackerModel, name)))
    return rows


@pytest.mark.parametrize(
    ("frequency", "expected"),
    [
        ("h", (1, 24, 168, 8766)),
        ("15min", (4, 96, 672, 35064)),
        ("MS", (0.00137, 0.0329, 0.23, 12)),
        ("QE", (0.00137 / 3, 0.0329 / 3, 0.23 / 3, 4)),
        ("B", (1 / 24, 1, 5, 260.9)),
        ("bh", (1, 8, 40, 2087)),
    ],
)
def test_periods_follow_the_grid(frequency, expected, seen):
    stamps = pd.date_range("1990-01-01", periods=200, freq=frequency)
    series = read_series(pd.DataFrame({"time": stamps, "y": np.sin(np.arange(200.0))}))
    Forecaster(small_time_tracker()).predict_series(series, 3)
    np.testing.assert_allclose(seen, [expected], rtol=2e-3)


def test_arrays_have_none(seen):
    evaluate(np.sin(np.arange(90.0)), small_time_tracker(), 3, season=2)
    assert seen and not np.any(seen)


@pytest.mark.parametrize(("method", "loss"), [("dualweaver", "own"), ("head", "forecast"), ("head", "own")])
def test_adapting_and_its_wrappers_pass_them_on(method, loss, seen):
    series = read_series(shop(300), target="sales")
    model = adapt_small(series, method, {"loss": loss, "training.steps": 2}, known="price").model
    evaluate(series, model, HORIZON, windows=2)
    np.testing.assert_allclose(np.unique(seen, axis=0), [DAILY], rtol=1e-6)


def test_a_fusor_passes_them_to_its_members(seen):
    series, members = read_series(shop(300)[["day", "sales"]]), {"a": small_time_tracker(), "b": "naive"}
    model = quick_fuse(series, members, {"data.stride": 8}, horizon=HORIZON, context=32).model
    assert model.config.member_names == ["a", "b"]
    seen.clear()
    Forecaster(model).predict_series(series, HORIZON)
    np.testing.assert_allclose(seen, [DAILY], rtol=1e-6)
