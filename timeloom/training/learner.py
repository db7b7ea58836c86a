"""A model with its optimizer: it steps, validates, and hands its state in and out whatever the layout."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from timeloom.allocator import tune_allocator
from timeloom.errors import TimeloomError
from timeloom.training.config import TrainingConfig
from timeloom.training.layouts import Replicated, ZeroSharded, launched_with_deepspeed
from timeloom.training.optimizers import Optimizer
from timeloom.training.ranks import Ranks
from timeloom.training.saves import Save
from timeloom.training.slices import Slice, Slices, whole_shape

Tensors = dict[str, Tensor]
# Fixed batches, the same on every rank; or a function of the model that it is handed, which returns the
# loss, or figures by name with "loss" among them.
Validation = Sequence[Mapping[str, Tensor]] | Callable[[Any], float | Mapping[str, float]]


class Learner:
    """Every rank must call the same methods in the same order.

    `model` may be a function that builds one. Under ZeRO-3 no rank then holds it whole.
    """

    def __init__(
        self, model: nn.Module | Callable[[], Any], config: TrainingConfig, ranks: Ranks, save: Save | None
    ) -> None:
        self._config, self._ranks = config, ranks
        self._layout = ZeroSharded(config) if launched_with_deepspeed() else Replicated(config)
        self._model: Any = model if isinstance(model, nn.Module) else self._layout.build(model)
        self._model.to(ranks.device)
        # Taken before DeepSpeed or the compiler hooks into the model, to hold gathered or averaged weights.
        needs_shell = self.zero_stage or config.average_decay or config.compile
        self._shell = _without_weights(self._model) if needs_shell else None
        _set_up_for_training(self._model, config)
        self._optimizer = Optimizer(self._model, config, ranks)
        places = self._layout.prepare(self._model, self._optimizer)
        self._optimizer.settle(places, save.progress.step if save else 0)
        self._best: Slices | None = None
        if save:
            self._resume(save)
        if ranks.device.type == "cpu":
            tune_allocator(sum(whole_shape(weights).numel() for weights in self._model.parameters()))

    @property
    def zero_stage(self) -> int:
        return self._layout.zero_stage

    @property
    def outline(self) -> Any:
        """A model with the config and the shapes of the one in training, and perhaps no weights."""
        return self._model if self._shell is None else self._shell

    def step(self, batch: Tensors, learning_rate: float) -> tuple[Tensor, Tensor | float, dict[str, float]]:
        """Returns this rank's loss, the norm of the whole gradient, and the model's figures."""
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
        self._optimizer.update_ema()
        return sum(losses[1:], losses[0]), norm, self._model.finish_step(self._ranks.sum)

    def validate(self, validation: Validation) -> dict[str, float]:
        """Score the weights that would be published. A function needs a whole model, and batches do not."""
        layout, parts = self._layout, self._config.accumulation
        if isinstance(layout, ZeroSharded) and layout.zero_stage == 3 and not callable(validation):
            with _in_evaluation(self._model), layout.scoring(self._averages()) as loss_of:
                return {"loss": _mean_loss(loss_of, validation, self._ranks, parts)}
        model = self._model if self._shell is None else self.filled(dict(self.gather(self.averaged())))
        with _in_evaluation(model), torch.no_grad():
            if not callable(validation):
                loss = _mean_loss(lambda **batch: model(**batch).loss, validation, self._ranks, parts)
                return {"loss": loss}
            result = validation(model)
        figures = result if isinstance(result, Mapping) else {"loss": result}
        return self._ranks.gather({name: float(value) for name, value in figures.items()})[0]

    def keep_as_best(self) -> None:
        self._best = {name: each.copy_to_host() for name, each in self.averaged().items()}

    def averaged(self) -> Slices:
        """The state dict, with the moving average where there is one."""
        averages, tensors = self._averages(), self._model.state_dict(keep_vars=True)
        return {name: averages.get(each) or self._layout.slice_of(each) for name, each in tensors.items()}

    def published(self) -> Slices:
        return self._best or self.averaged()

    def state(self) -> dict[str, Slices]:
        """All that a save holds, by kind and name."""
        kinds = {kind for weights in self._model.parameters() for kind in self._optimizer.kinds_of(weights)}
        state = {"weights": self._weights()} | {kind: self._state_of(kind) for kind in sorted(kinds)}
        return state | {"best": self._best} if self._best else state

    def gather(self, slices: Slices) -> Iterator[tuple[str, Tensor]]:
        """Whole tensors, one at a time. They may share memory with the model."""
        return ((name, each.gather(self._ranks)) for name, each in slices.items())

    def final_model(self) -> Any:
        """End training. Without DeepSpeed this is the model that was trained, else a copy."""
        weights = self.gather(self.published())
        if self.zero_stage:
            return self.filled({name: tensor.to(self._ranks.device, copy=True) for name, tensor in weights})
        self._model.load_state_dict(dict(weights))
        return self._model.eval()

    def filled(self, weights: Mapping[str, Tensor]) -> Any:
        """A model that no engine has hooked and that one rank can run alone, holding `weights` themselves."""
        model: Any = copy.deepcopy(self._shell)
        model.load_state_dict(weights, assign=True)
        return model.eval()

    def _resume(self, save: Save) -> None:
        save.fill({"weights": self._weights()})
        self._layout.take_up_weights()
        self._optimizer.restart_ema()  # For a save that has none.
        if "best" in save.kinds and self._config.restores_best:
            self.keep_as_best()
        save.fill(
            {kind: each for kind, each in self.state().items() if kind in set(save.kinds) - {"weights"}}
        )

    def _weights(self) -> Slices:
        tensors = self._model.state_dict(keep_vars=True)
        return {name: self._layout.slice_of(tensor) for name, tensor in tensors.items()}

    def _state_of(self, kind: str) -> Slices:
        named, optimizer = self._model.named_parameters(), self._optimizer
        return {
            name: optimizer.slice_of(each, kind) for name, each in named if kind in optimizer.kinds_of(each)
        }

    def _averages(self) -> dict[Tensor, Slice]:
        return {self._model.get_parameter(name): each for name, each in self._state_of("average").items()}


def _without_weights(model: nn.Module) -> Any:
    hollow = {
        id(p): nn.Parameter(p.new_empty(whole_shape(p), device="meta"), p.requires_grad)
        for p in model.parameters()
    }
    return copy.deepcopy(model, hollow)


def _set_up_for_training(model: Any, config: TrainingConfig) -> None:
    if not any(weights.requires_grad for weights in model.parameters()):
        raise TimeloomError("every parameter of the model is frozen, so there is nothing to train.")
    for tensor in chain(model.parameters(), model.buffers()):
        if not tensor.is_contiguous():  # A slice is a flat view.
            tensor.data = tensor.data.contiguous()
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


@contextmanager
def _in_evaluation(model: nn.Module) -> Iterator[None]:
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)


@torch.no_grad()
def _mean_loss(
    loss_of: Callable[..., Tensor], batches: Sequence[Mapping[str, Tensor]], ranks: Ranks, parts: int
) -> float:
    """The mean over windows. Each rank takes a share of a batch in `parts`, to fit where training does."""
    total, count = 0.0, 0.0
    for batch in batches:
        rows = len(next(iter(batch.values())))
        pieces = min(parts, -(-rows // ranks.count)) * ranks.count
        for piece in range(ranks.rank, pieces, ranks.count):
            start, stop = rows * piece // pieces, rows * (piece + 1) // pieces
            # Under ZeRO-3 every pass needs every rank, so one with no rows runs a row that does not count.
            cut = {name: each[start : max(stop, start + 1)].to(ranks.device) for name, each in batch.items()}
            loss = float(loss_of(**cut))
            if stop > start:
                total, count = total + loss * (stop - start), count + stop - start
    total, count = ranks.sum_numbers(total, count)
    if not count:
        raise TimeloomError("the validation data holds no windows.")
    return total / count
