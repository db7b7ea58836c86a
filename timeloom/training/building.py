"""Build a model for ZeRO-3 without ever holding it whole, and with the weights that one process would draw.

DeepSpeed's own `zero.Init` shards a module as soon as it is made, so that code which sets the weights
afterwards, as transformers' does, writes to nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from timeloom.training.slices import whole_shape


def built_sharded(
    builder: Callable[[], Any], shard: Callable[[nn.Parameter], None], device: torch.device, budget: int
) -> Any:
    """Call `builder` on every rank. Only the parameters used last are whole, `budget` elements of them."""
    mode = _GatherWhatIsUsed(shard, device, budget)
    with mode:
        model = builder()
    mode.release(keep=0, budget=0)
    return model


class _GatherWhatIsUsed(TorchFunctionMode):
    def __init__(self, shard: Callable[[nn.Parameter], None], device: torch.device, budget: int) -> None:
        super().__init__()
        self._shard, self._device, self._budget = shard, device, budget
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
            self.release(len(used) + 1, self._budget)
        return function(*args, **kwargs or {})

    def release(self, keep: int, budget: int) -> None:
        while len(self._whole) > keep and sum(whole_shape(each).numel() for each in self._whole) >= budget:
            del self._whole[weights := next(iter(self._whole))]
            if hasattr(weights, "ds_tensor"):
                weights.data = weights.data.to(self._device)
                weights.partition(has_been_updated=True)
            else:
                self._shard(weights)
