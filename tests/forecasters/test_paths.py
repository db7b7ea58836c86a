"""Sample paths, against processes whose errors are known, and embeddings."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.forecasting import promoted_shops, seasonal_series
from timeloom import Forecaster, TimeloomError, TimeloomWarning, read_series
from timeloom.forecasters.quantiles import normal_scores
from timeloom.totals.over_time import PROCESSES, run_process

HORIZON = 16


class Autoregression:
    """The exact forecast of x[t] = memory * x[t - 1] + a standard normal shock."""

    def __init__(self, memory):
        self.memory = memory

    def predict(self, context, prediction_length):
        return context[..., -1:] * self.memory ** np.arange(1, prediction_length + 1)

    def predict_quantiles(self, context, prediction_length, levels):
        deviations = np.sqrt(np.cumsum(self.memory ** (2 * np.arange(prediction_length))))
        return self.predict(context, prediction_length)[..., None] + np.outer(
            deviations, normal_scores(levels)
        )

    def simulate(self, *shape):
        values = np.random.default_rng(0).normal(size=shape)
        for step in range(1, shape[-1]):
            values[..., step] += self.memory * values[..., step - 1]
        return values


@pytest.mark.parametrize("memory", [0.0, 0.7, 1.0])
def test_a_total_is_as_uncertain_as_theory_says(memory):
    model = Autoregression(memory)
    paths = Forecaster(model).sample_paths(model.simulate(30, 1, 300), HORIZON, 500, bounds=None)
    deviation = np.sqrt(np.square(np.cumsum(memory ** np.arange(HORIZON))).sum())
    # A short past cannot rule out a small lasting error, so totals lean wide where there is none.
    assert 0.85 < np.median(paths.sum(2).std(-1)) / deviation < 1.5 - 0.35 * memory


def test_each_step_keeps_the_forecasts_quantiles_and_a_seed_its_paths():
    forecaster, past = Forecaster.from_pretrained(), seasonal_series(2, 2, 100)
    paths = forecaster.sample_paths(past, 12, samples=4000, seed=1)
    assert paths.shape == (2, 2, 12, 4000)
    shares = (paths[..., None, :] < forecaster.predict_quantiles(past, 12)[..., None]).mean(-1)
    np.testing.assert_allclose(shares - np.arange(1, 10) / 10, 0, atol=0.035)
    same, other = (forecaster.sample_paths(past, 12, samples=4000, seed=seed) for seed in (1, 2))
    assert np.array_equal(paths, same) and not np.array_equal(paths, other)


def test_paths_in_four_threads_are_those_of_one_and_leave_warnings_on():
    forecaster, past = Forecaster.from_pretrained("naive"), seasonal_series(3, 1, 60)
    past[0, 0, 30] = np.inf  # Each call warns of it once, and not again for its earlier forecasts.
    with warnings.catch_warnings(record=True, action="always") as caught:
        filters, alone = list(warnings.filters), forecaster.sample_paths(past, 4, 20)
        with ThreadPoolExecutor(4) as pool:
            each = list(pool.map(lambda _: forecaster.sample_paths(past, 4, 20), range(24)))
        assert warnings.filters == filters
    assert all(np.array_equal(paths, alone) for paths in each)
    assert [warning.filename for warning in caught if "Infinite" in str(warning.message)] == [__file__] * 25


def test_variates_whose_errors_went_together_go_together():
    model = Autoregression(0.0)
    first, second, third = model.simulate(3, 300)
    past = np.stack([first, -0.8 * first + 0.6 * second, third])[None]
    paths = Forecaster(model).sample_paths(past, HORIZON)[0].reshape(3, -1)
    np.testing.assert_allclose(np.corrcoef(paths)[0], [1, -0.8, 0], atol=0.17)


def test_a_files_covariates_and_the_bounds_reach_the_paths():
    past, future = promoted_shops(2)
    series = read_series(past, future=future.assign(deal=["no", "yes"] * 7), target="target")
    forecaster = Forecaster.from_pretrained()
    paths, kept = (forecaster.sample_paths(series, 7, bounds=bounds) for bounds in (None, (70, 100)))
    assert np.diff(np.median(paths[0, 0, :2], -1)) == pytest.approx(30, abs=6)
    np.testing.assert_array_equal(kept, paths.clip(70, 100))


@given(
    st.lists(st.lists(st.floats(0, 50) | st.just(np.nan), max_size=30), min_size=1, max_size=3),
    st.integers(1, 9),
)
def test_any_past_gives_paths_within_its_bounds(rows, horizon):
    paths = Forecaster.from_pretrained("naive").sample_paths([[1.0, *row] for row in rows], horizon, 5)
    assert paths.shape == (len(rows), 1, horizon, 5) and (paths >= 0).all()


@pytest.mark.parametrize("name", PROCESSES)
def test_every_process_has_unit_variance_at_every_step(name):
    np.testing.assert_allclose(np.square(run_process(name, np.eye(20), 7)).sum(-1), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples must be"),
        ({"seed": "a"}, "seed must be"),
        ({"samples": 10**9}, "past the limit"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(TimeloomError, match=message):
        Forecaster.from_pretrained("naive").sample_paths(np.ones(9), 3, **options)


def test_a_model_with_no_network_has_no_embeddings():
    with pytest.raises(TimeloomError, match="naive has no embeddings"):
        Forecaster.from_pretrained("naive").embed(np.ones(9))


def test_an_embedding_tells_a_series_shape_whatever_its_units_and_neighbours():
    forecaster = Forecaster.from_pretrained()
    cycles, walks = seasonal_series(4, 1, 200), np.random.default_rng(0).normal(size=(4, 1, 200)).cumsum(-1)
    vectors = forecaster.embed(np.concatenate([cycles, walks]))[:, 0]
    nearest = np.linalg.norm(vectors[:, None] - vectors, axis=-1).argsort()[:, 1]
    assert (nearest < 4).tolist() == [True] * 4 + [False] * 4
    with pytest.warns(TimeloomWarning, match=r"NaN for context\[1\]"):
        mixed = forecaster.embed([1000 * cycles[0] + 5, np.full(9, np.nan), walks[0, :, :50]])
    np.testing.assert_allclose(mixed[0, 0], vectors[0], atol=1e-3)
    assert np.isnan(mixed[1]).all() and np.isfinite(mixed[2]).all()
