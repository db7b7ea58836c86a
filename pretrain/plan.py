"""The dry run: what a recipe will need, worked out without allocating the weights."""

import math
from collections import defaultdict
from dataclasses import dataclass

import torch
from accelerate import init_empty_weights
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from modeling.base import ForecastModel
from pretrain.corpus.config import FREQUENCY_SHARES, CorpusConfig, SourceConfig, WindowShape
from pretrain.corpus.sets.sampler import SetSampler
from pretrain.corpus.shares import choose_part_bytes
from pretrain.corpus.sources import find_shards, location_of
from pretrain.corpus.storage import is_on_hub
from pretrain.recipe import PretrainRecipe
from timeloom.training.layouts import BUCKET_SIZE, LIVE_PARAMETERS

FLOAT_BYTES = 4
LAYOUT_NAMES = ("no ZeRO", "ZeRO 1", "ZeRO 2", "ZeRO 3")
_ROW = "{:<24}{:>10}{:>13}{:>11}"
Shares = dict[tuple[str, str], list[float]]
# The requests for files that the Hub allows in five minutes, without an account.
HUB_ALLOWANCE, HUB_WINDOW_SECONDS = 3000, 300
# Each process fetches validation data, and for BLAST the shapes.
REQUESTS_BESIDE_PARTS = 3


@dataclass(frozen=True)
class RunEstimate:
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


def plan_run(recipe: PretrainRecipe, processes: int) -> RunEstimate:
    recipe.data.check_processes(processes)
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
    return RunEstimate(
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
    has_covariates = shape.covariates and model.reads_covariates
    beside = {"covariates": torch.randn(rows, shape.covariates, shape.span)} if has_covariates else {}
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda kept: kept):
        model(past_values=past, future_values=future, **beside)
    return sum(storage.nbytes() for storage in storages.values())


def _count(amount: float) -> str:
    return f"{amount:,.0f}" if amount < 1e9 else f"{amount:.3g}"


def _size(size: float) -> str:
    return f"{size / 1e9:,.2f} GB" if size >= 1e8 else f"{size / 1e6:,.1f} MB"


def describe_corpus(config: CorpusConfig, processes: int) -> tuple[str, ...]:
    """Paragraphs, if there is anything to say. Only sources of kind "sets" are read."""
    paragraphs = []
    at_start, a_step = hub_requests(config, processes)
    if at_start:
        steps = max(HUB_ALLOWANCE - at_start, 0) / a_step / HUB_WINDOW_SECONDS
        paragraphs.append(
            f"Hub requests  about {at_start:,} to start, then {1000 * a_step:,.0f} in 1,000 steps\n"
            f"The Hub allows {HUB_ALLOWANCE:,} in five minutes, enough for {steps:,.0f} steps a second.\n"
            "Few large files take fewer, and many small ones more."
        )
    if any(source.kind == "sets" for source in config.sources):
        paragraphs.append(describe_shares(config))
    return tuple(paragraphs)


def hub_requests(config: CorpusConfig, processes: int) -> tuple[int, float]:
    """Requests by all processes at the start and for a step, if each part is in a file not yet opened."""
    part_bytes = choose_part_bytes(config, is_remote=True)
    readers = config.lanes + processes - math.gcd(config.lanes, processes)  # Pairs that have rows in common.
    at_start, a_step = 0, 0.0
    for source in config.sources:
        if source.kind in ("utsd", "blast", "dataset") and is_on_hub(location_of(source)):
            at_start += readers * 2 * math.ceil(config.pool_points * 4 / part_bytes)
            at_start += processes * REQUESTS_BESIDE_PARTS
            points = sum(
                _share(config, source, s) * s.batch_size * s.drawn * s.span for s in config.shapes_of(source)
            )
            points *= (1 + 1.5 * source.mixup) / len(config.windows)  # A blend has two or three members.
            a_step += points * 4 / part_bytes * readers / config.lanes
    return at_start, a_step


def _share(config: CorpusConfig, source: SourceConfig, shape: WindowShape) -> float:
    return source.weight / sum(each.weight for each in config.sources if each.serves(shape))


def window_shares(config: CorpusConfig) -> Shares:
    """The share of each shape's windows by (set, class of frequency). Other sources are ("", their name)."""
    shares: Shares = defaultdict(lambda: [0.0] * len(config.windows))
    for source in config.sources:
        sets = (
            SetSampler(config, source, find_shards(source, config.retries, False), False)
            if source.kind == "sets"
            else None
        )
        for index, shape in enumerate(config.windows):
            if source.serves(shape):
                weight = _share(config, source, shape)
                for label, share in (sets.shares(shape) if sets else {("", source.name): 1.0}).items():
                    shares[label][index] += weight * share
    return shares


def describe_shares(config: CorpusConfig) -> str:
    """Two tables of percentages, with a column for each shape: by frequency, and by set."""
    by_frequency: dict[str, list[list[float]]] = {name: [] for name in FREQUENCY_SHARES}
    by_set: dict[str, list[list[float]]] = {}
    for (name, frequency), shares in window_shares(config).items():
        by_frequency.setdefault(frequency, []).append(shares)
        if name:
            by_set.setdefault(name, []).append(shares)
    by_set = dict(sorted(by_set.items(), key=lambda entry: -sum(map(sum, entry[1]))))
    return f"{_table('frequency', by_frequency, config)}\n\n{_table('set', by_set, config)}"


def _table(subject: str, rows: dict[str, list[list[float]]], config: CorpusConfig) -> str:
    title = f"% of windows, by {subject} and context"
    width = max(len(title), *map(len, rows))
    lines = [f"{title:<{width}}" + "".join(f"{shape.context:>8}" for shape in config.windows)]
    for name, parts in rows.items():
        if parts:
            cells = "".join(f"{100 * sum(shares):>8.2f}" for shares in zip(*parts, strict=True))
            lines.append(f"{name:<{width}}{cells}")
    return "\n".join(lines)
