"""Remember what frozen weights computed for a window, across epochs and learning rates."""

import hashlib
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor


class Memo:
    """Knows a row by its content, so it needs no window numbers. When it is full it stops learning rows."""

    def __init__(self, megabytes: float) -> None:
        self._room = megabytes * 2**20
        self._rows: dict[bytes, Tensor] = {}

    def __call__(self, inputs: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        """`compute()` gives a row for each row of `inputs`, and is not called if all have been seen."""
        rows = inputs.detach().cpu().contiguous().numpy()
        keys = [hashlib.sha256(row.data).digest() for row in rows]
        if all(key in self._rows for key in keys):
            return torch.stack([self._rows[key] for key in keys]).to(inputs.device)
        outputs = compute()
        for key, row in zip(keys, outputs.detach().cpu(), strict=True):
            if key not in self._rows and row.nbytes <= self._room:
                self._rows[key] = row.clone()
                self._room -= row.nbytes
        return outputs

    def __deepcopy__(self, copied: dict[int, Any]) -> Self:
        """Copies of a model have the same frozen weights, so they share one memo."""
        return self
