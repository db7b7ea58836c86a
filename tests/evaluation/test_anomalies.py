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


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [(5, {}, "too short"), (50, {"threshold": 0}, "--threshold"), (50, {"stride": 0}, "--stride")],
)
def test_a_bad_request_is_explained(rows, options, message):
    with pytest.raises(TimeloomError, match=message):
        flagged(pd.DataFrame({"y": seasonal_series(rows)}), **options)
