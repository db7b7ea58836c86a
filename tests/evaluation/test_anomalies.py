import numpy as np
import pandas as pd
import pytest

from launch.cli import main
from tests.support.forecasting import Level, seasonal_series
from timeloom import Forecaster, TimeloomError, read_series
from timeloom.evaluation.anomalies import find_anomalies

DAYS = pd.date_range("2023-01-01", periods=300, name="day")


def flagged(frame, model=None, threshold=4, **options):
    reading = {"target": "sold"} if "sold" in frame else {}
    forecaster = Forecaster(model or Level())
    return find_anomalies(read_series(frame, **reading), forecaster, threshold, **options).to_frame()


def test_the_command_finds_a_spike_and_a_drop_and_not_the_points_after_them(tmp_path):
    values = seasonal_series(2, 300, season=7)
    values[0, 120] += 30
    values[1, 200] -= 1
    frame = pd.DataFrame({"shop": np.repeat(["=a", "b"], 300), "day": [*DAYS, *DAYS], "sold": values.ravel()})
    frame.to_csv(tmp_path / "sales.csv", index=False)
    outputs = f"--output {tmp_path}/out.csv --plot {tmp_path}/a.svg"
    main(f"anomalies {tmp_path}/sales.csv --threshold 4.5 {outputs}".split())
    found = pd.read_csv(tmp_path / "out.csv", parse_dates=["day"])
    assert list(found) == ["shop", "day", "target_name", "value", "expected", "score"]
    assert found[["shop", "day"]].to_numpy().tolist() == [["'=a", DAYS[120]], ["b", DAYS[200]]]
    np.testing.assert_allclose(found.value - found.expected, [30, -1], atol=0.35)
    assert found.score[0] > 100 > 0 > found.score[1]
    assert "1 flagged" in (tmp_path / "a.svg").read_text()


def test_what_a_covariate_explains_is_no_anomaly_and_its_absence_is():
    random = np.random.default_rng(0)
    deal = (np.arange(300) % 11 == 3) & (np.arange(300) < 100) | np.isin(np.arange(300), [150, 250])
    sold = 100 + 30 * deal + random.normal(size=300)
    sold[250] -= 30
    frame = pd.DataFrame({"sold": sold, "deal": deal}, DAYS)
    assert [day for day in flagged(frame).day if day > DAYS[100]] == [DAYS[250]]
    assert DAYS[150] in set(flagged(frame, use_covariates=False).day)


@pytest.mark.parametrize("stride", [1, 7])
def test_what_is_expected_of_a_point_comes_from_before_it(stride):
    values = 10 + np.random.default_rng(0).normal(size=100)
    later = np.append(values[:50], values[50:] + 1)
    first, second = (
        find_anomalies(read_series(pd.DataFrame({"y": each})), Forecaster(Level()), 50, stride).expected[0][0]
        for each in (values, later)
    )
    np.testing.assert_array_equal(first[:51], second[:51])
    assert np.isfinite(first[30:]).all() and first[-1] != second[-1]


def test_constant_and_sparse_series_are_not_all_odd():
    sparse = np.random.default_rng(0).poisson(0.2, 300)
    frame = pd.DataFrame({"flat": np.full(300, 5.0), "rare": sparse, "gappy": np.nan}, DAYS)
    frame.loc[DAYS[200], "flat"], frame.loc[DAYS[0], "gappy"] = 6.0, 1.0
    found = find_anomalies(read_series(frame), Forecaster.from_pretrained()).to_frame()
    assert found.day[found.target_name == "flat"].tolist() == [DAYS[200]]
    assert (found.target_name == "rare").sum() < 0.25 * np.count_nonzero(sparse)


def scores(values, stride=None, **covariates):
    series = read_series(pd.DataFrame({"y": values, **covariates}, DAYS[: len(values)]), target="y")
    return np.nan_to_num(find_anomalies(series, Forecaster.from_pretrained(), stride=stride).scores(0)[0])


def weekly(length=120):
    return (
        100 + np.resize([0, -4, -5, 0, 12, 31, -19], length) + np.random.default_rng(0).normal(0, 3, length)
    )


@pytest.mark.parametrize(
    ("run", "stride"), [(np.r_[70:77], 1), (np.r_[63:85], 5), (np.r_[50:55, 62:68], 1), (np.r_[102:120], 1)]
)
def test_an_outage_is_flagged_whole_and_the_days_after_it_are_not(run, stride):
    values = weekly()
    values[run] = 0
    found = scores(values, stride)
    assert (found[run] < -10).all() and np.abs(np.delete(found, run)).max() < 4.5


def test_an_outage_is_found_among_days_that_are_always_zero():
    is_open = np.arange(120) % 7 < 3
    values = weekly() * is_open
    values[84:98] = 0
    assert np.flatnonzero(np.abs(scores(values)) > 6).tolist() == [84, 85, 86, 91, 92, 93]


def test_a_new_level_is_flagged_where_it_starts_and_not_for_ever():
    found = scores(weekly() + 40 * (np.arange(120) >= 60))
    assert found[60] > 5 and (np.abs(found[75:]) > 2.9).sum() <= 1


@pytest.mark.parametrize(
    "copy", [lambda y: 2.5 * y, lambda y: 32 - 1.8 * y, lambda y: y * np.resize([9, 9.2], 120)]
)
def test_a_near_copy_of_the_target_explains_no_spike_away(copy, caplog):
    values = weekly()
    values[[40, 70, 100]] += 70
    with caplog.at_level("INFO"):
        found = scores(values, revenue=copy(values))
    assert np.flatnonzero(found > 8).tolist() == [40, 70, 100] and 'left out "revenue"' in caplog.text


@pytest.mark.parametrize("rate", [0.03, 0.3, 1])
def test_small_counts_score_by_how_seldom_they_come(rate):
    values = np.random.default_rng(0).poisson(rate, 120)
    values[100] = 20
    found = scores(values)
    assert 8 < found[100] <= 40 and np.abs(np.delete(found, 100)).max() < 4


@pytest.mark.parametrize("shape", [lambda t: 5 + 0 * t, lambda t: 3 + 2 * t, lambda t: 10 + np.sin(t / 5)])
def test_a_noiseless_series_has_one_anomaly_of_a_modest_score(shape):
    values = shape(np.arange(120.0))
    values[100] *= 1.2
    found = scores(values)
    assert np.flatnonzero(np.abs(found) > 4).tolist() == [100] and found[100] < 1000


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [(5, {}, "too short"), (50, {"threshold": 0}, "--threshold"), (50, {"stride": 0}, "--stride")],
)
def test_a_bad_request_is_explained(rows, options, message):
    with pytest.raises(TimeloomError, match=message):
        flagged(pd.DataFrame({"y": seasonal_series(rows)}), **options)


def test_a_deep_outage_is_flagged_whole_though_the_days_after_it_are_a_little_high():
    values = 100 + np.random.default_rng(0).normal(size=300)
    values[200:229], values[229:234] = values[200:229] - 100, 101.9
    found = flagged(pd.DataFrame({"y": values}, DAYS), Forecaster.from_pretrained().method, threshold=2.9)
    assert set(DAYS[200:229]) <= set(found.day)
