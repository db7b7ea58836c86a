"""Each batched module against the paper's equations, written as plain loops."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from modeling.layers.quantiles import pinball_loss
from modeling.time_tracker import attention as attention_module
from modeling.time_tracker.attention import ROTARY_BASE, Positions
from modeling.time_tracker.graph import Graph
from modeling.time_tracker.patches import cut_into_patches
from modeling.time_tracker.seasons import CYCLES, remember_seasons
from modeling.time_tracker.targets import choose_scored_patches, gather_targets
from tests.support.time_tracker import small_model, wavy


def positions_for(model, series, tokens):
    return Positions.of(torch.ones(series, tokens, dtype=torch.bool), 0, model.config, torch.float32)


def rotation(distance, width):
    matrix, half = torch.zeros(width, width), width // 2
    for pair in range(half):
        angle = distance * ROTARY_BASE ** (-pair / half)
        matrix[pair, pair] = matrix[pair + half, pair + half] = math.cos(angle)
        matrix[pair, pair + half], matrix[pair + half, pair] = -math.sin(angle), math.sin(angle)
    return matrix


def attention_by_the_paper(attention, hidden, adjacency):
    """Equations 3 to 6, over the flattened tokens and the Kronecker mask."""
    variates, tokens, _ = hidden.shape
    allowed = torch.kron(adjacency, torch.ones(tokens, tokens).tril())
    flat = hidden.flatten(0, 1)
    heads = []
    projections = (
        each(flat).chunk(attention.heads, -1) for each in (attention.query, attention.key, attention.value)
    )
    for head, (queries, keys, values) in enumerate(zip(*projections, strict=True)):
        width = queries.shape[1]
        scores = torch.full_like(allowed, -torch.inf)
        for row, column in allowed.nonzero().tolist():
            (i, m), (j, n) = divmod(row, tokens), divmod(column, tokens)
            scores[row, column] = queries[row] @ rotation(n - m, width) @ keys[column]
            if attention.mixed:
                scores[row, column] += (
                    attention.same_variate_bias if i == j else attention.other_variate_bias
                )[head]
        heads.append((scores / math.sqrt(width)).softmax(-1) @ values)
    return attention.output(torch.cat(heads, -1)).view(variates, tokens, -1)


@torch.no_grad()
@pytest.mark.parametrize("scores_at_once", [1, 2**24])
def test_attention_equals_the_masked_equation(scores_at_once, monkeypatch):
    monkeypatch.setattr(attention_module, "SCORES_AT_ONCE", scores_at_once)
    model = small_model(mixed_layers=1)
    hidden = torch.randn(2, 3, 4, 16)
    neighbors = torch.tensor([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).expand(2, -1, -1)
    edges = torch.tensor([[[1.0, 1, 0], [1, 0, 0], [1, 1, 1]], [[1, 0, 1], [1, 1, 0], [1, 0, 0]]])
    adjacency = torch.zeros(2, 3, 3).scatter(2, neighbors, edges)
    for layer, graphs in zip(model.layers, (torch.eye(3).expand(2, -1, -1), adjacency), strict=True):
        result = layer.attention(
            hidden.flatten(0, 1), positions_for(model, 6, 4), Graph(neighbors, edges), None
        )
        expected = [
            attention_by_the_paper(layer.attention, *each) for each in zip(hidden, graphs, strict=True)
        ]
        assert_close(result, torch.cat(expected), atol=1e-5, rtol=1e-4)


def algorithm_one(layer, attended, config):
    """Lines 2 to 23 for tokens (variates, tokens, width), with every expert run. Also returns the counts."""
    private, size = layer.private, config.expert_size
    affinity = private.router(attended).mean(1).softmax(-1)
    counts = torch.zeros(private.count)
    total = torch.zeros_like(attended)
    for variate, tokens in enumerate(attended):
        best = (
            (affinity[variate] + private.balance * config.balance_rate).topk(config.experts_per_token).indices
        )
        for expert in range(private.count):
            counts[expert] += expert in best
            gate = affinity[variate, expert] if expert in best else 0
            total[variate] += gate * (tokens @ private.up[expert].T).relu() @ private.down[expert].T
        for up, down in zip(
            layer.shared.up.weight.split(size), layer.shared.down.weight.split(size, 1), strict=True
        ):
            total[variate] += (tokens @ up.T).relu() @ down.T / config.shared_experts
    return layer.experts_norm(total + attended), counts


@torch.no_grad()
@pytest.mark.parametrize("per_token", [1, 2])
def test_sparse_experts_equal_algorithm_one_on_every_prefix(per_token):
    model = small_model(pre_norm=False, shared_experts=2, private_experts=4, experts_per_token=per_token)
    layer, positions = model.layers[0].train(), positions_for(model, 5, 6)
    layer.private.balance += torch.tensor([90, -2000, 0, 40])
    before = layer.private.balance.clone()
    hidden = torch.randn(5, 6, 16)
    result = layer(hidden, positions, None, None)

    attended = layer.attention_norm(layer.attention(hidden, positions, None, None) + hidden)
    counts = 0
    for token in range(6):
        expected, token_counts = algorithm_one(layer, attended[:, : token + 1], model.config)
        counts += token_counts
        assert_close(result[:, token], expected[:, -1], atol=1e-5, rtol=1e-4)
    assert counts[1] == 0

    other_rank = torch.tensor([0, 0, 0, 100])
    shares = layer.private.rebalance(layer.private.take_load() + other_rank)
    counts += other_rank
    assert_close(shares, counts / counts.sum())
    assert (layer.private.balance - before).tolist() == (counts.mean() - counts).sign().tolist()


def test_edge_probabilities_follow_the_distance_between_spectra():
    model = small_model(mixed_layers=1)
    series = wavy(1, 4, 96)[0]
    normalized = (series.numpy() - series.numpy().mean(1, keepdims=True)) / series.numpy().std(
        1, keepdims=True
    )
    amplitudes = np.abs(np.fft.rfft(normalized)) * model.graph.log_weights.exp().detach().numpy()
    distances = np.array([[np.abs(one - other).sum() for other in amplitudes] for one in amplitudes])
    expected = 0.9 * (1 - distances / distances.max())
    np.fill_diagonal(expected, 1)
    result = model.graph.edge_probabilities(cut_into_patches(series, 8, "running"), 4)
    np.testing.assert_allclose(result[0].detach(), expected, atol=1e-5)


def test_edges_are_drawn_with_their_probability_in_training_and_fixed_after():
    model = small_model(mixed_layers=1)
    patches = cut_into_patches(wavy(1, 4, 96).expand(2000, -1, -1).flatten(0, 1), 8, "running")
    probabilities = model.graph.edge_probabilities(patches, 4)[0].sort(descending=True).values
    assert torch.equal(model.graph(patches, 4).edges[0], (probabilities > 0.5).float())
    assert_close(model.graph.train()(patches, 4).edges.mean(0), probabilities, atol=0.04, rtol=0)


def test_each_token_is_normalized_by_its_own_past():
    series = wavy(1, 1, 37)[0]
    series[0, 9:14] = torch.nan
    patches = cut_into_patches(series, 8, "running")
    for token, end in enumerate(range(5, 38, 8)):
        past = series[0, :end].numpy()
        assert (patches.origin + patches.unit * patches.mean)[0, token] == pytest.approx(np.nanmean(past))
        assert (patches.unit * patches.scale)[0, token] == pytest.approx(np.nanstd(past))


def test_seasonal_templates_average_the_last_cycles_about_a_moving_level():
    period, series = 5, wavy(1, 1, 120)[0]
    patches = cut_into_patches(series, 8, "running")
    values = patches.values.flatten().numpy()
    seasons = remember_seasons(patches, [period, 500])
    one_template_each = torch.eye(3).view(3, 1, 1, 1, 3).expand(-1, -1, -1, 2, -1)
    shapes = [seasons.blend(shares, torch.tensor([[0, 1]]), 6).flatten() for shares in one_template_each]

    def deviation(time):
        return values[time] - values[time - period + 1 : time + 1].mean()

    for shape, cycles in zip(shapes, CYCLES, strict=True):
        expected = [
            np.mean([deviation(120 + step % period - period * back) for back in range(1, cycles + 1)])
            for step in range(12)
        ]
        np.testing.assert_allclose(shape, expected, atol=1e-4)


def test_targets_are_the_patches_that_follow_each_token():
    series = wavy(1, 1, 8 * 30)[0]
    patches = cut_into_patches(series[:, : 8 * 20], 8, "running")
    ahead = choose_scored_patches(20, 10, 3, series.device)
    assert ahead.shape == (20, 3)
    assert set(ahead.flatten().tolist()) == set(range(10))
    targets = gather_targets(patches, series[:, 8 * 20 :], ahead)[0]
    for token, distances in enumerate(ahead.tolist()):
        past = series[0, : 8 * (token + 1)]
        for target, distance in zip(targets[token], distances, strict=True):
            expected = (series[0].view(-1, 8)[token + 1 + distance] - past.mean()) / past.std(correction=0)
            assert_close(target, expected.float(), atol=1e-4, rtol=1e-4)


def test_pinball_loss_is_least_at_the_quantiles():
    levels, sample = [0.1, 0.5, 0.8], torch.arange(1000.0)[:, None]
    quantiles = torch.tensor([99.5, 499.5, 799.5], requires_grad=True)
    loss = pinball_loss(sample - quantiles, levels).mean()
    expected = np.mean(
        [
            2 * max(q * (y - x), (q - 1) * (y - x))
            for y in range(1000)
            for q, x in zip(levels, quantiles.tolist(), strict=True)
        ]
    )
    assert loss.item() == pytest.approx(expected, rel=1e-5)
    assert torch.autograd.grad(loss, quantiles)[0].abs().max() < 1e-6
