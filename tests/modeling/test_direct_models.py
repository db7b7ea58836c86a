"""What TimeMosaic and Gateformer both promise."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, strategies
from safetensors.torch import load_file, save_file

from tests.support.direct import PATCH_MODEL, TIME_TRACKER, small_model, walks
from timeloom import Forecaster

LEVELS = [0.1, 0.5, 0.9]
VARIANTS = {
    "gateformer": ("gateformer", {}),
    "linear attention": ("gateformer", {"variate_attention": "linear"}),
    "over Time Tracker": ("gateformer", {"temporal_encoder": "time-tracker", "time_tracker": TIME_TRACKER}),
    "CI+": ("time-mosaic", {"normalization": "revin", "position_encoding": "hybrid"}),
    **{name: ("time-mosaic", {"channel_strategy": name}) for name in ("CI", "CD-G", "CD-P", "CD-A")},
}
either = pytest.mark.parametrize("architecture", ["gateformer", "time-mosaic"])


def variant(name):
    architecture, changes = VARIANTS[name]
    return small_model(architecture, quantile_levels=LEVELS, **changes)


@pytest.fixture(params=VARIANTS)
def model(request):
    return variant(request.param)


def test_every_parameter_gets_a_finite_gradient_despite_gaps(model):
    series = walks(6, 3, 34)
    series[0, 0], series[1, 1, 5:28], series[2, 2], series[3] = torch.nan, torch.nan, 0.1, torch.nan
    model.train()(*series.split([24, 10], -1)).loss.backward()
    for name, weights in model.named_parameters():
        assert weights.grad is not None and weights.grad.isfinite().all(), name
        assert weights.grad.abs().max() > 1e-7, name


def test_gradients_reach_the_past_through_every_block(model):
    past = walks(2, 2, 24).requires_grad_()
    model.forecast(past, 25).point[..., 20:].square().sum().backward()
    assert past.grad.isfinite().all() and (past.grad != 0).all()


@torch.no_grad()
def test_an_empty_variate_gets_nan_and_changes_no_other(model):
    past = walks(2, 3, 24)
    point = model.forecast(torch.cat([past, torch.full((2, 1, 24), torch.nan)], 1), 15).point
    assert point[:, 3].isnan().all()
    torch.testing.assert_close(point[:, :3], model.forecast(past, 15).point, atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_variates_mix_only_if_the_model_says_so_and_in_no_order(model):
    past = walks(2, 3, 24)
    point = model.forecast(past, 10).point
    torch.testing.assert_close(model.forecast(past.flip(1), 10).point.flip(1), point, atol=1e-4, rtol=1e-4)
    alone = model.forecast(past[:, :1], 10).point
    assert torch.allclose(alone, point[:, :1], atol=1e-5) != model.mixes_variates


@either
@given(
    length=strategies.integers(2, 40),
    horizon=strategies.integers(1, 35),
    exponent=strategies.integers(-9, 9),
    level=strategies.floats(-1e6, 1e6),
)
@torch.no_grad()
def test_any_length_horizon_and_units(architecture, length, horizon, exponent, level):
    model, past = small_model(architecture, quantile_levels=LEVELS), walks(1, 2, length).double()
    forecast = model.forecast(past, horizon)
    assert forecast.quantiles.shape == (1, 2, horizon, 3) and (forecast.quantiles.diff() > 0).all()
    assert forecast.quantiles[..., 1].equal(forecast.point)
    moved = model.forecast((past + level) * 10.0**exponent, horizon + 3).quantiles[:, :, :horizon]
    torch.testing.assert_close(moved / 10.0**exponent - level, forecast.quantiles, atol=1e-4, rtol=1e-4)


@either
def test_a_constant_is_forecast_as_itself(architecture):
    past = torch.full((1, 1, 24), 0.1, dtype=torch.float64)
    assert (small_model(architecture, quantile_levels=LEVELS).forecast(past, 25).quantiles == 0.1).all()


@either
@pytest.mark.parametrize(("point_loss", "relative"), [("mse", False), ("mae", True)])
@torch.no_grad()
def test_the_loss_is_the_forecasts_error_on_what_was_observed(architecture, point_loss, relative):
    model = small_model(architecture, point_loss=point_loss, relative_loss=relative, quantile_levels=LEVELS)
    past, future = walks(3, 2, 31).split([24, 7], -1)
    future[0, 0, :4] = torch.nan
    unit = past.std(-1, correction=0)[..., None, None] if relative else 1
    shortfall = (future[..., None] - model.forecast(past, 7).quantiles) / unit
    levels = torch.tensor(LEVELS)
    pinball = 2 * torch.maximum(levels * shortfall, (levels - 1) * shortfall).mean(-1)
    errors = shortfall[..., 1].abs() ** (2 if point_loss == "mse" else 1) + pinball
    torch.testing.assert_close(model(past, future).loss, errors.nanmean((1, 2)).mean(), atol=0, rtol=1e-4)


def test_a_checkpoint_runs_behind_the_forecaster(model, tmp_path):
    past = walks(2, 3, 30).double()
    model.save_pretrained(tmp_path)
    loaded = Forecaster.from_pretrained(tmp_path).predict_quantiles(past.numpy(), 12, LEVELS)
    np.testing.assert_allclose(loaded, model.forecast(past, 12).quantiles.detach(), atol=1e-5)


WITHOUT_TIMELOOM = """
import sys
sys.modules["modeling"] = sys.modules["timeloom"] = None
import transformers
from safetensors.torch import load_file, save_file
past = load_file("past.safetensors")["past"]
models = {name: transformers.AutoModel.from_pretrained(name, trust_remote_code=True) for name in "012"}
save_file({name: model.forecast(past, 12).point for name, model in models.items()}, "points.safetensors")
"""


def test_checkpoints_load_without_timeloom(tmp_path, monkeypatch):
    plugged = small_model("gateformer", temporal_encoder="patchtsmixer", patch_model=PATCH_MODEL)
    models, past = [variant("over Time Tracker"), variant("CD-P"), plugged], walks(2, 3, 24)
    save_file({"past": past}, tmp_path / "past.safetensors")
    for index, each in enumerate(models):
        each.save_pretrained(tmp_path / str(index))
    monkeypatch.setenv("HF_HOME", str(tmp_path / "cache"))
    subprocess.run([sys.executable, "-c", WITHOUT_TIMELOOM], cwd=tmp_path, check=True)
    points = load_file(tmp_path / "points.safetensors")
    for index, each in enumerate(models):
        torch.testing.assert_close(points[str(index)], each.forecast(past, 12).point)
