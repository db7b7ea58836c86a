"""Standardise by the training part's statistics, or by each window's where many items share the columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from modeling.layers.scaling import scale_windows


@dataclass
class Units:
    """Both broadcast to (batch, variates, time). `scale` is zero for a window that is constant."""

    mean: Tensor
    scale: Tensor

    @classmethod
    def of(cls, past: Tensor, mean: Sequence[float], scale: Sequence[float]) -> Self:
        if not mean:
            window = scale_windows(past)
            return cls(window.mean, window.deviation)
        dtype = torch.float32 if past.device.type == "mps" else torch.float64
        return cls(*torch.tensor([mean, scale], dtype=dtype, device=past.device)[..., None])

    def standardize(self, values: Tensor) -> Tensor:
        """In float32, NaN where a value is not finite."""
        present = values.isfinite()
        scores = (torch.where(present, values, self.mean) - self.mean) / self.scale.where(self.scale > 0, 1)
        return scores.float().where(present, torch.nan)
