"""Figures that an independent scorer measured on the public files."""

import numpy as np
import pandas as pd
import pytest

from timeloom import evaluate


@pytest.mark.parametrize(
    ("name", "model", "context", "mse", "mae"),
    [
        ("ETTh1", "seasonal-naive", 512, 0.512, 0.433),
        ("ETTh2", "seasonal-naive", 96, 0.391, 0.380),
        ("ETTh1", "linear", 96, 0.383, 0.392),
        ("ETTh2", "linear", 96, 0.289, 0.338),
        ("ETTh1", "linear", 512, 0.367, 0.391),
        ("ETTh2", "linear", 512, 0.269, 0.333),
    ],
)
def test_long_horizon_protocol(shared_data, name, model, context, mse, mae):
    file = shared_data / "benchmarks" / f"{name}.csv"
    [score] = evaluate(file, model, 96, split="8640,2880,2880", context_length=context)
    assert (score.windows, score.mse, score.mae) == pytest.approx((2785, mse, mae), abs=5e-4)


@pytest.mark.parametrize(
    ("name", "mase", "crps"),
    [
        ("ETTh1", [1.001, 1.536, 1.438], [0.2539, 0.4532, 0.4891]),
        ("ETTh2", [0.935, 1.206, 1.112], [0.0951, 0.1941, 0.2178]),
    ],
)
def test_rolling_protocol(shared_data, name, mase, crps):
    scores = evaluate(shared_data / "benchmarks" / f"{name}.csv", "seasonal-naive", [48, 480, 720])
    assert [score.windows for score in scores] == [20, 4, 3]
    assert [score.mase for score in scores] == pytest.approx(mase, abs=5e-4)
    assert [score.crps for score in scores] == pytest.approx(crps, abs=5e-5)


def test_m4_hourly(shared_data):
    train, test = (
        pd.read_csv(shared_data / "benchmarks" / "m4" / f"Hourly-{part}.csv", index_col=0).to_numpy()
        for part in ("train", "test")
    )
    items = [np.append(past[~np.isnan(past)], future) for past, future in zip(train, test, strict=True)]
    [score] = evaluate(items, "seasonal-naive", 48, windows=1, season=24)
    assert (round(score.mase, 3), round(score.crps, 4)) == (1.193, 0.0376)
