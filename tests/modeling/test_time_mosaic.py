import math

import pytest
import torch

from modeling import TimeMosaicConfig
from modeling.time_mosaic.model import budget_loss, read_clock
from tests.support.direct import attend, sinusoid, small_model, walks, z_scores
from timeloom.training.architectures import build_model


def embed_patches(model, series):
    config, module, tokens = model.config, model.embedding, []
    for region_number, region in enumerate(series.split(config.patch_sizes[-1])):
        choice = int(module.classifier(region).argmax()) if module.classifier else 0
        size = config.patch_sizes[choice]
        for number, patch in enumerate(region.split(size)):
            token = module.embeddings[choice](patch)
            if config.position_encoding in ("learned", "hybrid"):
                token = token + module.positions.weight[region_number * config.region_tokens + number]
            tokens += [token] * (size // config.patch_sizes[0])
    if config.position_encoding in ("sinusoidal", "hybrid"):
        tokens = [token + sinusoid(at, 8) for at, token in enumerate(tokens)]
    return tokens


def channel_tokens(model, window, variate):
    """The tokens that lead a variate's patches, and those that it only attends to."""
    module, strategy = model.channels, model.config.channel_strategy
    if strategy in ("CI", "CI+"):
        return [module.window(window[variate])] if strategy == "CI+" else [], []
    if strategy == "CD-G":
        return [], [module.norm(module.window(window.mean(0)))]
    phases = read_clock(window.mean(0)[None], model.config.seasonal_periods)[0]
    calendar = [clock(phase) for clock, phase in zip(module.clocks, phases, strict=True)]
    if strategy == "CD-A":
        return [], [module.norm(token) for token in calendar]
    timed = [module.window(series) + sum(calendar) for series in window]
    return [timed[variate]], [module.norm(token) for token in timed]


def forecast_by_the_paper(model, window, variate):
    config, inputs, segments = model.config, torch.stack([z_scores(series) for series in window]), []
    if model.revin:
        inputs = inputs * model.revin.log_gain.exp() + model.revin.shift
    own, shared = channel_tokens(model, inputs, variate)
    for segment in range(3):
        prompts = list(model.prompts.weight[segment].split(8)) if config.prompt_tokens else []
        tokens = torch.stack(own + embed_patches(model, inputs[variate]))
        for layer in model.layers:
            attention, normed = layer.attention, layer.attention_norm(tokens)
            keys, values = attention.key_value(torch.stack([*prompts, *shared, *normed])).chunk(2, -1)
            tokens = tokens + attention.output(attend(attention.query(normed), keys, values, heads=2))
            tokens = tokens + layer.feed_forward(tokens)
        segments.append(tokens.flatten() @ model.head.weight[segment] + model.head.bias[segment, 0])
    scores = torch.cat(segments)[:10]
    if model.revin:
        scores = (scores - model.revin.shift[variate]) / model.revin.log_gain[variate].exp()
    return scores * window[variate].std(correction=0) + window[variate].mean()


@pytest.mark.parametrize(
    "changes",
    [
        {"channel_strategy": "CI", "position_encoding": "none"},
        {"channel_strategy": "CI+", "num_hidden_layers": 2},
        {"channel_strategy": "CD-G", "position_encoding": "learned"},
        {"channel_strategy": "CD-P", "position_encoding": "hybrid", "num_hidden_layers": 2},
        {"channel_strategy": "CD-A", "prompt_tokens": 0},
        {"normalization": "revin", "revin_variates": 3, "patch_sizes": [8]},
    ],
    ids=str,
)
@torch.no_grad()
def test_the_batched_model_equals_a_loop_from_the_paper(changes):
    model, past = small_model("time-mosaic", **changes), walks(2, 3, 24)
    for weights in model.parameters():  # Else RevIN does nothing, and the heads hide small faults.
        weights += 0.2 * torch.randn_like(weights)
    point = model.forecast(past, 10).point
    for window, variate in ((0, 1), (1, 0), (1, 2)):
        expected = forecast_by_the_paper(model, past[window], variate)
        torch.testing.assert_close(point[window, variate], expected, atol=2e-4, rtol=2e-4)


@torch.no_grad()
def test_a_regions_patches_are_repeated_in_place():
    model, past = small_model("time-mosaic", position_encoding="none"), walks(1, 1, 24)
    model.embedding.classifier[-1].bias.copy_(torch.tensor([0, 100, 0]))
    a, also_a, b, also_b = model.embedding(past[0])[0][0, :4]
    assert a.equal(also_a) and b.equal(also_b) and not a.equal(b)
    assert model.patch_sizes(past).tolist() == [[[4, 4, 4]]]


def test_the_budget_loss_is_the_squared_gap_to_each_share():
    choices = torch.eye(3)[torch.tensor([[0, 0], [0, 2]])]
    assert budget_loss(choices, None) == pytest.approx((3 / 4 - 1 / 3) ** 2 + 1 / 9 + (1 / 4 - 1 / 3) ** 2)
    assert budget_loss(choices, [0.75, 0, 0.25]) == 0


def test_the_budget_steers_the_classifier():
    model = small_model("time-mosaic", budget_shares=[0, 0, 1], budget_weight=10.0).train()
    optimizer, series = torch.optim.Adam(model.embedding.classifier.parameters(), 0.05), walks(16, 1, 34)
    assert (model.eval().patch_sizes(series) != 8).any()
    for _ in range(15):
        optimizer.zero_grad()
        model.train()(*series.split([24, 10], -1)).loss.backward()
        optimizer.step()
    assert (model.eval().patch_sizes(series) == 8).all()


def test_the_forecast_loss_alone_reaches_the_classifier():
    model = small_model("time-mosaic", budget_weight=0).train()
    model(*walks(4, 2, 34).split([24, 10], -1)).loss.backward()
    assert all(weights.grad.abs().max() > 0 for weights in model.embedding.classifier.parameters())


@pytest.mark.parametrize("hour", [0, 5, 17])
def test_the_clock_reads_the_hour_from_a_daily_cycle(hour):
    cycle = torch.cos(2 * math.pi * torch.arange(hour - 95, hour + 1) / 24)
    cosine, sine = read_clock(cycle[None], [24])[0, 0]
    assert round(math.atan2(sine, cosine) / (2 * math.pi) * 24) % 24 == hour


def test_the_foundation_model_has_the_papers_size():
    with torch.device("meta"):
        model = build_model("time-mosaic-foundation")
    assert model.num_parameters() == pytest.approx(27_259_924, rel=0.02)


@pytest.mark.parametrize(
    "settings",
    [{"patch_sizes": [8, 12]}, {"patch_sizes": []}, {"budget_shares": [1, 1, 1]}, {"channel_strategy": "CD"}],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        TimeMosaicConfig(**settings)
