from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from timeloom import Forecaster
from timeloom.series.panel import Panel


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    steps=st.lists(st.integers(0, 200), min_size=1, max_size=5),
    length=st.sampled_from([1, 7, 150]),
    longest=st.sampled_from([None, 3]),
    listed=st.booleans(),
)
def test_a_window_holds_its_own_past_and_only_the_known_future(steps, length, longest, listed):
    values, covariates = np.random.default_rng(0).normal(size=(2, 3, 2, 204))
    arrays = [list(each) if listed else each for each in (values, covariates)]
    whole = Panel.of(arrays[0], covariates=arrays[1], names=("a", "b"), known=("b",))
    items = np.arange(len(steps)) % 3
    panel = whole.windows(items, np.array(steps), longest)
    past, beside = panel.recent(length), panel.beside(length, 4)
    for row, (item, stop) in enumerate(zip(items, steps, strict=True)):
        for column, step in enumerate(range(stop - length, stop + 4)):
            seen = step >= max(stop - (longest or stop), 0)
            expected = np.where([seen and step < stop, seen], covariates[item, :, step], np.nan)
            np.testing.assert_array_equal(beside[row, :, column], expected)
            if step < stop:
                np.testing.assert_array_equal(past[row, :, column], values[item, :, step] if seen else np.nan)
    np.testing.assert_array_equal(panel.origin, steps)


@pytest.mark.parametrize("name", ["naive", "seasonal-naive"])
def test_series_laid_end_to_end_are_forecast_as_if_apart(name):
    lengths = np.array([5, 9, 5, 300])
    packed, stop = np.random.default_rng(0).normal(size=(1, 2, lengths.sum())), lengths.cumsum()
    panel = Panel.of(packed)[np.zeros(4, int)].windows(slice(None), stop)
    panel = replace(panel, start=stop - lengths)
    forecaster = Forecaster.from_pretrained(name, season=4)
    apart = np.split(packed[0], stop[:-1], axis=-1)
    np.testing.assert_array_equal(
        forecaster.predict_quantiles(panel, 3), forecaster.predict_quantiles(apart, 3)
    )
