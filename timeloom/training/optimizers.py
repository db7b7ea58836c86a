"""AdamW, Muon for the hidden matrices, and an EMA of the weights, in a form that ZeRO can shard."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from timeloom.training.config import TrainingConfig
from timeloom.training.muon import Orthogonaliser
from timeloom.training.ranks import Ranks
from timeloom.training.slices import Slice, whole_shape

MUON_MOMENTUM = 0.95


@dataclass(frozen=True)
class Place:
    """The `length` elements of a parameter from `start` on lie at `offset` in `owned`, which is stepped.

    Without ZeRO, `owned` is the parameter itself. With it, it is this rank's share of a whole group.
    """

    owned: Tensor
    offset: int
    start: int
    length: int

    def within(self, like_owned: Tensor) -> Tensor:
        return like_owned.detach().view(-1)[self.offset : self.offset + self.length]


class Optimizer(torch.optim.AdamW):
    """Frozen parameters are left out. Biases, gains and other vectors do not decay.

    ZeRO sums and gathers once for each parameter group, so there is only one for AdamW and one for Muon.
    """

    def __init__(self, model: nn.Module, config: TrainingConfig, ranks: Ranks) -> None:
        named = {name: weights for name, weights in model.named_parameters() if weights.requires_grad}
        self._config, self._ranks = config, ranks
        self._matrices = {weights for name, weights in named.items() if _is_matrix(name, weights)}
        self._takes_muon: dict[Tensor, bool] = {
            weights: config.optimizer == "muon" and _is_hidden(name, weights, model)
            for name, weights in named.items()
        }
        self._orthogonalisers: dict[Tensor, Orthogonaliser] = {}
        groups: dict[bool, dict[str, Any]] = {}
        for weights, muon in self._takes_muon.items():
            groups.setdefault(muon, {"params": [], "muon": muon})["params"].append(weights)
        settings: dict[str, Any] = {"lr": config.learning_rate, "betas": config.betas, "weight_decay": 0.0}
        super().__init__(list(groups.values()), fused=True, **settings)

    def settle(self, places: Mapping[Tensor, Place], steps_done: int) -> None:
        """Make the state, now that the layout is known, so that a resumed run has somewhere to load it."""
        self._places, self._steps_done = places, steps_done
        self._residents: dict[Tensor, list[Tensor]] = {}
        for weights, place in places.items():
            self._residents.setdefault(place.owned, []).append(weights)
        for owned, residents in self._residents.items():
            self.state[owned] = {kind: torch.zeros_like(owned) for kind in self.kinds_of(residents[0])}
            self.state[owned]["step"] = torch.tensor(float(steps_done), device=owned.device)
        self.restart_ema()

    def kinds_of(self, weights: Tensor) -> list[str]:
        """The state that is kept for a tensor of the model."""
        if weights not in self._takes_muon:
            return []
        kinds = ["momentum"] if self._takes_muon[weights] else ["exp_avg", "exp_avg_sq"]
        return [*kinds, "average"] if self._config.average_decay else kinds

    def slice_of(self, weights: Tensor, kind: str | None = None) -> Slice:
        """This rank's part of a parameter's state, or with no `kind`, of the values that are stepped."""
        place = self._places[weights]
        values = place.within(self.state[place.owned][kind] if kind else place.owned)
        return Slice(values, whole_shape(weights), place.start, is_sharded=place.owned is not weights)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        """ZeRO calls this for one share at a time, in the same order on every rank."""
        groups = self.param_groups
        for group in groups:
            residents = [weights for owned in group["params"] for weights in self._residents[owned]]
            decaying = [self._places[weights] for weights in residents if weights in self._matrices]
            if decaying and self._config.weight_decay:
                values = [place.within(place.owned) for place in decaying]
                torch._foreach_mul_(values, 1 - group["lr"] * self._config.weight_decay)
            if group["muon"] and residents:
                self._step_muon(group["params"], residents, group["lr"])
        self.param_groups = [group for group in groups if not group["muon"]]
        try:
            super().step()
        finally:
            self.param_groups = groups

    def update_ema(self) -> None:
        """Call it once after each step."""
        self._steps_done += 1
        if self._config.average_decay:
            # A short memory at first, so that the random initial weights are soon forgotten.
            self._move_ema(1 - min(self._config.average_decay, self._steps_done / (self._steps_done + 9)))

    def restart_ema(self) -> None:
        if self._config.average_decay:
            self._move_ema(1.0)

    def _move_ema(self, weight: float) -> None:
        averages = [self.state[owned]["average"] for owned in self._residents]
        torch._foreach_lerp_(averages, [owned.detach() for owned in self._residents], weight)

    def _step_muon(self, owned: list[Any], residents: list[Tensor], learning_rate: float) -> None:
        """The gradient's memory is reused for Nesterov's direction, and then for the update."""
        gradients, momenta = [each.grad for each in owned], [self.state[each]["momentum"] for each in owned]
        torch._foreach_lerp_(momenta, gradients, 1 - MUON_MOMENTUM)
        torch._foreach_lerp_(gradients, momenta, MUON_MOMENTUM)
        if owned[0] not in self._orthogonalisers:
            slices, is_mixed = [*map(self.slice_of, residents)], self._config.precision == "bf16"
            self._orthogonalisers[owned[0]] = Orthogonaliser(slices, self._ranks, is_mixed)
        places: list[Any] = [self._places[weights] for weights in residents]
        self._orthogonalisers[owned[0]]([place.within(place.owned.grad) for place in places])
        torch._foreach_add_(owned, gradients, alpha=-learning_rate)


def _is_hidden(name: str, weights: Tensor, model: nn.Module) -> bool:
    prefixes = ("layers.", "head.layers.", *getattr(model, "more_hidden_prefixes", ()))
    # An adapted model wraps its network.
    return name.removeprefix("network.").startswith(prefixes) and _is_matrix(name, weights)


def _is_matrix(name: str, weights: Tensor) -> bool:
    shape = whole_shape(weights)
    return len(shape) >= 2 and min(shape[-2:]) > 1 and "bias" not in name.rpartition(".")[2]
