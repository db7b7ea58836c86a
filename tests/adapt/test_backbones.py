"""Chronos-2 and TimeMosaic as the frozen model."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from adapt import adapt, inputs, train_from_scratch
from adapt.inputs import fit_sizes, load_network
from adapt.recipe import load_settings
from modeling.base import DECILES
from tests.support.adapting import HORIZON, adapt_small, shop, tensor_of, waves
from timeloom import Forecaster, TimeloomError, evaluate, read_series
from timeloom.forecasters.loading import load_model

SHOP = shop(300)


@pytest.fixture(scope="module")
def chronos_2(tmp_path_factory):
    chronos2 = pytest.importorskip("chronos.chronos2")
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "dropout_rate": 0.0}
    config = chronos2.Chronos2CoreConfig(**sizes, initializer_factor=0.2)
    patches = {
        "input_patch_size": 8,
        "input_patch_stride": 8,
        "output_patch_size": 8,
        "max_output_patches": 2,
    }
    config.chronos_config = {
        "context_length": 64,
        "quantiles": list(DECILES),
        "use_arcsinh": True,
        "use_reg_token": True,
        **patches,
    }
    config.chronos_pipeline_class = "Chronos2Pipeline"
    torch.manual_seed(0)
    chronos2.Chronos2Model(config).save_pretrained(folder := tmp_path_factory.mktemp("chronos"))
    return folder


def test_wrapped_chronos_2_forecasts_as_its_own_package_does(chronos_2):
    past = tensor_of(waves(48))
    covariates = torch.randn(1, 2, 56, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    covariates[:, 1, 48:] = torch.nan
    ours = load_network(chronos_2).forecast(past, 8, covariates=covariates).quantiles.detach()
    theirs = Forecaster.from_pretrained(chronos_2).predict_quantiles(
        past, 8, covariates=covariates, bounds=None
    )
    assert ((ours - torch.from_numpy(theirs)) / past.std(-1)[..., None, None]).abs().max() < 1e-2


def test_a_step_of_a_large_model_holds_few_series_and_counts_its_covariates(chronos_2, monkeypatch):
    changes = {"method": "lora", "data.horizon": 8, "data.context": 64}
    network, series = load_network(chronos_2), read_series(SHOP, target="sales")

    def rows_a_step():
        return 4 * fit_sizes(load_settings(changes), changes, series, network, 1).data.batch_size

    assert rows_a_step() == 256
    monkeypatch.setattr(network, "num_parameters", lambda: 120_000_000)
    assert 16 <= rows_a_step() <= 48


@pytest.mark.parametrize("method", ["lora", "head", "full", "dualweaver"])
def test_chronos_2_is_adapted_with_its_covariates(method, chronos_2, tmp_path):
    series = read_series(SHOP[:-HORIZON], target="sales", future=SHOP[-HORIZON:][["day", "price", "weather"]])
    result = adapt_small(series, method, {"min_gain": 0, "periods": 1}, str(chronos_2), output=tmp_path)
    assert [stage.name for stage in result.stages[:2]] == [
        "frozen",
        method,
    ] and result.model.regression is None
    assert result.stages[1].figures != result.frozen and (result.helped or method == "dualweaver")

    forecaster = Forecaster.from_pretrained(tmp_path)
    dearer = read_series(
        SHOP[:-HORIZON], target="sales", future=SHOP[-HORIZON:][["day", "weather"]].assign(price=12)
    )
    usual, other = (forecaster.predict_series(each, HORIZON).predictions for each in (series, dearer))
    assert forecaster.columns.known == ("price", "weather") and not np.allclose(usual, other)
    np.testing.assert_allclose(
        usual, Forecaster(result.model).predict_series(series, HORIZON).predictions, rtol=1e-4
    )


def test_another_library_s_model_is_judged_on_and_keeps_all_the_past_that_it_reads(chronos_2, monkeypatch):
    monkeypatch.setattr(inputs, "DEFAULT_CONTEXT", 16)
    changes = {"min_gain": 0.99, "periods": 1, "training.steps": 2, "training.progress": False}
    result = adapt(frame := waves(), "head", horizon=8, model=str(chronos_2), overrides=changes)
    past, original = tensor_of(frame), Forecaster(load_network(chronos_2))
    np.testing.assert_allclose(Forecaster(result.model).predict(past, 8), original.predict(past, 8), 1e-5)
    assert not np.allclose(original.predict(past[..., -16:], 8), original.predict(past, 8), 1e-3)


@pytest.fixture(scope="module")
def mosaic():
    """Trained on a series whose Saturdays cannot be foreseen from the two days before them."""
    days = pd.date_range("2020-01-06", periods=700, name="day")
    frame = pd.DataFrame({"y": (-1.0) ** np.arange(700) + 3 * (days.dayofweek == 5)}, days)
    settings = {
        "training.steps": 150,
        "training.progress": False,
        "training.average_decay": None,
        "model.patch_sizes": [2],
    }
    return frame, [
        train_from_scratch(frame, "time-mosaic", context=2, horizon=1, overrides=settings | changes).model
        for changes in ({}, {"model.calendar": []})
    ]


def test_time_mosaic_reads_the_calendar_from_the_stamps(mosaic):
    frame, models = mosaic
    dated, blind = (
        evaluate(frame, each, 1, split="0.7,0.1,0.2", use_covariates=False)[0].mse for each in models
    )
    assert models[0].config.calendar == ["week"] and dated < 0.75 * blind


def test_prompts_are_tuned_on_a_frozen_encoder(mosaic, tmp_path):
    frame, (model, _) = mosaic
    adapt_small(
        frame.shift(2).dropna(), "prompts", {"min_gain": 0}, model, horizon=1, context=2, output=tmp_path
    )
    before, after = model.state_dict(), load_model(tmp_path).network.state_dict()
    changed = {name.partition(".")[0] for name in before if not torch.equal(before[name], after[name])}
    assert changed == {"prompts", "head"}
    with pytest.raises(TimeloomError, match="needs a TimeMosaic"):
        adapt_small(frame, "prompts")


def test_a_rolling_forecast_of_timesfm_is_its_forecast_from_each_patch():
    from tests.adapt.test_adapting import timesfm

    torch.manual_seed(0)
    network, past = load_network(timesfm()[0]), tensor_of(waves(32))[:, :1].float()
    forecast, times = network.forecast_rolling(past, 4)
    assert times.tolist() == [16, 17, 18, 19, 24, 25, 26, 27, 32, 33, 34, 35]
    assert_close(forecast.point[..., :4], network.forecast(past[..., :16], 4).point, atol=1e-3, rtol=1e-3)
