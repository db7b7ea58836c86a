"""TimesFM 2.5 and TTM, with tiny weights. benchmarks/published_models.py checks the published ones."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from torch.testing import assert_close

from fuse import fuse
from modeling.foreign.tiny_mixer import TinyTimeMixerConfig, TinyTimeMixerForPrediction
from tests.support.adapting import adapt_small, waves
from timeloom import Forecaster, TimeloomError
from timeloom.forecasters.loading import load_model

PAST = torch.tensor(30 + 5 * np.sin(np.arange(32) / 2) + np.arange(32) % 3).float()[None, None]
TTM = {
    **{"context_length": 32, "prediction_length": 4, "patch_length": 8, "patch_stride": 8, "num_patches": 4},
    **{"d_model": 32, "num_layers": 2, "adaptive_patching_levels": 3, "expansion_factor": 2},
    **{"decoder_d_model": 8, "decoder_num_layers": 2, "dropout": 0.4, "head_dropout": 0.4},
    **{"gated_attn": True, "norm_mlp": "LayerNorm", "norm_eps": 1e-5},
}


def filled(model):
    """With weights that depend on their names alone."""
    generator = np.random.RandomState(0)
    for _, weight in sorted(model.state_dict().items()):
        weight.copy_(torch.tensor(generator.normal(0, 0.3, weight.shape)))
    return model.eval()


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "head_dim": 8, "num_hidden_layers": 2}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2}
    lengths = {"patch_length": 8, "context_length": 64, "horizon_length": 8, "output_quantile_len": 16}
    config = transformers.TimesFm2_5Config(**sizes, **heads, **lengths, infer_is_positive=False)
    root = tmp_path_factory.mktemp("foreign")
    filled(transformers.TimesFm2_5ModelForPrediction(config)).save_pretrained(root / "timesfm")
    filled(TinyTimeMixerForPrediction(TinyTimeMixerConfig(**TTM))).save_pretrained(root / "ttm")
    return root


@pytest.mark.parametrize("length", [32, 21])
def test_timesfm_2_5_forecasts_as_transformers_does(folders, length):
    theirs = transformers.TimesFm2_5ModelForPrediction.from_pretrained(folders / "timesfm")
    expected = theirs([PAST[0, 0, -length:]]).full_predictions[..., 1:].sort().values
    ours = load_model(folders / "timesfm")
    assert_close(ours.forecast(PAST[..., -length:], 8).quantiles[0], expected, atol=2e-3, rtol=0)
    padded = torch.nn.functional.pad(PAST[..., -length:], (19, 0), value=torch.nan)
    assert_close(ours.forecast(padded, 40).quantiles[0, :, :8], expected, atol=2e-3, rtol=0)


def test_timesfm_2_5_bridges_gaps_and_has_gradients_through_a_constant_patch(folders):
    model, past = load_model(folders / "timesfm"), PAST.clone()
    past[..., :8], past[..., 12:19] = 3, torch.nan
    bridged = torch.tensor(pd.Series(past[0, 0]).interpolate().to_numpy())[None, None]
    forecast = model.forecast(past.requires_grad_(), 8).quantiles
    assert_close(forecast, model.forecast(bridged, 8).quantiles, atol=2e-3, rtol=0)
    assert torch.autograd.grad(forecast.sum(), past)[0].isfinite().all()

    rolling, times = model.forecast_rolling(past, 4)
    assert times.tolist() == [16, 17, 18, 19, 24, 25, 26, 27, 32, 33, 34, 35]
    assert rolling.point[..., :4].isnan().all()  # The bridge over that origin would show what follows.
    assert_close(rolling.quantiles[:, :, 4:8], model.forecast(past[..., :24], 4).quantiles, atol=2e-3, rtol=0)


def test_ttm_forecasts_as_granite_tsfm_does(folders):
    recorded = [19.0526, 36.2978, 34.1522, 33.5012]  # By granite-tsfm 0.3.12, from the same weights.
    forecaster = Forecaster.from_pretrained(folders / "ttm")
    np.testing.assert_allclose(forecaster.predict(PAST, 6, bounds=None)[0, 0, :4], recorded, atol=1e-3)


@pytest.mark.parametrize("name, method", [("timesfm", "dualweaver"), ("ttm", "lora")])
def test_each_is_a_backbone_and_a_fusion_member(folders, name, method, tmp_path):
    frame, changes = waves(200), {"min_gain": 0, "periods": 1, "training.steps": 2}
    adapted = adapt_small(frame, method, changes, str(folders / name), output=tmp_path / "adapted")
    assert np.isfinite(adapted.trials[0].validation_loss)
    members, quick = [folders / name, "seasonal-naive"], {"data.stride": 8, "training.steps": 2}
    fused = fuse(frame, members, horizon=4, context=32, output=tmp_path / "fused", overrides=quick)
    for made, folder in ((adapted, "adapted"), (fused, "fused")):
        past = torch.tensor(frame.to_numpy().T)[None]
        saved = load_model(tmp_path / folder).forecast(past, 4).point
        assert_close(saved.float(), made.model.forecast(past, 4).point.float())


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"model_type": "timesfm", "quantile_horizon_length": 1024}, "timesfm-2.5-200m-transformers"),
        ({"model_type": "tinytimemixer", "resolution_prefix_tuning": True}, "resolution_prefix_tuning"),
    ],
)
def test_a_layout_that_cannot_be_run_is_named(settings, message, tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(settings))
    (tmp_path / "model.safetensors").touch()
    with pytest.raises(TimeloomError, match=message):
        load_model(tmp_path)
