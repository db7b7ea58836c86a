import numpy as np
import pytest
from scipy import stats

from timeloom.forecasters.paths import LEVELS
from timeloom.totals.over_time import PROCESSES, cumulative_quantiles, cumulative_variance, run_process


@pytest.mark.parametrize("name", PROCESSES)
def test_a_totals_variance_is_the_sum_of_its_steps_covariances(name):
    deviations = np.random.default_rng(0).uniform(0, 2, 20)
    loadings = deviations[:, None] * run_process(name, np.eye(20), 7)
    variance = cumulative_variance(deviations, 1.0 * (np.array(PROCESSES) == name), 7)
    np.testing.assert_allclose(variance, np.square(loadings.cumsum(0)).sum(-1))


def test_the_first_step_keeps_its_deciles_and_a_sum_of_exponentials_is_about_a_gamma():
    steps, each = np.arange(1.0, 13), np.tile(stats.expon.ppf(LEVELS), (12, 1))
    totals = cumulative_quantiles(steps, steps, np.ones(12), each, LEVELS, np.zeros(12))
    np.testing.assert_allclose(totals[0, 2:-2], each[0, 2:-2])
    np.testing.assert_allclose(totals[-1, 2:-2], stats.gamma.ppf(LEVELS[2:-2], 12), 0.1)
    assert (totals[-1, -2:] > stats.gamma.ppf(LEVELS[-2:], 12)).all()  # A safety stock leans safe.
