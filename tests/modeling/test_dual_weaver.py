import pytest
import torch
import transformers
from torch.testing import assert_close

from modeling import DualWeaverModel, Forecast, ForecastConfig, ForecastModel
from modeling.dual_weaver.model import DualWeaverConfig
from tests.support.time_tracker import small_model, wavy

MEAN, SCALE = [5.0, 4.0, 6.0], [1.0, 2.0, 0.5]


class EchoConfig(ForecastConfig):
    model_type = "echo"

    def __init__(self, **kwargs):
        super().__init__(**kwargs)


class Echo(ForecastModel):
    """Someone's own forecaster: it repeats the last steps, which is linear."""

    config_class = EchoConfig

    def forecast(self, past_values, prediction_length):
        return Forecast(point=past_values[..., -prediction_length:])


transformers.AutoConfig.register("echo", EchoConfig)
transformers.AutoModel.register(EchoConfig, Echo)


def weaver(backbone=None, trained=True, **settings):
    settings = {"variates": 3, "mean": MEAN, "scale": SCALE} | settings
    model = DualWeaverModel.around(small_model() if backbone is None else backbone, **settings)
    for weights in model.parameters():
        if trained and weights.requires_grad:
            weights.data += 0.2 * torch.randn_like(weights)
    return model


def standardized(values):
    return ((values - torch.tensor(MEAN)[:, None]) / torch.tensor(SCALE)[:, None]).float()


@torch.no_grad()
@pytest.mark.parametrize("fusion", ["mlp", "cnn"])
def test_the_forecast_and_the_loss_follow_the_papers_equations(fusion):
    model = weaver(fusion=fusion, bound_weight=0.7)
    past, future = wavy(2, 3, 48).split([40, 8], -1)
    point, losses = standardized(model.forecast(past, 8).point), []

    def frozen(series):
        return model.backbone.forecast(series[None, None], 8).point[0, 0]

    for window, (x, y) in enumerate(zip(standardized(past), standardized(future), strict=True)):
        fx, fy = model.fusion(x[None])[0], model.fusion(y[None])[0]
        for i, (alpha, beta) in enumerate(model.surrogate_weights[..., 0].T):
            plus, minus = frozen(fx[i] + alpha * x[i]), frozen(fx[i] - beta * x[i])
            assert_close(point[window, i], (plus - minus) / (alpha + beta), atol=1e-4, rtol=1e-4)
            errors = (plus - fy[i] - alpha * y[i]).square().mean() + (
                minus - fy[i] + beta * y[i]
            ).square().mean()
            bound = max(2 * errors / (alpha + beta) ** 2, (frozen(x[i]) - y[i]).square().mean())
            losses.append(errors / 2 + 0.7 * bound)
    assert_close(model(past, future).loss, torch.stack(losses).mean(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"surrogates": 1}, {"mean": [], "scale": []}])
def test_untrained_it_is_the_frozen_forecast_of_a_model_symmetric_in_sign(settings):
    backbone, past = small_model(flip_average=True), wavy(2, 3, 40)
    forecast = weaver(backbone, trained=False, **settings).forecast(past, 20)
    assert_close(dict(forecast), dict(backbone.forecast(past, 20)), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("surrogates", [1, 2])
def test_the_shared_features_cancel_for_a_linear_forecaster(surrogates):
    past = wavy(2, 3, 40)
    point = weaver(Echo(EchoConfig()), surrogates=surrogates).forecast(past, 8).point
    assert_close(point, past[..., -8:], atol=1e-4, rtol=0)


@pytest.mark.parametrize("settings", [{"fusion": "cnn"}, {"surrogates": 1}, {"mean": [], "scale": []}])
def test_gaps_give_finite_gradients_to_the_adapter_alone(settings):
    model, series = weaver(**settings).train(), wavy(4, 3, 48)
    series[0, 0, :20], series[1, 1], series[2, 2, 42:], series[3, 0] = torch.nan, torch.nan, torch.nan, 3.0
    model(*series.split([40, 8], -1)).loss.backward()
    assert not model.backbone.training
    for name, weights in model.named_parameters():
        if name.startswith("backbone."):
            assert weights.grad is None
        else:
            # The backbone follows a shift of its input, so the last bias cancels but for rounding.
            assert weights.grad.isfinite().all() and (weights.grad.any() or name == "fusion.project.bias"), (
                name
            )


def test_weights_that_sum_to_zero_do_not_divide_by_it():
    model = weaver()
    model.surrogate_weights.data[1] = -model.surrogate_weights.data[0]
    assert model.forecast(wavy(1, 3, 40), 8).point.isfinite().all()


def test_the_hidden_size_follows_equation_19():
    assert [DualWeaverConfig(variates=count).hidden_size for count in (7, 64, 65, 862)] == [32, 64, 128, 512]
