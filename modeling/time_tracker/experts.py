"""The channel-wise mixture of experts (the paper's Algorithm 1), made causal and sparse."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.time_tracker.attention import Positions
from modeling.time_tracker.cache import LayerCache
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

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.count, self.per_token = config.private_experts, config.experts_per_token
        self.balance_rate = config.balance_rate
        self.router = nn.Linear(config.hidden_size, self.count, bias=False)
        self.up = nn.Parameter(torch.empty(self.count, config.expert_size, config.hidden_size))
        self.down = nn.Parameter(torch.empty(self.count, config.hidden_size, config.expert_size))
        # The router's bias, in steps of balance_rate. Half precision would round such small steps away.
        self.register_buffer("balance", torch.zeros(self.count, dtype=torch.int64))
        # Not a buffer, which DDP would overwrite with the first rank's.
        self.load: Tensor | int = 0

    def forward(self, hidden: Tensor, positions: Positions, cache: LayerCache | None) -> Tensor:
        totals = (self.router(hidden).float() * positions.live[..., None]).cumsum(1)
        if cache is not None:
            totals = totals + cache.router_total
            cache.router_total = totals[:, -1:]
        affinity = (totals / positions.live_count[..., None]).softmax(-1)
        chosen = (affinity.detach() + self.balance * self.balance_rate).topk(self.per_token).indices
        gates = affinity.gather(-1, chosen).to(hidden.dtype)
        outputs = self._dispatch(hidden.flatten(0, 1), chosen.flatten(), positions.live)
        weighted = outputs.view(*chosen.shape, -1) * gates[..., None]
        return weighted.sum(2) if self.per_token > 1 else weighted.squeeze(2)

    @torch.compiler.disable  # Its shapes change with every batch.
    def _dispatch(self, tokens: Tensor, chosen: Tensor, live: Tensor) -> Tensor:
        if self.training:
            counted = live.flatten().repeat_interleave(self.per_token)
            self.load = self.load + torch.bincount(chosen[counted], minlength=self.count)
        order = chosen.argsort(stable=True)
        groups = tokens.index_select(0, order // self.per_token).split(
            torch.bincount(chosen, minlength=self.count).tolist()
        )
        outputs = [
            functional.linear(functional.linear(group, up).relu_(), down)
            for group, up, down in zip(groups, self.up.unbind(), self.down.unbind(), strict=True)
        ]
        return torch.cat(outputs).index_select(0, order.argsort())

    def rebalance(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> Tensor:
        """Nudge the bias toward the experts that got less than their share. Returns each one's share."""
        load = sum_over_ranks(self.load + torch.zeros_like(self.balance))
        self.load = 0
        # A frozen layer stays frozen to the bit.
        if self.router.weight.requires_grad:
            self.balance += (load.sum() - self.count * load).sign()
        return load / load.sum().clamp(min=1)
