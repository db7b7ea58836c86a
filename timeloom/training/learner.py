"""A model with its optimizer: takes steps, and hands its state in and out whatever the layout."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from timeloom.allocator import tune_allocator
from timeloom.errors import TimeloomError
from timeloom.training.config import TrainingConfig
from timeloom.training.layouts import Replicated, ZeroSharded, launched_with_deepspeed
from timeloom.training.optimizers import build_optimizer, muon_update
from timeloom.training.ranks import Ranks

Tensors = dict[str, Tensor]


class Learner:
    """Every rank must call the same methods in the same order."""

    def __init__(self, model: Any, config: TrainingConfig, ranks: Ranks, steps_done: int) -> None:
        if not any(weights.requires_grad for weights in model.parameters()):
            raise TimeloomError("every parameter of the model is frozen, so there is nothing to train.")
        self._model, self._config, self._ranks, self._steps_done = model, config, ranks, steps_done
        self._is_sharded = launched_with_deepspeed()
        model.to(ranks.device)
        parameter_count = sum(weights.numel() for weights in model.parameters())
        # Taken before DeepSpeed hooks into the model, to hold gathered or averaged weights.
        self._shell = _without_weights(model) if self._is_sharded or config.average_decay else None
        _set_up_for_training(model, config)

        self._optimizer = build_optimizer(model, config)
        groups = self._optimizer.param_groups
        self._kinds = {weights: self._kinds_of(group) for group in groups for weights in group["params"]}
        self._matrices = [weights for group in groups if group["muon"] for weights in group["params"]]
        layout = ZeroSharded if self._is_sharded else Replicated
        self._layout = layout(model, self._optimizer, config, self._make_state)
        vars(model).pop("_is_accelerate_prepared", None)  # The mark would keep a later run from wrapping it.
        if ranks.device.type == "cpu":
            tune_allocator(parameter_count)

    @property
    def zero_stage(self) -> int:
        return self._layout.zero_stage

    def step(self, batch: Tensors, learning_rate: float) -> tuple[float, float]:
        """Take one optimizer step. Returns this rank's loss and the norm of the whole gradient."""
        for group in self._optimizer.param_groups:
            group["lr"] = learning_rate
        rows = len(next(iter(batch.values())))
        parts = min(self._config.accumulation, rows)
        losses = []
        for part in range(parts):
            start, stop = rows * part // parts, rows * (part + 1) // parts
            cut = {name: values[start:stop].to(self._ranks.device) for name, values in batch.items()}
            share = (stop - start) / rows
            losses.append(share * self._layout.accumulate(cut, share, is_last=part == parts - 1))
        norm = self._layout.finish_update()
        for weights in self._matrices:
            self._layout.add(
                weights, muon_update(self._layout.read_state(weights, "direction")), -learning_rate
            )
        self._steps_done += 1
        if self._config.average_decay:
            # A short memory at first, so that the random initial weights are soon forgotten.
            decay = min(self._config.average_decay, self._steps_done / (self._steps_done + 9))
            for owned, state in self._optimizer.state.items():
                state["average"].lerp_(owned.detach(), 1 - decay)
        return float(sum(losses)), norm

    def plain_model(self) -> Any:
        """The weights to forecast with, in a model that no engine has hooked and one rank can run alone."""
        return self._model if self._shell is None else self._filled_shell(dict(self._weights(averaged=True)))

    def model_to_save(self) -> Any:
        """As `plain_model`, but only for the first rank, and without filling the device's memory."""
        if self._shell is None:
            return self._model
        weights = self._kept_by_main(self._weights(averaged=True))
        return self._filled_shell(weights) if self._ranks.is_main else None

    def final_model(self, best: Tensors | None) -> Any:
        """End training. Without DeepSpeed this is the model that was given, else a copy."""
        weights = best.items() if best else self._weights(averaged=True)
        if self._is_sharded:
            return self._filled_shell({name: t.to(self._ranks.device, copy=True) for name, t in weights})
        self._model.load_state_dict(dict(weights))
        return self._model.eval()

    def state(self) -> Iterator[tuple[str, Tensors]]:
        """The weights, then each kind of optimizer state, by name. Only the first rank gets the tensors."""
        yield "weights", self._kept_by_main(self._weights(averaged=False))
        for kind in sorted({kind for kinds in self._kinds.values() for kind in kinds}):
            holders = self._holders_of(kind).items()
            yield kind, self._kept_by_main((name, self._layout.read_state(p, kind)) for name, p in holders)

    def load_optimizer_state(self, kind: str, tensors: Tensors) -> None:
        for name, weights in self._holders_of(kind).items():
            self._layout.write_state(weights, kind, tensors[name].to(self._ranks.device))

    def _weights(self, averaged: bool) -> Iterator[tuple[str, Tensor]]:
        """The whole state dict, gathered a tensor at a time. It may share memory with the model."""
        for name, tensor in self._model.state_dict(keep_vars=True).items():
            if averaged and "average" in self._kinds.get(tensor, ()):
                yield name, self._layout.read_state(tensor, "average")
            else:
                yield name, self._layout.read(tensor) if isinstance(tensor, nn.Parameter) else tensor

    def _kept_by_main(self, gathered: Iterator[tuple[str, Tensor]]) -> Tensors:
        """The other ranks run through `gathered` as well, since gathering needs them."""
        return {name: tensor.cpu() for name, tensor in gathered if self._ranks.is_main}

    def _holders_of(self, kind: str) -> dict[str, Tensor]:
        named = self._model.named_parameters()
        return {name: weights for name, weights in named if kind in self._kinds.get(weights, ())}

    def _kinds_of(self, group: dict[str, Any]) -> list[str]:
        """The state that must outlive a step."""
        kinds = ["momentum"] if group["muon"] else ["exp_avg", "exp_avg_sq"]
        return [*kinds, "average"] if self._config.average_decay else kinds

    def _make_state(self, owned: Tensor, group: dict[str, Any]) -> Tensors:
        """Made here and not by the first step, so that a resumed run has somewhere to load it."""
        state = {kind: torch.zeros_like(owned) for kind in self._kinds_of(group)}
        if group["muon"]:
            state["direction"] = torch.zeros_like(owned)
        if "average" in state:
            state["average"].copy_(owned.detach())
        return state | {"step": torch.tensor(float(self._steps_done), device=owned.device)}

    def _filled_shell(self, weights: Tensors) -> Any:
        model: Any = copy.deepcopy(self._shell)
        model.load_state_dict(weights, assign=True)
        return model.eval()


def _without_weights(model: nn.Module) -> Any:
    hollow = {id(p): nn.Parameter(p.detach().to("meta"), p.requires_grad) for p in model.parameters()}
    return copy.deepcopy(model, hollow)


def _set_up_for_training(model: Any, config: TrainingConfig) -> None:
    model.train()
    model.zero_grad()
    if config.activation_checkpointing:
        if not getattr(model, "supports_gradient_checkpointing", False):
            raise TimeloomError(
                f"{type(model).__name__} cannot checkpoint its activations. "
                "Set training.activation_checkpointing to false, and raise training.accumulation instead."
            )
        model.activation_checkpointing_enable()
    if config.compile:
        getattr(model, "compile_for_training", model.compile)()
