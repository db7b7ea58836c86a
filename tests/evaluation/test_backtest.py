import numpy as np
import pytest
from scipy import stats

from tests.support.forecasting import MeanModel, seasonal_series
from timeloom import Forecaster, TimeloomError, TimeloomWarning, evaluate
from timeloom.evaluation import scoring
from timeloom.evaluation.uncertainty import block_bootstrap_interval, gap_interval
from timeloom.series import Series, SeriesSet

LEVELS = np.arange(1, 10) / 10


def score_by_loop(forecaster, items, origins_of, training_of, horizon, season):
    squared, absolute, scaled, pinball, magnitude, covered = [], [], [], 0, 0, []
    for item in items:
        for row in item:
            deviation = np.nanstd(row[: training_of(len(row))])
            for origin in origins_of(len(row)):
                past, future = row[:origin], row[origin : origin + horizon]
                seen = ~np.isnan(future)
                quantiles = forecaster.predict_quantiles(past, horizon, LEVELS)[0, 0][seen]
                error = future[seen] - quantiles[:, 4]
                squared += list((error / deviation) ** 2)
                absolute += list(abs(error) / deviation)
                scaled.append(abs(error).mean() / np.nanmean(abs(past[season:] - past[:-season])))
                for value, predicted in zip(future[seen], quantiles, strict=True):
                    pinball += 2 * np.mean((value - predicted) * (LEVELS - (value < predicted)))
                    magnitude += abs(value)
                    covered.append(predicted[0] <= value <= predicted[-1])
    return np.mean(squared), np.mean(absolute), np.mean(scaled), pinball / magnitude, np.mean(covered)


@pytest.mark.parametrize(
    ("options", "origins_of", "training_of", "windows"),
    [
        ({}, lambda n: range(n - (3 if n > 120 else 2) * 6, n, 6), lambda n: n - (18 if n > 120 else 12), 3),
        ({"split": (50, 10, 20)}, lambda n: range(60, 75), lambda n: 50, 15),
        ({"split": "50,10,20", "stride": 4}, lambda n: range(60, 75, 4), lambda n: 50, 4),
    ],
)
def test_scores_equal_a_plain_loop(options, origins_of, training_of, windows, monkeypatch):
    monkeypatch.setattr(scoring, "_CHUNK_POINTS", 50)
    items = [seasonal_series(2, 130) * [[1], [-30]], seasonal_series(2, 90, seed=1)]
    items[0][0, [3, 40, 70, 125]] = np.nan
    forecaster = Forecaster.from_pretrained("seasonal-naive", season=12)
    [score] = evaluate(items, forecaster, 6, season=12, **options)
    expected = score_by_loop(forecaster, items, origins_of, training_of, 6, 12)
    assert (score.mse, score.mae, score.mase, score.crps, score.coverage) == pytest.approx(expected)
    assert score.windows == windows


def test_a_model_sees_the_past_and_nothing_after():
    spy = MeanModel()
    [score] = evaluate([np.arange(100.0)], spy, 5, windows=2, context_length=4, season=1)
    np.testing.assert_array_equal(np.concatenate(spy.shown)[:, 0], [[86, 87, 88, 89], [91, 92, 93, 94]])
    assert score.to_dict()["coverage"] is None


def test_linear_is_fitted_on_the_training_part_alone():
    values = seasonal_series(1, 1, 300)
    changed = values.copy()
    changed[..., 150:170] *= 5  # Validation data that no scored window reads.
    first, second = (
        evaluate(data, "linear", 6, split="150,50,100", context_length=24, season=12)[0]
        for data in (values, changed)
    )
    assert first.mse == second.mse < 0.1


def test_a_model_gains_nothing_by_giving_up():
    class Quitter:
        def predict(self, context, prediction_length):
            return np.full((*context.shape[:2], prediction_length), np.nan)

    with pytest.warns(TimeloomWarning, match="Quitter gave no forecast 4 times"):
        quitter, naive = evaluate(seasonal_series(1, 2, 100), [Quitter(), "naive"], 5, season=12)
    assert quitter.mase == naive.mase


def test_short_constant_and_empty_series_spoil_no_score():
    good = seasonal_series(100)
    [alone] = evaluate([good], "naive", 5, season=12)
    with pytest.warns(TimeloomWarning, match='1 series too short to score at horizon 5: "1"'):
        [mixed] = evaluate([good, np.ones(4), np.full(100, 0.1), np.full(100, np.nan)], "naive", 5, season=12)
    assert (mixed.mase, mixed.mse) == pytest.approx((alone.mase, alone.mse / 2))


@pytest.mark.parametrize(
    "past",
    [
        np.diff(1000 + 0.3 * np.arange(96)),
        np.diff(3e8 + 0.3 * np.arange(96)),
        np.resize(np.nextafter(np.float32(0.3), np.float32([0.3, 1, 0, 1, 1])), 95).astype(float),
        np.resize([0.1 + 0.2 - 0.3, 0, 0, 0, 0], 95),
    ],
    ids=["meter", "large meter", "single precision", "zero"],
)
def test_a_past_that_is_constant_but_for_rounding_scores_as_a_constant_one(past):
    noisy, exact = (
        evaluate([seasonal_series(100), np.append(each, [0.4] * 5)], "naive", 5, windows=1, season=12)[0]
        for each in (past, past.round(4))
    )
    assert (noisy.mase, noisy.mse) == pytest.approx((exact.mase, exact.mse), rel=1e-5)


@pytest.mark.parametrize("values", [seasonal_series(100), np.resize([1.0, 2, 0, 1, 3], 100)])
def test_small_changes_of_a_large_value_are_no_rounding(values):
    near, far = (evaluate([values + level], "naive", 5, season=12)[0] for level in (0, 1e9))
    assert (far.mase, far.mse) == pytest.approx((near.mase, near.mse), rel=1e-5)


def test_the_papers_protocol_alone_leaves_placeholders_in(tmp_path):
    values = seasonal_series(100)
    values[95] = -9999
    np.savetxt(tmp_path / "load.csv", values, header="load", comments="")
    [papers] = evaluate(tmp_path / "load.csv", "naive", 10, split="80,10,10", season=12)
    with pytest.warns(TimeloomWarning, match="-9999"):
        [rolling] = evaluate(tmp_path / "load.csv", "naive", 10, season=12)
    assert (papers.actual, rolling.actual) == pytest.approx((values[90:].sum(), values[90:].sum() + 9999))


def test_one_variate_can_be_scored_alone():
    values = seasonal_series(1, 3, 100)
    assert evaluate(values, "naive", 5, season=12, scored="2") == evaluate(
        values[:, 2:], "naive", 5, season=12
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 100}, "too short"),
        ({"horizon": 30, "split": "0.7,0.1,0.2"}, "test part is too short"),
        ({"horizon": 5, "split": "80,20,20"}, "needs 120 rows"),
        ({"horizon": 5, "split": "60,20,20", "windows": 2}, "not both"),
        ({"horizon": 5, "stride": 2}, "needs --split"),
        ({"horizon": 5, "scored": "price"}, 'no target "price"'),
        ({"horizon": [5, 0]}, "horizon must be"),
    ],
)
def test_impossible_backtests_are_explained(options, message):
    with pytest.raises(TimeloomError, match=message):
        evaluate(seasonal_series(100), "naive", season=12, **options)


@pytest.mark.parametrize(("count", "related"), [(20, 1), (600, 24)])
def test_the_bootstrap_covers_the_true_mean_as_often_as_it_says(count, related):
    hits = 0
    for noise in np.random.default_rng(0).normal(size=(200, count + related - 1)):
        overlapping = np.convolve(noise, np.ones(related), "valid")
        low, high = block_bootstrap_interval(overlapping, np.ones(count), related, 0.9)
        hits += low < 0 < high
    assert 0.82 <= hits / 200 <= 0.96


def test_a_clear_lead_is_found_only_with_enough_windows():
    values = seasonal_series(1, 2, 600)
    naive, seasonal = evaluate(values, ["naive", "seasonal-naive"], 5, season=12)
    low, high = gap_interval(naive, seasonal)
    assert 0 < low < naive.mase - seasonal.mase < high
    assert gap_interval(*evaluate(values, ["naive", "seasonal-naive"], 5, season=12, windows=3)) is None


def test_items_that_move_together_are_no_more_evidence_than_one_of_them():
    random = np.random.default_rng(0)
    shared = seasonal_series(1, 1, 120) / 4 + random.normal(size=120).cumsum()
    copies = shared + 0.01 * random.normal(size=(30, 1, 120))
    one, many = (
        gap_interval(*evaluate(values, ["naive", "seasonal-naive"], 3, season=12, windows=16))
        for values in (shared, copies)
    )
    assert many == pytest.approx(one, abs=0.02) and one[1] - one[0] > 0.2


@pytest.mark.parametrize("windows", [2, 3])
def test_a_few_periods_of_items_that_move_together_give_the_periods_own_standard_error(windows):
    random = np.random.default_rng(0)
    copies = random.normal(size=120).cumsum() + 0.01 * random.normal(size=(30, 1, 120))
    ours, theirs = evaluate(copies, ["naive", "seasonal-naive"], 3, season=12, windows=windows)
    gaps = (ours.detail.errors.scaled - theirs.detail.errors.scaled).reshape(30, windows).mean(0)
    expected = stats.t.interval(0.95, 3, gaps.mean(), stats.sem(gaps))
    assert gap_interval(ours, theirs) == pytest.approx(expected)


def test_items_share_a_period_by_its_date_and_not_by_their_distance_from_the_end():
    walk = np.random.default_rng(0).normal(size=(1, 200)).cumsum(-1)
    items = [Series(walk[:, start : 200 - 3 * start], (start,), start=start) for start in range(12)]
    one, many = (
        gap_interval(*evaluate(SeriesSet(each, ("y",)), ["naive", "seasonal-naive"], 3, season=12, windows=n))
        for each, n in ((items[:1], 27), (items, 16))
    )
    assert np.ptp(many) > 0.8 * np.ptp(one)
