"""The grouped products against one product a token, and what a step costs in sums over ranks."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from modeling.time_tracker.experts import grouped_linear
from tests.support.training import SMALL_MODEL, waves
from timeloom.training.architectures import build_model


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    counts=st.lists(st.integers(0, 5), min_size=1, max_size=5).filter(any),
    shape=st.sampled_from([(8, 4), (16, 8), (5, 8), (8, 3)]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_each_token_passes_through_its_groups_matrix_both_ways(counts, shape, dtype):
    torch.manual_seed(0)
    counts = torch.tensor(counts)
    tokens = torch.randn(counts.sum(), shape[1], dtype=dtype, requires_grad=True)
    weights = torch.randn(len(counts), *shape, dtype=dtype, requires_grad=True)
    result = grouped_linear(tokens, weights, counts.cumsum(0).int())
    expected = torch.einsum("ti,toi->to", tokens, weights.repeat_interleave(counts, 0))
    torch.testing.assert_close(result, expected)
    gradients = (torch.autograd.grad(each.square().sum(), (tokens, weights)) for each in (result, expected))
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_an_expert_with_no_token_gets_no_gradient_from_a_kernel_that_skips_it(monkeypatch):
    def skipping(left, right, offs, product=torch.nn.functional.grouped_mm):
        result = product(left, right, offs=offs)
        if result.ndim == 3:
            result[[0, 2]] = torch.nan
        return result

    monkeypatch.setattr(torch.nn.functional, "grouped_mm", skipping)
    weights = torch.randn(4, 4, 8, requires_grad=True)
    grouped_linear(torch.ones(5, 8), weights, torch.tensor([0, 3, 3, 5], dtype=torch.int32)).sum().backward()
    assert weights.grad.equal(torch.tensor([0.0, 3, 0, 2])[:, None, None].expand(4, 4, 8))


@pytest.mark.parametrize("width", [8, 12])
def test_autocast_reaches_the_products_and_not_the_gradient(width):
    tokens, weights = torch.randn(7, width), torch.randn(2, 16, width, requires_grad=True)
    ends = torch.tensor([3, 7], dtype=torch.int32)
    with torch.autocast("cpu", torch.bfloat16):
        result = grouped_linear(tokens, weights, ends)
    result.square().sum().backward()
    assert (result.dtype, weights.grad.dtype) == (torch.bfloat16, torch.float32)
    torch.testing.assert_close(result.float(), grouped_linear(tokens, weights, ends), rtol=0.05, atol=0.1)


def test_one_sum_over_the_ranks_carries_every_layers_counts():
    model, sums = build_model(SMALL_MODEL | {"experts_per_token": 2}).train(), []
    model(**waves(0))
    figures = model.finish_step(lambda counts: sums.append(counts) or counts)
    (counts,) = sums
    assert counts.sum(1).tolist() == [6 * 3 * 2] * 2  # Windows, tokens and choices.
    assert list(figures.values()) == pytest.approx((counts / 36).flatten().tolist())


@pytest.mark.parametrize("outputs", [16, 5], ids=["grouped", "one by one"])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_backward_pass_keeps_no_view_or_cast_of_the_weights(is_mixed, outputs):
    """ZeRO-3 frees a parameter between the passes by emptying it, which neither would follow."""
    tokens, weights = torch.randn(7, 8, requires_grad=True), torch.randn(2, outputs, 8, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16, enabled=is_mixed):
        result = grouped_linear(tokens, weights, torch.tensor([3, 7], dtype=torch.int32))
    assert [kept is weights for kept in result.grad_fn.saved_tensors if kept.ndim == 3] == [True]
