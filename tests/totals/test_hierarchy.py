import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from timeloom.totals.hierarchy import Hierarchy, reconcile

KEYS = [(state, shop, kind) for state, shop in ("nA", "nB", "sC") for kind in "xy"]
HIERARCHY = Hierarchy.of(KEYS, [[0], [0, 1], [2], [2], [0, 1, 2]])
MEMBERS = HIERARCHY.members


def test_each_total_sums_the_items_that_match_its_key():
    assert ["".join(key) for key in HIERARCHY.keys] == [
        "n**",
        "s**",
        "nA*",
        "nB*",
        "sC*",
        "**x",
        "**y",
        "***",
    ]
    matches = [
        [all(a in ("*", b) for a, b in zip(total, key, strict=True)) for key in KEYS]
        for total in HIERARCHY.keys
    ]
    np.testing.assert_array_equal(MEMBERS.toarray(), matches)


@pytest.mark.parametrize("method", ["ols", "wls_struct"])
def test_reconciled_means_equal_those_of_hierarchicalforecast(method):
    mint = pytest.importorskip("hierarchicalforecast.methods").MinTrace(method)
    summing = np.vstack([MEMBERS.toarray(), np.eye(6)])
    base = np.random.default_rng(0).uniform(5, 15, (14, 3)) * summing.sum(1, keepdims=True)
    weights = summing.sum(1, keepdims=True) * np.ones(3) if method == "wls_struct" else np.ones((14, 3))
    ours = reconcile(MEMBERS, base[8:], weights[8:], base[:8], weights[:8])
    np.testing.assert_allclose(summing @ ours, mint.fit_predict(summing, base)["mean"], 1e-4)


def test_what_an_item_cannot_give_up_comes_from_the_others():
    members, ones = Hierarchy.of([("a",), ("b",), ("c",)], []).members, np.ones((1, 1))
    means, variances = np.array([[1.0], [20], [5]]), np.array([[1.0], [1], [0]])
    np.testing.assert_allclose(reconcile(members, means, variances, 15 * ones, 0 * ones, 0), [[0], [10], [5]])


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1, 1e9]))
def test_forecasts_that_add_up_stay_and_all_others_keep_their_bounds(seed, unit):
    means, variances, totals = unit * np.random.default_rng(seed).exponential(size=(3, 8, 2))
    given = MEMBERS, means[:6], variances[:6] ** 2
    np.testing.assert_allclose(reconcile(*given, MEMBERS @ means[:6], variances**2), means[:6])
    assert reconcile(*given, totals, variances**2, 0).min() >= 0
