"""The dry run: what a recipe will need, worked out without allocating the weights."""

from dataclasses import dataclass

import torch
from accelerate import init_empty_weights
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from modeling.base import ForecastModel
from pretrain.corpus.config import WindowShape
from pretrain.corpus.outlook import describe_corpus
from pretrain.recipe import PretrainRecipe
from timeloom.errors import TimeloomError
from timeloom.training.layouts import BUCKET_SIZE, LIVE_PARAMETERS

FLOAT_BYTES = 4
LAYOUT_NAMES = ("no ZeRO", "ZeRO 1", "ZeRO 2", "ZeRO 3")
_ROW = "{:<24}{:>10}{:>13}{:>11}"


@dataclass(frozen=True)
class Plan:
    """Bytes are for one rank. Points, tokens and operations are the mean for one step, over all ranks."""

    processes: int
    steps: int | None
    parameters: int
    state_bytes: tuple[float, ...]  # By ZeRO stage, from 0.
    activation_bytes: float
    points: float
    tokens: float | None
    operations: float
    corpus: tuple[str, ...] = ()  # Paragraphs about the data.

    def memory(self, stage: int) -> float:
        return self.state_bytes[stage] + self.activation_bytes

    def __str__(self) -> str:
        work = {"points": self.points, "tokens": self.tokens, "FLOPs": self.operations}
        lines = [f"parameters  {self.parameters:,}", f"steps       {self.steps or 'until the time limit'}"]
        for name, amount in work.items():
            if amount:
                total = f", {_count(amount * self.steps)} in all" if self.steps else ""
                lines.append(f"{name:<12}{_count(amount)} a step{total}")
        lines += ["", _ROW.format(f"memory a rank, of {self.processes}", "state", "activations", "total")]
        for stage, name in enumerate(LAYOUT_NAMES):
            sizes = (self.state_bytes[stage], self.activation_bytes, self.memory(stage))
            lines.append(_ROW.format(name, *map(_size, sizes)))
        whole = _size(self.parameters * FLOAT_BYTES)
        lines.append(f"Add PyTorch's own memory and the data's buffers. The whole weights take {whole}.")
        return "\n\n".join(["\n".join(lines), *self.corpus])


def check_processes(recipe: PretrainRecipe, processes: int) -> None:
    if processes < 1:
        raise TimeloomError(f"the number of processes must be 1 or more, not {processes}.")
    for shape in recipe.data.windows:
        if shape.batch_size % processes:
            raise TimeloomError(
                f"a batch_size of {shape.batch_size} cannot be shared equally by {processes} processes. "
                "Change either."
            )


def plan_run(recipe: PretrainRecipe, processes: int) -> Plan:
    check_processes(recipe, processes)
    training, shapes = recipe.training, recipe.data.windows
    model = _hollow_model(recipe)
    parameters = sum(weights.numel() for weights in model.parameters())
    activations, operations = [], []
    for shape in shapes:
        window_bytes, window_operations = _cost_of_a_window(model, shape)
        activations.append(window_bytes * -(-shape.batch_size // (processes * training.accumulation)))
        operations.append(window_operations * shape.batch_size)
    # Autocast keeps a bfloat16 copy of each matrix for the backward pass.
    cast_weights = 2 * parameters * (training.precision == "bf16" and not training.activation_checkpointing)
    moments = 3 if training.average_decay else 2
    patch = getattr(model.config, "patch_length", None)
    return Plan(
        processes=processes,
        steps=training.steps,
        parameters=parameters,
        state_bytes=tuple(FLOAT_BYTES * _state_floats(parameters, moments, processes, s) for s in range(4)),
        activation_bytes=max(activations) + cast_weights,
        points=sum(shape.span * shape.variates * shape.batch_size for shape in shapes) / len(shapes),
        tokens=sum(-(-s.context // patch) * s.variates * s.batch_size for s in shapes) / len(shapes)
        if patch
        else None,
        operations=sum(operations) / len(shapes),
        corpus=describe_corpus(recipe.data, processes),
    )


def _state_floats(parameters: int, moments: int, processes: int, stage: int) -> float:
    """Weights, gradients, the optimizer's moments, and the engine's copies and buffers, at their peak."""
    if stage == 0:
        return parameters * (2 + moments)
    shard, bucket = parameters / processes, min(BUCKET_SIZE, parameters)
    # ZeRO keeps its own copy of a rank's share of the weights, and flattens that share's gradient to step.
    optimizer = shard * (moments + 2)
    weights = parameters if stage < 3 else shard + min(LIVE_PARAMETERS, parameters)
    gradients = parameters if stage < 2 else shard
    return weights + gradients + optimizer + bucket


def _hollow_model(recipe: PretrainRecipe) -> ForecastModel:
    """A model that runs, with each parameter a view of a single zero."""
    if recipe.checkpoint:
        model = recipe.initial_model()
    else:
        with init_empty_weights(include_buffers=False):
            model = recipe.initial_model()
    views = {name: torch.zeros(()).expand(weights.shape) for name, weights in model.named_parameters()}
    model.load_state_dict(
        {name: nn.Parameter(view) for name, view in views.items()}, strict=False, assign=True
    )
    if recipe.training.activation_checkpointing and model.supports_gradient_checkpointing:
        model.activation_checkpointing_enable()
    return model.train()


def _cost_of_a_window(model: ForecastModel, shape: WindowShape) -> tuple[float, float]:
    """The bytes that one more window keeps for the backward pass, and its matrix operations both ways."""
    with FlopCounterMode(display=False) as counter:
        for_one = _kept_bytes(model, shape, rows=1)
    # The backward pass multiplies twice for each product of the forward pass.
    return _kept_bytes(model, shape, rows=2) - for_one, 3 * counter.get_total_flops()


def _kept_bytes(model: ForecastModel, shape: WindowShape, rows: int) -> int:
    """Counted in float32, which overstates mixed precision."""
    storages = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    past, future = torch.randn(rows, shape.variates, shape.span).split([shape.context, shape.horizon], -1)
    beside = {"covariates": torch.randn(rows, shape.covariates, shape.span)} if shape.covariates else {}
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda kept: kept):
        model(past_values=past, future_values=future, **beside)
    return sum(storage.nbytes() for storage in storages.values())


def _count(amount: float) -> str:
    return f"{amount:,.0f}" if amount < 1e9 else f"{amount:.3g}"


def _size(size: float) -> str:
    return f"{size / 1e9:,.2f} GB" if size >= 1e8 else f"{size / 1e6:,.1f} MB"
