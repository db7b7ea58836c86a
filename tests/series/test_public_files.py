"""The public files, as their publishers saved them, against pandas told how to read each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from timeloom import TimeloomError, read_series

pytestmark = pytest.mark.filterwarnings("ignore::timeloom.TimeloomWarning")

# The time column, the step and the season.
WIDE = {
    "benchmarks/ETTh1.csv": ("date", "h", 24),
    "benchmarks/epf/NP.csv": ("date", "h", 24),
    "benchmarks/los_speed.csv": (None, None, 288),
    "corpus/AirPassengers.csv": ("Month", "MS", 12),
    "corpus/ILINet.csv": ("DATE", "W", 52),
    "corpus/air_quality_valencia.csv": ("datetime", "h", 24),
    "corpus/bike_sharing_dataset_clean.csv": ("date_time", "h", 24),
    "corpus/bitcoin.csv": ("date", "D", 7),
    "corpus/heart_rate.csv": (None, None, 1),
    "corpus/monthly-milk-incomplete.csv": ("Month", "MS", 12),
    "corpus/monthly-sunspots.csv": ("Month", "MS", 12),
    "corpus/taylor.csv": (None, None, 48),
    "corpus/temps.csv": ("Date", "D", 7),
    "corpus/turbine_emission.csv": ("datetime", "h", 24),
    "corpus/vic_electricity.csv": ("Time", "30min", 48),
    "corpus/wikipedia_visits.csv": ("date", "D", 7),
}


@pytest.mark.parametrize("name", WIDE)
def test_wide_files(shared_data, name):
    time, step, season = WIDE[name]
    expected = pd.read_csv(shared_data / name, index_col=time, parse_dates=bool(time)).select_dtypes("number")
    expected = expected.drop(columns=["month", "hour", "weekday"], errors="ignore")
    expected = expected.asfreq(step) if time else expected
    series = read_series(shared_data / name)
    assert (series.variates, series.season) == (tuple(expected.columns.str.strip()), season)
    assert series.items[0].timestamps.equals(expected.index)
    assert_allclose(series.items[0].values, expected.T, rtol=1e-12)


def test_no_header(shared_data):
    path = shared_data / "benchmarks/exchange_rate.txt.gz"
    assert_allclose(read_series(path).items[0].values, np.loadtxt(path, delimiter=",").T, rtol=0)


def test_several_id_columns(shared_data):
    path = shared_data / "corpus/australia_tourism.csv"
    groups = pd.read_csv(path).groupby(["Region", "State", "Purpose"], sort=False).Trips
    series = read_series(path)
    assert [item.key for item in series.items] == [key for key, _ in groups]
    assert_allclose([item.values[0] for item in series.items], [trips for _, trips in groups])


def test_ragged_rows(shared_data):
    path = shared_data / "benchmarks/m4/Hourly-train.csv"
    series = read_series(path)
    assert series.season == 24
    for item, (name, row) in zip(series.items, pd.read_csv(path, index_col=0).iterrows(), strict=True):
        assert item.id == name
        assert_allclose(item.values[0], row.dropna())


def test_tsf(shared_data):
    series = read_series(shared_data / "corpus/sample.tsf")
    assert (len(series.items), series.items[0].values[0, 1]) == (299, 195.618)
    assert series.items[0].timestamps[1] == pd.Timestamp("2010-07-08 00:30")


def test_uneven_and_repeated_stamps_lose_no_value(shared_data):
    paths = sorted((shared_data / "corpus/nab").glob("*.csv"))
    assert paths
    for path in paths:
        rows = pd.read_csv(path)
        if rows.timestamp.duplicated().any():
            with pytest.raises(TimeloomError, match="--duplicates"):
                read_series(path)
        else:
            assert np.nanmax(read_series(path).items[0].values) <= rows.value.max() * (1 + 1e-12)
        assert_allclose(np.nansum(read_series(path, duplicates="sum").items[0].values), rows.value.sum())
