"""Training shows a network what a forecast would."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from adapt.remainders import RemainderCache, RemainderWindows
from modeling import AdaptedModel
from tests.support.adapting import HORIZON, adapt_small, shop
from tests.support.time_tracker import small_model
from timeloom import Forecaster, read_series
from timeloom.forecasters.columns import with_known
from timeloom.training.fitting import WindowStream
from timeloom.training.windows import WindowConfig, cut_windows

CONTEXT = 32
SHOP = shop(300).assign(shut=lambda frame: 1.0 * (frame.index % 11 == 0))
SHOP["sales"] *= 1 - SHOP.shut
KNOWN = ["price", "weather", "shut"]


def series_of(frame, **options):
    return with_known(read_series(frame, target="sales", **options), KNOWN)


def windows_of(series, model=None, standardize=False):
    model = model or AdaptedModel.around(small_model(), context_length=CONTEXT)
    [plain], _ = cut_windows([series], WindowConfig(CONTEXT, HORIZON, "1,0,0", standardize=standardize))
    return RemainderWindows(plain, model, RemainderCache(2**20))


def test_a_network_that_meets_its_training_target_forecasts_the_truth(monkeypatch):
    model, shown = AdaptedModel.around(small_model(quantile_levels=[]), context_length=CONTEXT), []
    series, origin = series_of(SHOP.drop(columns="visits")), 250
    batch = windows_of(series, model).take(np.array([origin - CONTEXT]))
    ahead, forecast = SHOP[origin : origin + HORIZON], model.forecast

    def perfect(past, horizon):
        shown.append(past)
        return replace(forecast(past, horizon), point=batch["future_values"].nan_to_num())

    monkeypatch.setattr(model, "forecast", perfect)
    past = read_series(SHOP[:origin].drop(columns="visits"), target="sales", future=ahead[["day", *KNOWN]])
    predictions = Forecaster(model).predict_series(past, HORIZON, []).predictions
    np.testing.assert_allclose(predictions, ahead.sales, rtol=1e-6)
    assert_close(shown[-1], batch["past_values"], equal_nan=True)
    assert batch["future_values"].isnan().ravel().tolist() == (ahead.shut == 1).tolist()
    assert batch["in_sample"].all()


def test_no_later_value_reaches_a_windows_past():
    spoiled = SHOP.copy()
    spoiled.loc[250:, ["sales", "visits"]] *= -3
    spoiled.loc[250 + HORIZON :, "price"] = 1
    numbers = np.array([250, 260, 280]) - CONTEXT
    first, second = (windows_of(series_of(each)).take(numbers)["past_values"] for each in (SHOP, spoiled))
    assert_close(first[0], second[0], equal_nan=True)


def test_a_past_that_a_fit_has_seen_is_not_scored(monkeypatch):
    model, past = AdaptedModel.around(small_model()), torch.randn(1, 2, 32, requires_grad=True)
    rolling = model.network.forecast_rolling(past.detach(), 8)
    monkeypatch.setattr(model.network, "forecast_rolling", lambda *_: rolling)
    model(past, torch.randn(1, 2, 8), in_sample=torch.tensor([[True, False]])).loss.backward()
    assert past.grad[0].any(-1).tolist() == [False, True]


def test_items_share_evidence_with_their_peers_whatever_else_the_batch_holds():
    stores = pd.concat(
        SHOP[: 60 + 5 * size].assign(store=size, sales=SHOP.sales * size) for size in range(1, 11)
    )
    series = series_of(stores, id_column="store")
    windows = windows_of(series, standardize=True)
    numbers = np.flatnonzero(windows.locate(np.arange(len(windows)))[1] == 50)
    together, alone = windows.take(numbers), windows_of(series, standardize=True).take(numbers[3:4])
    assert_close({key: each[3:4] for key, each in together.items()}, alone, equal_nan=True, atol=1e-4, rtol=0)
    assert sorted(map(len, windows._cache.found)) == [2, 8] and alone["in_sample"].all()
    order = WindowStream([windows], WindowConfig(), 0)._order(0, 0)
    assert np.count_nonzero(np.diff(windows.cohorts[order])) == windows.cohorts.max()


@pytest.mark.parametrize(("remainder", "least", "most"), [(True, 0, 0.3), (False, 0.6, 2)])
def test_a_run_is_validated_on_what_the_effects_leave(remainder, least, most):
    series, changes = read_series(shop(400), target="sales"), {"periods": 1, "training.steps": 2}
    result = adapt_small(series, "head", changes | {"remainder": remainder}, known=["price", "weather"])
    assert least < result.trials[0].validation_loss < most
