from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from launch.cli import main
from tests.support.adapting import HORIZON, adapt_small, shop
from tests.support.time_tracker import small_model
from timeloom import Forecaster, TimeloomError, evaluate, read_series

SHOP = shop()
PAST, AHEAD = SHOP[:600], SHOP[600 : 600 + HORIZON]
FUTURE = AHEAD[["day", "price", "weather"]]
KNOWN = ["price", "weather"]


@pytest.fixture(scope="module")
def folder():
    """A stored checkpoint whose regression was fitted to `shop()`."""
    return Path(__file__).parents[1] / "release/formats/v2/checkpoints/covariates"


@pytest.fixture(scope="module")
def forecaster(folder):
    return Forecaster.from_pretrained(folder)


def predict(forecaster, past=PAST, future=FUTURE, horizon=HORIZON, **columns):
    columns = {"id_column": None, "timestamp_column": "day", "target": "sales"} | columns
    return forecaster.predict_df(past, future, prediction_length=horizon, **columns).predictions.to_numpy()


def test_the_effects_of_known_categorical_and_past_only_covariates_are_recovered(forecaster):
    usual = predict(forecaster)
    dearer = predict(forecaster, future=FUTURE.assign(price=FUTURE.price + 1))
    sunny, rainy = (predict(forecaster, future=FUTURE.assign(weather=kind)) for kind in ("sun", "rain"))
    busier = predict(forecaster, PAST.assign(visits=PAST.visits + (PAST.index == 595)))
    np.testing.assert_allclose(dearer - usual, -3, atol=0.3)
    np.testing.assert_allclose(sunny - rainy, 4, atol=0.3)
    np.testing.assert_allclose(busier - usual, 2 * (np.arange(HORIZON) == 3), atol=0.3)
    assert np.abs(usual - AHEAD.sales).mean() < 0.6


def test_a_backtest_forecasts_as_a_user_with_only_the_known_future_would(forecaster):
    [score] = evaluate(SHOP[: 600 + HORIZON], forecaster, HORIZON, windows=1)
    [example] = score.detail.examples
    assert read_series(SHOP).variates[example.variate] == "sales"
    np.testing.assert_allclose(example.point, predict(forecaster), atol=1e-4)


def test_the_future_of_a_past_only_covariate_is_not_read(forecaster):
    model = forecaster.method.model
    past, covariates = torch.randn(1, 1, 40), torch.rand(1, 3, 48).round()
    spoiled = covariates.clone()
    spoiled[:, forecaster.columns.covariates.index("visits"), 40:] = 99
    assert torch.equal(model.forecast(past, 8, covariates).point, model.forecast(past, 8, spoiled).point)


def test_columns_and_categories_go_by_name(forecaster):
    # An early category that sorts first moves the codes of all the others.
    other = PAST.assign(weather=PAST.weather.mask(PAST.index == 0, "fog"))[PAST.columns[::-1]]
    np.testing.assert_array_equal(
        predict(forecaster, other, FUTURE[FUTURE.columns[::-1]]), predict(forecaster)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"future": None}, r'next 8 values of "\w+", "\w+".*--future'),
        ({"future": FUTURE.drop(columns="price")}, 'values of "price", and'),
        ({"future": FUTURE[:5]}, "none for 2021-08-28"),
        ({"past": PAST.drop(columns="visits")}, 'no column "visits"'),
        (
            {"past": PAST.assign(weather=1.5), "future": FUTURE.assign(weather=1.5)},
            '"weather" must hold text',
        ),
    ],
)
def test_what_is_missing_is_named(forecaster, changes, message):
    with pytest.raises(TimeloomError, match=message):
        predict(forecaster, **changes)


def test_arrays_without_their_covariates_are_refused(forecaster):
    with pytest.raises(TimeloomError, match="reads the covariates"):
        forecaster.predict(np.ones((1, 1, 40)), HORIZON)


def test_the_commands_forecast_and_score_with_covariates(folder, forecaster, tmp_path):
    PAST.to_csv(tmp_path / "past.csv", index=False)
    FUTURE.to_csv(tmp_path / "future.csv", index=False)
    common = f"{tmp_path}/past.csv --model {folder} --horizon 8"
    outputs = f"--output {tmp_path}/out.csv --plot {tmp_path}/out.svg"
    main(f"forecast {common} --future {tmp_path}/future.csv {outputs}".split())
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").predictions, predict(forecaster), rtol=1e-4)
    main(f"evaluate {common} --model naive --json {tmp_path}/scores.json".split())
    adapted, naive = pd.read_json(tmp_path / "scores.json").mse
    assert adapted < naive / 20


@pytest.mark.parametrize("method", ["dualweaver", "graph"])
def test_items_of_any_size_share_one_effect(method):
    stores = pd.concat(
        SHOP[:400].assign(store=name, sales=SHOP.sales * size) for name, size in (("x", 1), ("y", 500))
    )
    series = read_series(stores, target="sales", id_column="store")
    model = adapt_small(series, method, known=KNOWN).model
    [score] = evaluate(series, model, HORIZON, split="0.7,0.1,0.2")
    assert score.mse < 0.2


def test_an_outage_in_the_last_rows_is_not_read_as_a_plan(tmp_path):
    frame = SHOP[:300].drop(columns="weather")
    frame.assign(sales=frame.sales[:297]).to_csv(tmp_path / "shop.csv", index=False)
    small_model().save_pretrained(tmp_path / "base")
    flags = f"--target sales --method regression --horizon 8 --model {tmp_path}/base --output {tmp_path}/run"
    main(["adapt", f"{tmp_path}/shop.csv", *flags.split(), "--set=data.validation_windows=4"])
    assert Forecaster.from_pretrained(tmp_path / "run").method.known == ()


def test_an_adapted_model_is_not_tied_to_covariates_that_it_does_not_read():
    config = adapt_small(read_series(SHOP, target="sales"), "head", known=KNOWN).model.config
    assert (config.covariates, config.known) == ([], KNOWN)


def test_the_regression_method_trains_nothing_and_measures_the_effects():
    series = read_series(SHOP, target="sales")
    result = adapt_small(series, "regression", known=KNOWN)
    assert result.helped and not result.trials and "The effects make" in result.summary()
    torch.testing.assert_close(result.model.network.state_dict(), small_model().state_dict(), rtol=0, atol=0)
    # Without the price, the weather and the visits, the sales are white noise.
    assert result.adapted.mse < 0.05 < 0.7 < result.frozen.mse
    assert np.abs(predict(Forecaster(result.model)) - AHEAD.sales).mean() < 1
