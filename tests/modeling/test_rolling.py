"""Rolling forecasts must each come from before their origin."""

import numpy as np
import pytest
import torch

from adapt.graph import add_graph
from adapt.recipe import GraphSettings
from modeling import DualWeaverModel
from tests.support.time_tracker import small_model, wavy
from timeloom.effects.leads import find_leads

PAST = wavy(2, 3, 64)
UNITS = {"variates": 3, "mean": [0.0] * 3, "scale": [1.0] * 3}


def graph(base):
    leads = find_leads(
        [np.stack([np.roll(np.random.default_rng(0).normal(size=400), 5 * n) for n in range(3)])], 1, 64
    )
    assert leads.lags.tolist() == [[0, 0, 0], [5, 0, 0], [10, 5, 0]]
    return add_graph(base, GraphSettings(mixed_layers=1), 3, 64, None, leads)


MODELS = {
    "alone": lambda base: base,
    "graph": graph,
    "weaver": lambda base: DualWeaverModel.around(base, **UNITS),
    "one surrogate": lambda base: DualWeaverModel.around(base, surrogates=1, **UNITS),
    "causal cnn": lambda base: DualWeaverModel.around(base, fusion="cnn", blocks=2, causal=True, **UNITS),
}


def shaken(model):
    torch.manual_seed(0)
    for weights in model.parameters():
        weights.data += 0.05 * torch.randn_like(weights) * weights.requires_grad
    return model.eval()


@pytest.mark.parametrize("head", ["patches", "steps"])
@pytest.mark.parametrize("name", MODELS)
def test_later_values_change_no_earlier_forecast(name, head):
    model = shaken(MODELS[name](small_model(head=head)))
    other = torch.cat([PAST[..., :48], wavy(2, 3, 16).flip(-1) * 3], -1)
    (usual, times), (changed, _) = (model.forecast_rolling(each, 4) for each in (PAST, other))
    is_early = times < 52
    assert is_early.sum() >= 8 and usual.point[..., is_early].isfinite().all()
    torch.testing.assert_close(usual.point[..., is_early], changed.point[..., is_early], atol=2e-3, rtol=0)
    assert not torch.allclose(usual.point[..., ~is_early], changed.point[..., ~is_early], atol=0.05)


@pytest.mark.parametrize("settings", [{"variates": 3}, UNITS | {"fusion": "cnn"}])
def test_a_weaver_that_could_leak_forecasts_only_from_the_last_origin(settings):
    model = shaken(DualWeaverModel.around(small_model(), **settings))
    forecast, times = model.forecast_rolling(PAST, 4)
    assert times.tolist() == [64, 65, 66, 67]
    torch.testing.assert_close(
        forecast.point.float(), model.forecast(PAST, 4).point.float(), atol=1e-4, rtol=1e-4
    )
