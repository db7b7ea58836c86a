"""Where the weights and the optimizer's state live: whole on every rank, or sharded by DeepSpeed ZeRO.

Both layouts read and write state a whole parameter at a time, so a save does not depend on the layout.
"""

import logging
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from accelerate import Accelerator, DistributedDataParallelKwargs
from torch import Tensor, nn

from timeloom.errors import TimeloomError
from timeloom.training.config import TrainingConfig

# In elements. DeepSpeed's own defaults are larger than most of our models, and would undo ZeRO's savings.
BUCKET_SIZE = 10_000_000
LIVE_PARAMETERS = 20_000_000

# Makes the optimizer's state for a tensor that it updates, given the tensor and its parameter group.
StateMaker = Callable[[Tensor, dict[str, Any]], dict[str, Tensor]]


def launched_with_deepspeed() -> bool:
    return os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true"


class Replicated:
    """One process, or DDP."""

    zero_stage = 0

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        config: TrainingConfig,
        make_state: StateMaker,
    ) -> None:
        # Keeping buffers alike is left to the model's `finish_step`, as it must be under ZeRO.
        ddp = DistributedDataParallelKwargs(
            find_unused_parameters=True, broadcast_buffers=False, gradient_as_bucket_view=True
        )
        self._accelerator = Accelerator(mixed_precision="no", kwargs_handlers=[ddp])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`broadcast_buffers` is deprecated")  # accelerate has no other.
            self._wrapped = self._accelerator.prepare_model(model)
        self._optimizer, self._config = optimizer, config
        self._trainable = [weights for group in optimizer.param_groups for weights in group["params"]]
        for group in optimizer.param_groups:
            optimizer.state.update({weights: make_state(weights, group) for weights in group["params"]})

    def accumulate(self, batch: dict[str, Tensor], share: float, is_last: bool) -> Tensor:
        """Add the gradient of `share` times the batch's loss, and return that loss."""
        self._wrapped.require_backward_grad_sync = is_last
        is_mixed = self._config.precision == "bf16"
        with torch.autocast(self._accelerator.device.type, torch.bfloat16, enabled=is_mixed):
            loss = self._wrapped(**batch).loss
        (loss * share).backward()
        return loss.detach()

    def finish_update(self) -> float:
        """Clip, step, and return the norm that the gradient had."""
        for weights in self._trainable:
            if weights.grad is None:  # As under ZeRO, an unused parameter still decays and counts the step.
                weights.grad = torch.zeros_like(weights)
        norm = float(nn.utils.get_total_norm([weights.grad for weights in self._trainable], foreach=True))
        if self._config.clip_norm and norm > self._config.clip_norm:
            torch._foreach_mul_([weights.grad for weights in self._trainable], self._config.clip_norm / norm)
        self._optimizer.step()
        self._optimizer.zero_grad()
        return norm

    def read(self, weights: Tensor) -> Tensor:
        return weights.detach()

    def add(self, weights: Tensor, update: Tensor, scale: float) -> None:
        weights.detach().add_(update, alpha=scale)

    def read_state(self, weights: Tensor, kind: str) -> Tensor:
        return self._optimizer.state[weights][kind]

    def write_state(self, weights: Tensor, kind: str, value: Tensor) -> None:
        self._optimizer.state[weights][kind].copy_(value)


class ZeroSharded:
    """DeepSpeed, with the stage and the offloading that the launcher chose. Every method is collective."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        config: TrainingConfig,
        make_state: StateMaker,
    ) -> None:
        self._deepspeed = _import_deepspeed()
        self._accelerator = _deepspeed_accelerator(config, sum(p.numel() for p in model.parameters()))
        self._engine, _ = self._accelerator.prepare(model, optimizer)
        self.zero_stage: int = self._engine.zero_optimization_stage()

        zero, groups = self._engine.optimizer, optimizer.param_groups
        if self.zero_stage == 3:
            shards = enumerate(zero.fp32_partitioned_groups_flat)
            owned = [(shard, groups[zero.sub_group_to_group_id[at]]) for at, shard in shards]
        else:
            owned = [(group["params"][0], group) for group in groups]
        optimizer.state.update({shard: make_state(shard, group) for shard, group in owned})
        if self.zero_stage < 3:  # DeepSpeed would wait for the first step to index the state by parameter.
            zero._lazy_init_hp_params_optimizer_state()

    def accumulate(self, batch: dict[str, Tensor], share: float, is_last: bool) -> Tensor:
        self._engine.set_gradient_accumulation_boundary(is_last)
        loss = self._engine(**batch).loss
        self._engine.backward(loss * share, scale_wrt_gas=False)
        return loss.detach()

    def finish_update(self) -> float:
        self._engine.step()
        return float("nan") if self._engine.optimizer.overflow else float(self._engine.get_global_grad_norm())

    def read(self, weights: Tensor) -> Tensor:
        if self.zero_stage < 3:
            return weights.detach()
        with self._deepspeed.zero.GatheredParameters(weights):
            return weights.detach().clone()

    def add(self, weights: Tensor, update: Tensor, scale: float) -> None:
        with self._deepspeed.zero.GatheredParameters(weights, modifier_rank=0):
            updated = self._padded(weights.data.add_(update, alpha=scale))
        self._write(weights, None, updated)

    def read_state(self, weights: Tensor, kind: str) -> Tensor:
        return self._deepspeed.utils.safe_get_full_optimizer_state(weights, kind)

    def write_state(self, weights: Tensor, kind: str, value: Tensor) -> None:
        self._write(weights, kind, self._padded(value))

    def _padded(self, value: Tensor) -> Tensor:
        """ZeRO-3 pads each parameter to a multiple of the number of ranks."""
        return nn.functional.pad(value.flatten(), (0, -value.numel() % self._accelerator.num_processes))

    def _write(self, weights: Tensor, kind: str | None, padded: Tensor) -> None:
        """Set this rank's part of the optimizer's state, or with no `kind`, of its copy of the weights."""
        access = self._deepspeed.utils
        if self.zero_stage < 3:
            access.safe_set_full_optimizer_state(weights, padded, kind)
        else:
            own = padded.view(self._accelerator.num_processes, -1)[self._accelerator.process_index]
            access.safe_set_local_optimizer_state(weights, own, kind)


def _import_deepspeed() -> Any:
    import deepspeed

    deepspeed.utils.logger.setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", r"`torch\.distributed\.\w+` is deprecated")  # DeepSpeed's own calls.
    # Only DeepSpeed's inference calls this operator, and building it takes a minute and a C++ compiler.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    return deepspeed


def _deepspeed_accelerator(config: TrainingConfig, parameter_count: int) -> Accelerator:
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
        # Unlike DeepSpeed's bf16 mode, autocast leaves the weights in float32, as they are without ZeRO.
        torch_autocast={"enabled": config.precision == "bf16", "dtype": "bfloat16"},
        bf16={"enabled": False},
        fp16={"enabled": False},
        zero_force_ds_cpu_optimizer=False,  # PyTorch's fused AdamW runs on the CPU, with nothing to build.
    )
    bucket = min(BUCKET_SIZE, 2 * parameter_count)
    zero.setdefault("reduce_bucket_size", bucket)
    if zero["stage"] == 3:
        zero.setdefault("stage3_prefetch_bucket_size", bucket)
        zero.setdefault("stage3_max_live_parameters", LIVE_PARAMETERS)
        zero.setdefault("stage3_max_reuse_distance", LIVE_PARAMETERS)
    return accelerator
