"""AdamW, and Muon (Jordan et al., 2024) for the hidden matrices, in a form that ZeRO can shard."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from timeloom.training.config import TrainingConfig

MUON_MOMENTUM = 0.95
# Jordan et al.'s quintic, which in five rounds takes all but the least singular values to 0.7-1.2.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_ROUNDS = 5


class MomentumAndAdamW(torch.optim.AdamW):
    """AdamW, except that a group marked `muon` only decays and leaves its next `direction` in the state.

    ZeRO hands an optimizer flat slices of the weights, so a step must work element by element. The rest of
    Muon, `muon_update`, needs whole matrices, and the caller applies it afterwards.
    """

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        groups = self.param_groups
        for group in groups:
            for weights in group["params"] if group["muon"] else ():
                state = self.state[weights]
                state["momentum"].lerp_(weights.grad, 1 - MUON_MOMENTUM)
                torch.lerp(weights.grad, state["momentum"], MUON_MOMENTUM, out=state["direction"])
                weights.mul_(1 - group["lr"] * group["weight_decay"])
        self.param_groups = [group for group in groups if not group["muon"]]
        try:
            super().step()
        finally:
            self.param_groups = groups


def build_optimizer(model: nn.Module, config: TrainingConfig) -> torch.optim.AdamW:
    """Frozen parameters are left out. Biases, gains and other vectors do not decay."""
    groups: dict[tuple[bool, bool], dict[str, Any]] = {}
    for name, weights in model.named_parameters():
        if weights.requires_grad:
            decays, muon = _is_matrix(name, weights), takes_muon(name, weights, config)
            empty = {"params": [], "weight_decay": config.weight_decay if decays else 0.0, "muon": muon}
            groups.setdefault((decays, muon), empty)["params"].append(weights)
    kind = MomentumAndAdamW if config.optimizer == "muon" else torch.optim.AdamW
    return kind(list(groups.values()), lr=config.learning_rate, betas=config.betas, fused=True)


def takes_muon(name: str, weights: Tensor, config: TrainingConfig) -> bool:
    # An adapted model wraps its network.
    is_hidden = name.removeprefix("network.").startswith(("layers.", "head.layers."))
    return config.optimizer == "muon" and is_hidden and _is_matrix(name, weights)


def muon_update(direction: Tensor) -> Tensor:
    """Orthogonalise each matrix of (..., rows, columns), and scale it to the RMS of AdamW's update, 0.2."""
    is_tall = direction.shape[-2] > direction.shape[-1]
    wide = direction.mT if is_tall else direction
    stack = wide.reshape(-1, *wide.shape[-2:])
    stack = stack / torch.linalg.matrix_norm(stack, keepdim=True).clamp_min(1e-20)
    rows, columns = stack.shape[-2:]
    if stack.device.type != "cpu":
        stack = _iterate_on_matrices(stack.bfloat16()).float()
    else:  # Most CPUs are far slower in bfloat16, and float32 is exact enough for the cheaper Gram form.
        stack = _iterate_on_grams(stack) if columns >= 2 * rows else _iterate_on_matrices(stack)
    wide = stack.view(wide.shape).mul_(0.2 * math.sqrt(columns))
    return wide.mT if is_tall else wide


def _is_matrix(name: str, weights: Tensor) -> bool:
    return weights.ndim >= 2 and min(weights.shape[-2:]) > 1 and "bias" not in name.rpartition(".")[2]


def _newton_schulz_factor(gram: Tensor) -> Tensor:
    factor = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
    factor.diagonal(dim1=-2, dim2=-1).add_(_LINEAR)
    return factor


def _iterate_on_matrices(stack: Tensor) -> Tensor:
    for _ in range(_ROUNDS):
        stack = _newton_schulz_factor(stack @ stack.mT) @ stack
    return stack


def _iterate_on_grams(stack: Tensor) -> Tensor:
    """The same product, with every round on the small square side."""
    gram = stack @ stack.mT
    product = factor = _newton_schulz_factor(gram)
    for _ in range(_ROUNDS - 1):
        gram = factor @ gram @ factor
        factor = _newton_schulz_factor(gram)
        product = factor @ product
    return product @ stack
