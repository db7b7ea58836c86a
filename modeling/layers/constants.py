"""Python numbers as tensors, with no wait for the device."""

from collections.abc import Sequence

import torch
from torch import Tensor


def constant(values: Sequence[float], like: Tensor) -> Tensor:
    """As `like.new_tensor(values)`, which would wait until a GPU has done all that is queued."""
    # CUDA takes its own copy before it returns. Apple's GPUs may read the source after it is freed.
    return torch.tensor(values, dtype=like.dtype).to(like.device, non_blocking=not like.is_mps)
