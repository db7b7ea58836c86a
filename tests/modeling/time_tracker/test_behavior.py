"""What must hold of a forecast whatever the weights are."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional
from torch.testing import assert_close

from modeling import TimeTrackerConfig, TimeTrackerModel
from tests.support.time_tracker import small_model, wavy
from timeloom.training.architectures import build_model

PAPER = {
    "output_patches": 1,
    "seasonal_periods": [],
    "quantile_levels": [],
    "pre_norm": False,
    "relative_loss": False,
}
STEPS = {"head": "steps", "normalization": "recent", "step_size": 8, "scored_steps": 6}
VARIANTS = {
    "default": {},
    "mixed": {"mixed_layers": 1, "max_neighbors": 2},
    "recent": {"normalization": "recent", "flip_average": True},
    "paper": PAPER,
    "steps": STEPS,
    "steps mixed": STEPS | {"mixed_layers": 1, "max_neighbors": 2},
    "steps paper": STEPS | PAPER,
}
MODELS = {head: small_model(**VARIANTS[head]).requires_grad_(False) for head in ("default", "steps")}
each_head = pytest.mark.parametrize("frozen", MODELS.values(), ids=MODELS)


@pytest.fixture(params=VARIANTS)
def model(request):
    return small_model(**VARIANTS[request.param])


def scored_outputs(model, *batch):
    seen = []
    with model.head.register_forward_hook(lambda _module, _inputs, output: seen.append(output.quantiles)):
        model(*batch)
    return seen[0]


@pytest.mark.parametrize("variant", ["default", "recent", "paper", "steps"])
@pytest.mark.parametrize("patch", [1, 4, 11])
def test_changing_a_patch_changes_no_earlier_output(variant, patch):
    model = small_model(**VARIANTS[variant])
    past, future = wavy(2, 2, 112).split([96, 16], -1)
    changed = past.clone()
    changed[..., 8 * patch : 8 * patch + 8] *= 1000
    before, after = scored_outputs(model, past, future), scored_outputs(model, changed, future)
    assert_close(before[:, :patch], after[:, :patch], atol=1e-5, rtol=1e-5)
    assert not torch.allclose(before[:, patch], after[:, patch], atol=1e-2)


@pytest.mark.parametrize(
    "calendar", [[0, 0, 0, 0], [1, 24, 168, 8766], [0.04, 1, 7, 365.25], [0, 0, 1, 52.18]]
)
def test_no_later_value_reaches_a_token_through_the_periods_or_templates(calendar):
    settings = {"context_length": 800, "attended_length": 320, "output_patches": 50}
    model = small_model(**STEPS | settings)
    past, future = wavy(3, 1, 1200).split([800, 400], -1)
    past[1, :, :470] = torch.nan
    periods = torch.tensor([calendar] * 3)
    before = scored_outputs(model, past, future, periods)
    for token in (1, 14, 39):
        changed = past.clone()
        changed[..., 480 + 8 * token :] = wavy(3, 1, 320 - 8 * token, seed=token)
        assert_close(scored_outputs(model, changed, future, periods)[:, :token], before[:, :token])


def test_a_mixed_model_is_scored_only_on_what_its_graph_has_not_seen():
    model = small_model(mixed_layers=1)
    past, future = wavy(2, 3, 112).split([96, 16], -1)
    outputs = scored_outputs(model, past, future)
    assert outputs.shape[1] == 1
    assert torch.equal(outputs, scored_outputs(model, past, 1000 * future))


def test_cached_decoding_equals_uncached(model):
    past = wavy(2, 3, 61)
    past[0, 0, :30] = torch.nan
    cached, uncached = (model.forecast(past, 70, use_cache=each) for each in (True, False))
    assert_close(dict(cached), dict(uncached), atol=1e-3, rtol=1e-4)


def test_permuting_variates_permutes_the_forecast(model):
    past, order = wavy(2, 5, 96), [3, 0, 4, 2, 1]
    assert_close(
        model.forecast(past[:, order], 20).point, model.forecast(past, 20).point[:, order], atol=1e-4, rtol=0
    )


def test_only_a_mixed_model_listens_to_other_variates(model):
    past = wavy(1, 3, 96)
    past[:, 1] = past[:, 0].roll(5, -1)
    alone, together = model.forecast(past[:, :1], 8).point, model.forecast(past, 8).point[:, :1]
    assert torch.allclose(alone, together, atol=1e-4) != model.mixes_variates


@pytest.mark.parametrize("length", [3, 11, 50])
def test_a_forecast_ignores_batch_mates_and_their_padding(model, length):
    short = wavy(1, 3, length)
    batch = torch.cat(
        [functional.pad(short, (96 - length, 0), value=torch.nan), 1e6 * wavy(2, 3, 96, seed=1)]
    )
    batch[2] = torch.nan
    assert_close(model.forecast(batch, 20).point[:1], model.forecast(short, 20).point, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9), (1e200, 0)])
def test_a_forecast_follows_the_units(model, factor, shift):
    past = wavy(2, 3, 90)
    moved = model.forecast(past * factor + shift, 20).point
    assert_close((moved - shift) / factor, model.forecast(past, 20).point, atol=1e-3, rtol=0)


@each_head
@given(
    st.lists(st.floats(-1e12, 1e12) | st.sampled_from([torch.nan, torch.inf]), max_size=120),
    st.integers(1, 60),
)
def test_any_history_gives_finite_ordered_quantiles(frozen, values, horizon):
    forecast = frozen.forecast(torch.tensor([[[*values, 1.0]]], dtype=torch.float64), horizon)
    assert forecast.quantiles.shape == (1, 1, horizon, 9)
    assert forecast.quantiles.isfinite().all()
    assert (forecast.quantiles.diff() >= 0).all()
    assert torch.equal(forecast.point, forecast.quantiles[..., 4])


def test_the_interval_scale_widens_about_the_same_median():
    past = wavy(2, 1, 50)
    usual, wide = (small_model(interval_scale=scale).forecast(past, 30) for scale in (1, 1.5))
    assert torch.equal(wide.point, usual.point)
    assert_close(wide.quantiles.diff(), 1.5 * usual.quantiles.diff())


@each_head
def test_a_constant_stays_constant_and_an_empty_series_empty(frozen):
    past = torch.tensor([[7.25], [torch.nan]]).expand(1, 2, 30)
    quantiles = frozen.forecast(past, 40).quantiles[0]
    assert (quantiles[0] == 7.25).all()
    assert quantiles[1].isnan().all()


def test_every_parameter_gets_a_finite_gradient_through_gaps_and_flat_starts(model):
    series = wavy(8, 3, 112)
    series[4:, 1] = series[4:, 0].roll(3, -1)  # Like spectra, so that the graph has edges.
    series[0, 0, :40], series[1, 1, :50], series[2, 2], series[3, :, 100:] = (
        torch.nan,
        2.0,
        torch.nan,
        torch.nan,
    )
    model.train()(*series.split([96, 16], -1)).loss.backward()
    for name, weights in model.named_parameters():
        assert weights.grad.isfinite().all(), name
        assert weights.grad.abs().sum() > 0, name


@each_head
def test_gradients_reach_the_past_through_every_decoding_step(frozen):
    past = wavy(1, 1, 40).requires_grad_()
    (gradient,) = torch.autograd.grad(frozen.forecast(past, 40).point[..., -1].sum(), past)
    # Adding a constant to the past adds it to the forecast, so the derivatives sum to one.
    assert gradient.sum().item() == pytest.approx(1, abs=1e-3)


@each_head
def test_the_loss_of_a_batch_is_the_mean_of_its_halves(frozen):
    series = wavy(4, 1, 112)
    series[0, :, :70] = torch.nan
    halves = [frozen(*half.split([96, 16], -1)).loss for half in series.chunk(2)]
    assert_close(frozen(*series.split([96, 16], -1)).loss, sum(halves) / 2)


def test_a_wild_stretch_long_ago_does_not_swamp_the_loss():
    model = small_model(**STEPS, context_length=2048, attended_length=64)
    series = torch.randn(2, 1, 2064, generator=torch.Generator().manual_seed(0))
    usual = model(series[..., :-16], series[..., -16:]).loss
    series[0, :, :100] *= 1e6
    assert 0 < model(series[..., :-16], series[..., -16:]).loss < usual


@pytest.mark.parametrize("cast", ["autocast", "weights"])
def test_bfloat16_stays_near_float32(cast):
    model, past = small_model(mixed_layers=1, private_experts=1), wavy(2, 2, 96)
    expected = model.forecast(past, 16).point
    with torch.autocast("cpu", torch.bfloat16, enabled=cast == "autocast"):
        result = (model.bfloat16() if cast == "weights" else model).forecast(past, 16).point
    assert_close(result, expected, atol=0.15, rtol=0)


@pytest.mark.parametrize(
    "setting",
    [
        {"hidden_size": 30},
        {"quantile_levels": [0.1, 0.9]},
        {"mixed_layers": 9},
        {"patch_length": 0},
        {"normalization": "z"},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        TimeTrackerConfig(**setting)


def test_the_recipes_span_tiny_to_a_billion_parameters():
    with torch.device("meta"):
        models = [
            build_model(f"time-tracker-{size}", 0) for size in ("tiny", "mini", "small", "base", "large")
        ]
    sizes = [model.num_parameters() for model in models]
    assert all(isinstance(model, TimeTrackerModel) for model in models)
    assert sizes == sorted(sizes)
    assert sizes[0] < 5e5
    assert 0.9e9 < sizes[-1] < 1.2e9
