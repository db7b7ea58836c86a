"""Where the weights and the optimizer's state live: whole on every rank, or sharded by DeepSpeed ZeRO.

Both layouts hand their state in and out as slices of named parameters, so any layout resumes any save.
"""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from accelerate import Accelerator, DistributedDataParallelKwargs
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from timeloom.errors import TimeloomError
from timeloom.training.config import TrainingConfig
from timeloom.training.optimizers import Optimizer, Place
from timeloom.training.slices import Slice, whole_shape

# In elements. DeepSpeed's own defaults are larger than most of our models, and would undo ZeRO's savings.
BUCKET_SIZE = 10_000_000
LIVE_PARAMETERS = 20_000_000


def launched_with_deepspeed() -> bool:
    return os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true"


class Objective(nn.Module):
    """A model's loss. In training it is taken in the recipe's precision, the same way in every layout."""

    def __init__(self, model: Any, precision: str) -> None:
        super().__init__()
        self.model, self._is_mixed = model, precision == "bf16"
        self.config = getattr(model, "config", None)  # accelerate sizes buckets marked "auto" from it.

    def forward(self, **batch: Tensor) -> Tensor:
        device, is_mixed = next(iter(batch.values())).device, self._is_mixed and self.model.training
        if not is_mixed:
            return self.model(**batch).loss
        # The cache would keep a copy of each matrix that ZeRO-3 has freed.
        with torch.autocast(device.type, torch.bfloat16, cache_enabled=False):
            return self.model(**batch).loss


class Replicated:
    """One process, or DDP."""

    zero_stage = 0

    def __init__(self, config: TrainingConfig) -> None:
        self._config = config

    def build(self, builder: Callable[[], Any]) -> Any:
        return builder()

    def prepare(self, model: nn.Module, optimizer: Optimizer) -> dict[Tensor, Place]:
        """Take the model over. Returns where the optimizer finds each parameter."""
        self._optimizer, self._objective = optimizer, Objective(model, self._config.precision)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            self._objective = _under_ddp(self._objective)
        self._trainable = [weights for group in optimizer.param_groups for weights in group["params"]]
        return {weights: Place(weights, 0, 0, weights.numel()) for weights in self._trainable}

    def accumulate(self, batch: dict[str, Tensor], share: float, is_last: bool) -> Tensor:
        """Add the gradient of `share` times the batch's loss, and return that loss."""
        self._objective.require_backward_grad_sync = is_last  # type: ignore[assignment]
        loss = self._objective(**batch)
        (loss * share).backward()
        return loss.detach()

    def finish_update(self) -> Tensor | float:
        """Clip, step, and return the norm that the gradient had."""
        for weights in self._trainable:
            if weights.grad is None:  # As under ZeRO, an unused parameter still decays and counts the step.
                weights.grad = torch.zeros_like(weights)
        gradients = [weights.grad for weights in self._trainable]
        norm = torch.linalg.vector_norm(torch.stack(torch._foreach_norm(gradients)))
        if self._config.clip_norm:
            torch._foreach_mul_(gradients, (self._config.clip_norm / norm.double()).clamp(max=1).to(norm))
        self._optimizer.step()
        self._optimizer.zero_grad()
        return norm

    def slice_of(self, tensor: Tensor) -> Slice:
        """What this rank holds of a parameter or a buffer, as the forward pass reads it."""
        return Slice.of(tensor)

    def take_up_weights(self) -> None:
        """Call it after writing to the slices of the model's tensors."""


class ZeroSharded:
    """DeepSpeed, with the stage and the offloading that the launcher chose. Every method is collective."""

    def __init__(self, config: TrainingConfig) -> None:
        self._config, self._deepspeed = config, _import_deepspeed()
        self._accelerator = _deepspeed_accelerator(config)
        self._settings = self._accelerator.deepspeed_plugin.deepspeed_config["zero_optimization"]
        self.zero_stage: int = self._settings["stage"]

    def build(self, builder: Callable[[], Any]) -> Any:
        if self.zero_stage < 3:
            return builder()
        # Sizes may still say "auto", and have no part in how a parameter is sharded.
        zero = {key: value for key, value in self._settings.items() if value != "auto"}
        settings = {"train_micro_batch_size_per_gpu": 1, "zero_optimization": zero}

        def shard(weights: nn.Parameter) -> None:
            holder = nn.ParameterList([weights])
            self._deepspeed.zero.Init(holder, config_dict_or_path=settings, dtype=torch.float32)

        mode = _GatherWhatIsUsed(shard, self._accelerator.device)
        with mode:
            model = builder()
        mode.release(keep=0, budget=0)
        return model

    def prepare(self, model: nn.Module, optimizer: Optimizer) -> dict[Tensor, Place]:
        _size_buckets(self._settings, sum(whole_shape(weights).numel() for weights in model.parameters()))
        self._engine, _ = self._accelerator.prepare(Objective(model, self._config.precision), optimizer)
        self._optimizer, zero = optimizer, self._engine.optimizer
        if self.zero_stage == 3:
            return dict(self._places_of_stage_three(zero))
        zero.check_grad_overflow = False  # It takes a sum over the ranks, and the norm tells the same.
        groups = zip(zero.bit16_groups, zero.single_partition_of_fp32_groups, strict=True)
        return {weights: _place_in_partition(weights, owned) for group, owned in groups for weights in group}

    def accumulate(self, batch: dict[str, Tensor], share: float, is_last: bool) -> Tensor:
        self._engine.set_gradient_accumulation_boundary(is_last)
        loss = self._engine(**batch)
        self._engine.backward(loss * share, scale_wrt_gas=False)
        return loss.detach()

    def finish_update(self) -> Tensor | float:
        self._engine.step()
        return float("nan") if self._engine.optimizer.overflow else self._engine.get_global_grad_norm()

    def slice_of(self, tensor: Any) -> Slice:
        if not hasattr(tensor, "ds_tensor"):
            return Slice.of(tensor)
        # ZeRO-3 pads each parameter to a multiple of the number of ranks.
        start = min(self._accelerator.process_index * tensor.partition_numel(), tensor.ds_numel)
        return Slice(tensor.ds_tensor[: tensor.ds_numel - start], tensor.ds_shape, start, is_sharded=True)

    def take_up_weights(self) -> None:
        self._drop_gathered()
        self._engine.optimizer.refresh_fp32_params()

    @contextmanager
    def scoring(self, replacements: Mapping[Tensor, Slice]) -> Iterator[nn.Module]:
        """The loss under ZeRO-3, with `replacements` in place of those parameters inside the block."""
        self._swap(replacements)
        try:
            yield self._engine
        finally:
            self._swap(replacements)

    def _swap(self, slices: Mapping[Tensor, Slice]) -> None:
        self._drop_gathered()
        for weights, other in slices.items():
            own = self.slice_of(weights).values
            kept = own.clone()
            own.copy_(other.values)
            other.values.copy_(kept)

    def _drop_gathered(self) -> None:
        """ZeRO-3 keeps small parameters whole between passes, and would not see a change to their slices."""
        if self.zero_stage == 3:
            self._engine.optimizer.parameter_offload.partition_all_parameters()

    def _places_of_stage_three(self, zero: Any) -> Iterator[tuple[Tensor, Place]]:
        for group, owned in zip(zero.fp16_groups, zero.fp32_partitioned_groups_flat, strict=True):
            offset = 0
            for weights in group:
                held = self.slice_of(weights)
                yield weights, Place(owned, offset, held.start, len(held.values))
                offset += weights.partition_numel()


def _place_in_partition(weights: Any, owned: Tensor) -> Place:
    """ZeRO 1 and 2 lay a group's parameters end to end, and give each rank an equal run of that."""
    if (fragment := weights._hp_mapping) is None:
        return Place(owned, 0, 0, 0)
    in_owned, in_weights = fragment.hp_fragment_address, fragment.lp_fragment_address
    return Place(owned, in_owned.start, in_weights.start, in_weights.numel)


def _under_ddp(objective: Objective) -> Any:
    # Keeping buffers alike is left to the model's `finish_step`, as it must be under ZeRO.
    ddp = DistributedDataParallelKwargs(
        find_unused_parameters=True, broadcast_buffers=False, gradient_as_bucket_view=True
    )
    warnings.filterwarnings("ignore", "`broadcast_buffers` is deprecated")  # accelerate has no other.
    return Accelerator(mixed_precision="no", kwargs_handlers=[ddp]).prepare_model(objective)


def _import_deepspeed() -> Any:
    try:
        import deepspeed
    except Exception as error:  # It probes compilers and drivers as it loads, and fails in many ways.
        raise TimeloomError(
            f"importing DeepSpeed failed ({type(error).__name__}: {error}). Mend it, or launch without it."
        ) from error

    deepspeed.utils.logger.setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", r"`torch\.distributed\.\w+` is deprecated")  # DeepSpeed's own calls.
    # Only DeepSpeed's inference calls this operator, and building it takes a minute and a C++ compiler.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    return deepspeed


def _deepspeed_accelerator(config: TrainingConfig) -> Accelerator:
    from transformers.integrations import unset_hf_deepspeed_config

    accelerator = Accelerator(mixed_precision="no")
    unset_hf_deepspeed_config()  # Else transformers would shard every model that is built from now on.
    settings = accelerator.deepspeed_plugin.deepspeed_config
    zero = settings["zero_optimization"]
    offloads = [zero.get(part, {}).get("device") for part in ("offload_optimizer", "offload_param")]
    if zero["stage"] not in (1, 2, 3) or "nvme" in offloads:
        raise TimeloomError("timeloom runs ZeRO stages 1, 2 and 3, offloaded to the CPU or not at all.")
    if "optimizer" in settings or "scheduler" in settings:
        raise TimeloomError(
            "the recipe sets the optimizer and the scheduler. Remove both from DeepSpeed's config."
        )
    accelerator.gradient_accumulation_steps = config.accumulation
    settings.update(
        train_batch_size="auto",
        train_micro_batch_size_per_gpu=1,  # Only DeepSpeed's own reports use it, and our batches vary.
        gradient_accumulation_steps=config.accumulation,
        gradient_clipping=config.clip_norm or 0.0,
        # Each of DeepSpeed's own modes would sum gradients in half precision. `Objective` casts instead.
        torch_autocast={"enabled": False},
        bf16={"enabled": False},
        fp16={"enabled": False},
        zero_force_ds_cpu_optimizer=False,  # PyTorch's fused AdamW runs on the CPU, with nothing to build.
    )
    return accelerator


def _size_buckets(zero: dict[str, Any], parameter_count: int) -> None:
    bucket = min(BUCKET_SIZE, 2 * parameter_count)
    zero.setdefault("reduce_bucket_size", bucket)
    if zero["stage"] == 3:
        zero.setdefault("stage3_prefetch_bucket_size", bucket)
        zero.setdefault("stage3_max_live_parameters", LIVE_PARAMETERS)
        zero.setdefault("stage3_max_reuse_distance", LIVE_PARAMETERS)


class _GatherWhatIsUsed(TorchFunctionMode):
    """Builds a model for ZeRO-3 with the weights that one process would draw, and never holds it whole.

    Only the parameters used last are whole, `LIVE_PARAMETERS` elements of them. DeepSpeed's own `zero.Init`
    shards a module as soon as it is made, so that code which sets the weights afterwards, as transformers'
    does, writes to nothing.
    """

    def __init__(self, shard: Callable[[nn.Parameter], None], device: torch.device) -> None:
        super().__init__()
        self._shard, self._device = shard, device
        self._whole: dict[Any, None] = {}  # In the order of their last use.

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        leaves: list[Any] = tree_leaves((args, kwargs))
        used: list[Any] = [leaf for leaf in leaves if isinstance(leaf, nn.Parameter)]
        for weights in used:
            if weights not in self._whole and hasattr(weights, "ds_tensor"):
                weights.all_gather()
                weights.data = weights.data.cpu()  # Random numbers are drawn there in every layout.
            self._whole.pop(weights, None)
            self._whole[weights] = None
        if used:  # One more stays, since a view of it may be about to be written, as in a.data.copy_(b.data).
            self.release(len(used) + 1, LIVE_PARAMETERS)
        return function(*args, **kwargs or {})

    def release(self, keep: int, budget: int) -> None:
        while len(self._whole) > keep and sum(whole_shape(each).numel() for each in self._whole) >= budget:
            del self._whole[weights := next(iter(self._whole))]
            if hasattr(weights, "ds_tensor"):
                weights.data = weights.data.to(self._device)
                weights.partition(has_been_updated=True)
            else:
                self._shard(weights)
