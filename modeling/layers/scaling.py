"""Put each window in its own units, and a forecast back in the user's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass
class Scaled:
    values: Tensor  # (batch, variates, time) z-scores in float32, zero where missing
    present: Tensor  # (batch, variates), whether the window has any value
    mean: Tensor  # (batch, variates, 1)
    deviation: Tensor  # (batch, variates, 1), zero for a constant or empty window
    phases: Tensor | None = None  # (batch, 4), where in the calendar the next step lies

    def restore(self, scores: Tensor) -> Tensor:
        """Take (batch, variates, time) back to the user's units, NaN for an empty window."""
        return torch.where(self.present[..., None], self.mean, torch.nan) + self.deviation * scores


def scale_windows(windows: Tensor) -> Scaled:
    """With no epsilon, so that a forecast follows any change of units exactly."""
    windows = windows.to(torch.float32 if windows.device.type == "mps" else torch.float64)
    observed = windows.isfinite()
    count = observed.sum(-1, keepdim=True)
    # Measured from one of its own values, a constant window is exactly zero.
    origin = torch.where(observed, windows.detach(), -torch.inf).amax(-1, keepdim=True).nan_to_num(0, 0, 0)
    shifted = torch.where(observed, windows - origin, 0)
    mean = shifted.sum(-1, keepdim=True) / count.clamp(min=1)
    centered = (shifted - mean) * observed
    variance = centered.square().sum(-1, keepdim=True) / count.clamp(min=1)
    divisor = torch.where(variance > 0, variance, 1).sqrt()
    return Scaled((centered / divisor).float(), count[..., 0] > 0, origin + mean, divisor * (variance > 0))


@dataclass
class Units:
    """The training part's statistics or, where many items share the columns, each window's own.

    Both broadcast to (batch, variates, time). `scale` is zero for a window that is constant.
    """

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
