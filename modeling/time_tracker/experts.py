"""The channel-wise mixture of experts, or MoE (the paper's Algorithm 1), made causal and sparse."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.time_tracker.attention import KVCache, Positions
from modeling.time_tracker.configuration import TimeTrackerConfig


class SharedExperts(nn.Module):
    """The mean of several feed-forward networks, computed as one wide one."""

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.count = config.shared_experts
        self.up = nn.Linear(config.hidden_size, self.count * config.expert_size, bias=False)
        self.down = nn.Linear(self.count * config.expert_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        total = self.down(self.up(hidden).relu_())
        return total / self.count if self.count > 1 else total


class PrivateExperts(nn.Module):
    """Routes each token by its series' scores so far, and runs only the experts that it picks.

    The weights are stacked so that every rank touches every parameter, also when an expert gets no token.
    """

    balance: Tensor

    def __init__(self, config: TimeTrackerConfig, count: int, width: int, inner: int) -> None:
        super().__init__()
        self.count, self.inner, self.per_token = count, inner, config.experts_per_token
        self.balance_rate = config.balance_rate
        self.router = nn.Linear(width, self.count, bias=False)
        self.up = nn.Parameter(torch.empty(self.count, inner, width))
        self.down = nn.Parameter(torch.empty(self.count, width, inner))
        # The router's bias, in steps of balance_rate. Half precision would round such small steps away.
        self.register_buffer("balance", torch.zeros(self.count, dtype=torch.int64))
        # Not a buffer, which DDP would overwrite with the first rank's.
        self.load: Tensor | int = 0

    def forward(self, hidden: Tensor, positions: Positions, cache: KVCache | None) -> Tensor:
        totals = (self.router(hidden).float() * positions.live[..., None]).cumsum(1)
        if cache is not None:
            totals = totals + cache.router_total
            cache.router_total = totals[:, -1:]
        return self.route(hidden, totals / positions.live_count[..., None], positions.live)

    def route(self, hidden: Tensor, scores: Tensor, live: Tensor) -> Tensor:
        """Pass (series, tokens, width) through the experts of the highest `scores`."""
        affinity = scores.softmax(-1)
        chosen = (affinity.detach() + self.balance * self.balance_rate).topk(self.per_token).indices
        gates = affinity.gather(-1, chosen).to(hidden.dtype)
        outputs = self._dispatch(hidden.flatten(0, 1), chosen.flatten(), live)
        weighted = outputs.view(*chosen.shape, -1) * gates[..., None]
        return weighted.sum(2) if self.per_token > 1 else weighted.squeeze(2)

    @torch.compiler.disable  # The compiler takes grouped products only in bfloat16.
    def _dispatch(self, tokens: Tensor, chosen: Tensor, live: Tensor) -> Tensor:
        """Sort the tokens by expert, run each expert on its own, and put them back in order."""
        experts, order = chosen.sort(stable=True)
        if self.training:
            counted = live.flatten().repeat_interleave(self.per_token).long()
            self.load = torch.zeros_like(self.balance).index_add_(0, chosen, counted) + self.load
        numbers = torch.arange(self.count, device=chosen.device)
        ends = torch.searchsorted(experts, numbers, right=True, out_int32=True)
        if not _has_kernel(tokens := _autocast(tokens), self.up):
            ends = ends.cpu()  # One wait for the device serves all six products of both passes.
        inner = grouped_linear(tokens.index_select(0, order // self.per_token), self.up, ends).relu_()
        return grouped_linear(inner, self.down, ends).index_select(0, order.argsort())

    def take_load(self) -> Tensor:
        """The tokens that each expert has had on this rank since the last call."""
        load, self.load = torch.zeros_like(self.balance) + self.load, 0
        return load

    def rebalance(self, load: Tensor) -> Tensor:
        """Nudge the bias toward the experts that got less than their share. Returns each one's share."""
        # A frozen layer stays frozen to the bit.
        if self.router.weight.requires_grad:
            self.balance += (load.sum() - self.count * load).sign()
        return load / load.sum().clamp(min=1)


def grouped_linear(tokens: Tensor, weights: Tensor, ends: Tensor) -> Tensor:
    """Pass each group of `tokens` (all, inputs) through its matrix of `weights` (groups, outputs, inputs).

    Group `n` is the rows from `ends[n - 1]` up to `ends[n]`.
    """
    return _GroupedLinear.apply(_autocast(tokens), weights, ends)


def _autocast(tokens: Tensor) -> Tensor:
    """Autocast itself passes over grouped products."""
    device = tokens.device.type
    return tokens.to(torch.get_autocast_dtype(device)) if torch.is_autocast_enabled(device) else tokens


def _has_kernel(tokens: Tensor, weights: Tensor) -> bool:
    """Whether `grouped_mm` takes these with no wait. On other GPUs, each call reads `ends` on the host."""
    if any(width * tokens.itemsize % 16 for width in weights.shape[1:]) or not weights.is_contiguous():
        return False
    if tokens.is_cuda and torch.version.cuda:  # Hopper, and the Blackwell of data centres.
        return tokens.dtype == torch.bfloat16 and torch.cuda.get_device_capability(tokens.device)[0] in (
            9,
            10,
        )
    return tokens.is_cpu and tokens.dtype != torch.float64


class _GroupedLinear(torch.autograd.Function):
    """Keeps the parameter itself for the backward pass. ZeRO-3 could not free a view or a cast of it."""

    @staticmethod
    def forward(context: Any, tokens: Tensor, weights: Tensor, ends: Tensor) -> Tensor:
        context.save_for_backward(tokens, weights, ends)
        context.has_kernel = _has_kernel(tokens, weights)
        return _times_each(tokens, _as_operand(weights, tokens.dtype).mT, ends, context.has_kernel)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        tokens, weights, ends = context.saved_tensors
        gradient, for_tokens, for_weights = gradient.contiguous(), None, None
        if context.needs_input_grad[0]:
            for_tokens = _times_each(gradient, _as_operand(weights, tokens.dtype), ends, context.has_kernel)
        if context.needs_input_grad[1]:
            for_weights = _outer_sums(gradient, tokens, ends, context.has_kernel)
        return for_tokens, for_weights, None


def _times_each(rows: Tensor, matrices: Tensor, ends: Tensor, has_kernel: bool) -> Tensor:
    """Each group of (all, inputs) times its matrix of (groups, inputs, outputs)."""
    if has_kernel:
        return functional.grouped_mm(rows, matrices, offs=ends)
    return torch.cat([group @ matrix for group, matrix in zip(_split(rows, ends), matrices, strict=True)])


def _outer_sums(left: Tensor, right: Tensor, ends: Tensor, has_kernel: bool) -> Tensor:
    """(groups, m, n), from (all, m) and (all, n). It is zero for an empty group."""
    if has_kernel:  # CUDA's need not write to an empty group's matrix, which is then whatever was there.
        is_empty = ends.diff(prepend=ends.new_zeros(1)) == 0
        return functional.grouped_mm(left.mT, right, offs=ends).masked_fill_(is_empty[:, None, None], 0)
    return torch.stack([a.mT @ b for a, b in zip(_split(left, ends), _split(right, ends), strict=True)])


def _split(rows: Tensor, ends: Tensor) -> tuple[Tensor, ...]:
    return rows.tensor_split(ends[:-1].tolist())


def _as_operand(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """A GPU needs the first row aligned as well, and ZeRO packs weights with no gaps."""
    is_shifted = not weights.is_cpu and weights.storage_offset() * weights.itemsize % 16 != 0
    return weights.to(dtype, copy=is_shifted)
