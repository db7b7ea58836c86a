"""Normalisation of hidden states, with no weights."""

from torch import Tensor
from torch.nn import functional


def rms_normalized(hidden: Tensor) -> Tensor:
    return functional.rms_norm(hidden, hidden.shape[-1:], eps=1e-6)
