import numpy as np

from timeloom.evaluation.pairs import draw_correlations
from timeloom.series import Series, SeriesSet


def test_a_shared_season_is_no_correlation_and_shared_noise_is():
    noise, season = (
        np.random.default_rng(0).normal(size=(2, 700)),
        50 * np.sin(2 * np.pi * np.arange(700) / 7),
    )
    values = season + np.stack([noise[0], -noise[0], noise[1], 0 * noise[1]])
    values[3], values[0, 100:120] = 5, np.nan
    figure = draw_correlations(SeriesSet([Series(values)], ("a", "opposite", "other", "constant"), 7))
    shown = figure.axes[0].images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(shown[0], [np.nan, -1, 0, np.nan], atol=0.1)
