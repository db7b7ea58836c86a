"""The network that reads covariates and other variates."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.regression.linear_model import WLS
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModel

from benchmarks.head_experts import ExpertHeadTracker
from modeling import TimeTrackerConfig, TimeTrackerModel
from modeling.time_tracker.inputs import Exogenous, Inputs
from modeling.time_tracker.leads import follow_leads
from modeling.time_tracker.patches import cut_into_patches
from modeling.time_tracker.prewhitening import Whitened
from modeling.time_tracker.trends import FITTED_POINTS, SPANS, fit_trends

LEVELS = [0.01, 0.1, 0.5, 0.9, 0.99]
DAILY = torch.tensor([[1 / 24, 1, 7, 365.25]])


def network(kind=TimeTrackerModel, **settings):
    torch.manual_seed(0)
    small = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "expert_size": 16}
    head = {"head": "steps", "head_edition": 2, "head_size": 32, "step_size": 16, "output_patches": 2}
    groups = {"group_layers": 2, "private_experts": 0, "attended_length": 256, "quantile_levels": LEVELS}
    return kind(TimeTrackerConfig(**small | head | groups | settings)).eval()


def walks(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).cumsum(-1)


def group_of(past, covariates, horizon):
    calendar = DAILY.expand(past.shape[1], -1)
    return Inputs.in_group(past[0], calendar, Exogenous(past.shape[1], covariates), horizon, network().config)


def in_units(inputs, values):
    return inputs.patches.restore(values[:, -1]).double()


@pytest.mark.parametrize("dated", [True, False])
def test_no_scored_token_sees_a_later_value_of_a_target_or_of_a_covariate_known_up_to_now(dated):
    model, outputs = network(), []
    model.head.register_forward_hook(lambda _, __, output: outputs.append(output.quantiles))
    series, covariates = walks(2, 3, 280), walks(2, 2, 280, seed=1)
    covariates[:, 1, 256:] = torch.nan
    changed, changed_covariates = series.clone(), covariates.clone()
    changed[..., 160:] = 9 * walks(2, 3, 120, seed=2)
    changed_covariates[:, 1, 160:256] = 9 * walks(2, 96, seed=3)
    periods = DAILY.expand(2, -1) * dated
    for values, beside in ((series, covariates), (changed, changed_covariates)):
        model(values[..., :256], values[..., 256:], periods, beside)
    torch.testing.assert_close(outputs[0][:, :5], outputs[1][:, :5], rtol=1e-3, atol=1e-3)
    assert (outputs[0][:, 5] - outputs[1][:, 5]).abs().max() > 0.1


@pytest.mark.parametrize(("kind", "experts"), [(TimeTrackerModel, 0), (ExpertHeadTracker, 3)])
def test_every_weight_gets_a_finite_gradient_from_a_group_with_gaps(kind, experts):
    model = network(kind, private_experts=experts).train()
    series, covariates = walks(3, 2, 150), walks(3, 3, 150, seed=1)
    series[0, 0, :70], series[1, 1], series[2, 0] = torch.nan, torch.nan, 0
    covariates[0, 0], covariates[1, 1, :90], covariates[2, 2] = torch.nan, torch.nan, 1
    model(series[..., :128], series[..., 128:], covariates=covariates).loss.backward()
    for name, weights in model.named_parameters():
        assert weights.grad.isfinite().all() and weights.grad.any(), name


def test_whitening_is_the_value_less_its_phases_mean_and_the_latest_level():
    values, period = walks(60).float().numpy(), 5
    rest = {t: values[t] - values[t - period :: -period][:4].mean() for t in range(period, 60)}
    whitened = Whitened.of(torch.tensor(values)[None, :, None], torch.ones(1, 60, 1), torch.tensor([[5]]), 2)
    expected = [rest[t] - np.mean([rest[t - back] for back in (1, 2, 3, 4)]) for t in range(9, 60)]
    np.testing.assert_allclose(whitened.errors()[0][0, 9:, 0], expected, atol=1e-5)
    level = np.mean([rest[t] for t in range(46, 50)])
    ahead = [values[45 + (step - 1) % 5 :: -5][:4].mean() + level for step in range(1, 12)]
    forecast, _ = whitened.forecast(torch.tensor([49]), torch.arange(1, 12)[None])
    np.testing.assert_allclose(forecast.flatten(), ahead, atol=1e-5)


@pytest.mark.parametrize("length", [32, 160, 512])
def test_cross_correlations_are_those_of_a_plain_loop(length):
    group = group_of(walks(1, 2, length), None, 1).group
    own, theirs = group.whitened.errors()[0][0].T.double().numpy()
    found = torch.cat([group.correlated.same_step[0, -1], group.correlated.lagged[0, -1, 0]])
    expected = [own[lag:] @ theirs[: length - lag] for lag in range(len(found))]
    assert len(found) == 1 + min(224, length // 64 * 32 + 32)
    np.testing.assert_allclose(found, expected / np.sqrt((own @ own) * (theirs @ theirs)), atol=1e-5)


def test_trends_are_weighted_least_squares_in_values_and_in_logarithms():
    time = np.arange(200)
    values = 50 * np.exp(0.01 * time + 0.05 * np.random.default_rng(0).normal(size=200))
    patches = cut_into_patches(torch.tensor(values)[None], 32, "recent")
    forecasts = patches.restore(fit_trends(patches, torch.tensor([[1, 20]])).forecasts[:, 0].mT)[0]
    design = np.stack([np.ones(FITTED_POINTS), np.arange(1 - FITTED_POINTS, 1)], 1)
    for index, span in enumerate(SPANS):
        for offset, there, back in ((0, np.array, np.array), (len(SPANS), np.log, np.exp)):
            fit = WLS(there(values[-FITTED_POINTS:]), design, np.exp(design[:, 1] / span)).fit()
            np.testing.assert_allclose(
                forecasts[:, offset + index], back(fit.predict([[1, 1], [1, 20]])), 2e-3
            )


@pytest.mark.parametrize("start", [[], [0.0] * 30, [0, 0, 1, 0, -1, 2, 0], [1e-9] * 5])
@pytest.mark.parametrize(("sign", "outages"), [(1, []), (-1, []), (1, [-4])])
def test_an_exponential_passes_over_the_zeros_of_a_launch_and_of_an_outage(start, sign, outages):
    values = sign * torch.cat([torch.tensor(start), 30 * 1.1 ** torch.arange(20)])
    values[outages] = 0
    patches = cut_into_patches(values[None], 32, "recent")
    forecasts = patches.restore(fit_trends(patches, torch.tensor([[10]])).forecasts[:, 0].mT)[0, 0]
    assert forecasts[len(SPANS) :].tolist() == pytest.approx([sign * 30 * 1.1**29] * len(SPANS), rel=0.01)


def test_a_series_that_often_rests_at_zero_has_no_exponential():
    patches = cut_into_patches((torch.arange(90.0) % 24 - 8).relu()[None], 32, "recent")
    straight, curved = fit_trends(patches, torch.tensor([[10]])).forecasts.chunk(2, 2)
    torch.testing.assert_close(curved, straight, rtol=0.02, atol=0.02)


def test_targets_count_as_far_out_as_a_trend_is_followed():
    model, past = network(relative_loss=False), walks(1, 1, 32)
    near, far, further, furthest = (
        model(past, past.mean() + past.std(correction=0) * torch.full((1, 1, 8), deviations)).loss.item()
        for deviations in (40.0, 90.0, 200.0, 900.0)
    )
    assert near < far < further == furthest


def test_a_trend_runs_on_through_missing_rows():
    values = 100 * 0.97 ** torch.arange(90.0, dtype=torch.float64)
    patches = cut_into_patches(values[None, :80].where(torch.arange(80) < 70, torch.nan), 32, "recent")
    curves = patches.restore(fit_trends(patches, torch.tensor([[10]])).forecasts[:, 0].mT)[0, 0, len(SPANS) :]
    np.testing.assert_allclose(curves, values[-1].expand(3), rtol=0.01)


@pytest.mark.parametrize("others", [1, 30])
def test_a_leader_is_found_and_followed_among_any_number_of_others(others):
    series = walks(1, others + 2, 600)
    series[0, 0, 40:] = 5 - 3 * series[0, -1, :-40]
    inputs = group_of(series[..., 60:560], None, 40)
    forecasts = in_units(inputs, follow_leads(inputs.group, torch.arange(1, 41)[None]).forecasts.mT)[0]
    truth = series[0, 0, 560:]
    assert (forecasts[:, 0] - truth).square().mean() < 0.01 * (series[0, 0, 559] - truth).square().mean()


@pytest.mark.parametrize("count", [2, 40])
def test_the_regression_recovers_a_planned_effect_beside_columns_of_noise(count):
    rng = np.random.default_rng(0)
    covariates = torch.tensor(rng.normal(size=(1, count, 528)))
    covariates[0, -1] = torch.tensor(rng.random(528) < 0.15)
    truth = 100 + 10 * torch.arange(528).remainder(7) + 40 * covariates[0, -1]
    inputs = group_of((truth[:500] + torch.tensor(rng.normal(size=500)))[None, None], covariates, 28)
    evidence = network().head.regression(inputs.group, inputs.group.known, torch.arange(1, 29)[None])
    assert (in_units(inputs, evidence.forecasts.mT)[0, :, -1] - truth[500:]).abs().max() < 3


@settings(max_examples=5)
@given(st.permutations(range(3)), st.permutations(range(4)), st.sampled_from([1e-6, 1.0, 1e7]))
def test_the_order_of_columns_and_their_units_change_no_forecast(targets, columns, unit):
    model, past, covariates = network(), walks(1, 3, 200), walks(1, 4, 212, seed=1)
    covariates[:, 0, 200:] = torch.nan
    expected = model.forecast(past, 12, covariates=covariates).quantiles[:, targets]
    moved = model.forecast(past[:, targets] * unit, 12, covariates=(covariates[:, columns] + 3) / unit)
    torch.testing.assert_close(moved.quantiles / unit, expected, rtol=1e-2, atol=1e-2)


def test_covariates_that_hold_nothing_change_nothing_and_a_plan_does():
    model, past, covariates = network(), walks(2, 1, 100), walks(2, 2, 110, seed=1)
    alone = model.forecast(past, 10).quantiles
    torch.testing.assert_close(model.forecast(past, 10, covariates=covariates * torch.nan).quantiles, alone)
    planned = model.forecast(past, 10, covariates=covariates).point
    covariates[0, :, 105:] += 20
    moved = (model.forecast(past, 10, covariates=covariates).point - planned).abs() > 1e-6
    assert moved[0, 0, 5:].all() and not moved[0, 0, :5].any() and not moved[1].any()


def test_work_is_linear_in_the_variates_and_a_lone_series_pays_nothing():
    def operations(model, variates):
        with FlopCounterMode(display=False) as counter, torch.no_grad():
            model.forecast(walks(1, variates, 128), 8)
        return counter.get_total_flops()

    assert operations(network(), 1) == operations(network(group_layers=0), 1)
    assert operations(network(), 80) < 4.3 * operations(network(), 20)  # Spectra are compared in pairs.


@pytest.mark.parametrize("values", [[7.0], [0.0] * 40, [-3.0] * 40])
def test_a_past_that_never_changed_gives_that_value_and_an_interval_with_a_width(values):
    forecast = network().forecast(torch.tensor([[values]]), 5)
    torch.testing.assert_close(forecast.point, torch.full((1, 1, 5), values[0]))
    torch.testing.assert_close(forecast.mean, forecast.point)
    assert (forecast.quantiles[..., -1] > forecast.quantiles[..., 0]).all()


@pytest.mark.parametrize("length", [1, 40])
def test_the_interval_of_a_past_that_never_changed_is_the_same_in_any_unit(length):
    model = network()
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.2)
    sizes = torch.tensor([0.003, 3, 3e6], dtype=torch.float64)[:, None, None]
    shares = model.forecast(sizes.expand(-1, 1, length), 4).quantiles / sizes[..., None]
    torch.testing.assert_close(shares, shares[:1].expand_as(shares), rtol=1e-5, atol=1e-5)


def test_no_token_of_a_constant_start_sees_how_far_the_series_will_move():
    model, outputs = network(), []
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.2)
    model.head.register_forward_hook(lambda _, __, output: outputs.append(output.quantiles[:, :2]))
    for size in (0.01, 100):
        series = 5 + size * walks(1, 2, 140) * (torch.arange(140) >= 64)
        model(series[..., :128], series[..., 128:])
    torch.testing.assert_close(*outputs, rtol=1e-4, atol=1e-4)


def test_intervals_go_on_growing_past_the_heads_reach():
    model = network()
    steps = torch.arange(1.0, 129)[None, :, None]
    walk = steps.sqrt() * torch.tensor([-2.0, -1, 0, 1, 2, 0])
    kept = model.keep_width(walk[:, :64], walk[:, :64])
    assert kept[0, -1, 3] == pytest.approx(128**0.5, rel=0.15)
    flat = torch.ones_like(steps) * walk[:, :1]
    torch.testing.assert_close(model.keep_width(flat[:, :64], flat[:, :64]), flat[:, :64])


def test_the_mean_learns_what_the_median_of_rare_sales_does_not():
    model = network(group_layers=0, attended_length=64).train()
    optimizer = torch.optim.AdamW(model.parameters(), 5e-3)
    for _ in range(60):
        sales = (torch.rand(24, 1, 72) < 0.2) * 5.0
        model(sales[..., :64], sales[..., 64:]).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        optimizer.zero_grad()
    forecast = model.eval().forecast(sales[..., :64], 8)
    assert forecast.mean.mean().item() == pytest.approx(1, abs=0.25)
    assert forecast.point.abs().mean() < 0.3


def test_a_saved_model_forecasts_alike_past_its_reach_and_refuses_a_short_plan(tmp_path):
    model, past, covariates = network(flip_average=True), walks(1, 2, 90), walks(1, 2, 240, seed=1)
    model.save_pretrained(tmp_path)
    expected = model.forecast(past, 150, covariates=covariates)
    loaded = AutoModel.from_pretrained(tmp_path).forecast(past, 150, covariates=covariates)
    torch.testing.assert_close(loaded.to_tuple(), expected.to_tuple())
    assert expected.quantiles.shape == (1, 2, 150, 5) and (expected.quantiles.diff() >= 0).all()
    with pytest.raises(ValueError, match=r"\(1, covariates, 90 \+ 151\)"):
        model.forecast(past, 151, covariates=covariates)
