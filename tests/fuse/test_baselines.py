import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fuse.comparison import SELECTION_ROUNDS, forward_selection, portfolio
from tests.support.fusion import Recent, cycles, quick_fuse, regimes
from timeloom import Forecaster


def greedy(errors, rounds, with_replacement):
    """Each round tries every member on the errors themselves."""

    def loss(members):
        return np.square(errors[members].mean(0)).mean()

    chosen, ensembles = [], []
    for _ in range(rounds):
        free = [member for member in range(len(errors)) if with_replacement or member not in chosen]
        chosen = min(([*chosen, member] for member in free), key=loss)
        ensembles.append(chosen)
    best = min(ensembles, key=loss)
    return np.bincount(best, minlength=len(errors)) / len(best)


@given(st.integers(0, 1000), st.integers(2, 5))
def test_selection_matches_a_plain_greedy_loop(seed, members):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(members, 3)) @ rng.normal(size=(3, 40)) + rng.normal(size=(members, 40))
    np.testing.assert_allclose(forward_selection(errors @ errors.T), greedy(errors, SELECTION_ROUNDS, True))
    np.testing.assert_allclose(portfolio(errors @ errors.T), greedy(errors, members, False))


def test_the_comparison_matches_one_made_by_hand():
    data, models = cycles(), {str(steps): Recent(steps) for steps in (3, 24, 1, 9)}
    values, result = data.items[0].values, quick_fuse(data, models)
    [comparison], deviation = result.comparisons, values[:, :200].std(1, keepdims=True)

    def errors_of(models, part):
        windows = np.stack([values[:, origin - 24 : origin + 6] for origin in part[:-5]])
        past, future = windows[..., :24], windows[..., 24:]
        return np.stack([(model.predict(past, 6) - future) / deviation for model in models])

    validation, test = (errors_of(models.values(), part) for part in (range(200, 320), range(320, 400)))
    ranking = np.square(validation).mean((1, 2, 3)).argsort()
    selected = greedy(validation.reshape(4, -1), SELECTION_ROUNDS, True)
    expected = {"forward selection": np.tensordot(selected, test, 1)}
    for count in range(1, 5):
        expected[f"mean of top {count}"] = test[ranking[:count]].mean(0)
        expected[f"median of top {count}"] = np.median(test[ranking[:count]], 0)
    for name, errors in expected.items():
        assert comparison.test.ensembles[name].mse == pytest.approx(np.square(errors).mean(), rel=1e-4)
    assert comparison.best_member == list(models)[ranking[0]]
    [fused] = errors_of([Forecaster(result.model)], range(320, 400))
    wins = np.square(fused).sum((1, 2)) < np.square(test[ranking[0]]).sum((1, 2))
    assert comparison.win_share == pytest.approx(wins.mean())


def test_the_similarity_ensemble_borrows_from_like_stretches():
    [comparison] = quick_fuse(
        regimes(length=1800), ["seasonal-naive", "naive"], split="600,600,600"
    ).comparisons
    ensembles = comparison.test.ensembles
    assert ensembles["similarity ensemble"].mse < 0.9 * ensembles["forward selection"].mse
