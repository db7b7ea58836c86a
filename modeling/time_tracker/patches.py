"""Cut series into patches, each with the mean and deviation of all that came up to its end."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

RECENT_TOKENS = 16


@dataclass
class Patches:
    """Series padded on the left to whole patches. Values count from `origin`, in multiples of `unit`."""

    values: Tensor  # (series, tokens, patch), zero where missing
    observed: Tensor  # (series, tokens, patch), 1 or 0
    origin: Tensor  # (series, 1)
    unit: Tensor  # (series, 1)
    mean: Tensor  # (series, tokens)
    scale: Tensor  # (series, tokens), zero while a series has been constant
    count: Tensor  # (series, tokens), values seen so far
    has_prior: bool = False  # Whether a series that has been constant may yet change by its own size.

    @property
    def length(self) -> int:
        """Points in a patch. A plain number, also in a trace."""
        return int(self.values.shape[2])

    @property
    def divisor(self) -> Tensor:
        return torch.where(self.scale > 0, self.scale, 1)

    @property
    def output_scale(self) -> Tensor:
        """The unit of each token's forecast. At zero, it can only repeat the value."""
        if not self.has_prior:
            return self.scale
        size = torch.where(self.origin == 0, 1, self.origin.abs()) / self.unit
        return torch.where((self.scale == 0) & (self.count > 0), size.float(), self.scale)

    def last(self, tokens: int) -> "Patches":
        return self.during(slice(-tokens, None))

    def during(self, tokens: slice) -> "Patches":
        per_token = ("values", "observed", "mean", "scale", "count")
        return replace(self, **{name: getattr(self, name)[:, tokens] for name in per_token})

    def normalize(self, values: Tensor) -> Tensor:
        """Put (series, tokens, n) in the units of each token."""
        return (values - self.mean[..., None]) / self.divisor[..., None]

    def restore(self, normalized: Tensor) -> Tensor:
        """Take (series, time, n) from the last token's units back to the user's, NaN for an empty series."""
        mean = torch.where(self.count[:, -1:] > 0, self.origin + self.unit * self.mean[:, -1:], torch.nan)
        return mean[..., None] + (self.unit * self.output_scale[:, -1:])[..., None] * normalized

    def restore_each(self, normalized: Tensor) -> Tensor:
        """Take (series, tokens, time, n) from the units of each of the last tokens back to the user's."""
        mean, scale = (each[:, -normalized.shape[1] :] for each in (self.mean, self.output_scale))
        mean, scale = self.origin + self.unit * mean, self.unit * scale
        return mean[..., None, None] + scale[..., None, None] * normalized


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def fading_sum(values: Tensor, span: int) -> Tensor:
    """Sum (..., tokens) over each token's past, with weights that fall by e every `span` tokens."""
    position = torch.arange(values.shape[-1], device=values.device)
    age = (position - position[:, None]).to(values.dtype) / span
    # The floor keeps old weights out of the subnormal range, where a CPU multiplies slowly.
    return values @ torch.where(age >= 0, torch.exp(-age.clamp(0, 30)), 0)


def cut_into_patches(series: Tensor, patch_length: int, normalization: str) -> Patches:
    """Patch (series, time) so that the last patch ends at the last value."""
    series = series.to(widest_float(series.device))
    series = functional.pad(series, (-series.shape[1] % patch_length, 0), value=torch.nan)
    present = series.isfinite()
    # Removing the origin and the unit in double precision lets float32 serve values of any size.
    origin = series.gather(1, present.byte().argmax(1, keepdim=True)).nan_to_num(0, 0, 0)
    shifted = torch.where(present, series - origin, 0)
    # A power of two divides exactly, so later values cannot reach earlier tokens even by rounding.
    largest = shifted.detach().abs().amax(1, keepdim=True)
    unit = torch.where(largest > 0, largest, 1).log2().floor().exp2()
    values = (shifted / unit).unflatten(1, (-1, patch_length))
    observed = present.unflatten(1, (-1, patch_length)).float()

    moments = torch.stack([observed.sum(-1).to(values.dtype), values.sum(-1), values.square().sum(-1)])
    running = moments.cumsum(-1)
    weight, total, squares = fading_sum(moments, RECENT_TOKENS) if normalization == "recent" else running
    weight = weight.clamp(min=1e-20)
    mean = total / weight
    variance = squares / weight - mean.square()
    varies = variance > 1e-36
    scale = torch.where(varies, variance, 1).sqrt() * varies
    return Patches(values.float(), observed, origin, unit, mean.float(), scale.float(), running[0].float())


def describe_locally(patches: Patches) -> list[Tensor]:
    """Each patch in units of its own, patch + 1 features a token, which shows a calm stretch's detail."""
    count = patches.observed.sum(-1, keepdim=True).clamp(min=1)
    values = patches.normalize(patches.values) * patches.observed
    centered = (values - values.sum(-1, keepdim=True) / count) * patches.observed
    deviation = (centered.square().sum(-1, keepdim=True) / count + 1e-4).sqrt()
    return [centered / deviation, deviation.log() / 2 + 0.5]


def describe_patches(patches: Patches) -> list[Tensor]:
    """What a token knows of itself, in parts (series, tokens, n) that hold 2 * patch + 3 features."""
    shape = patches.normalize(patches.values) * patches.observed
    # Each token has its own units, so it is told how they moved since the token before.
    earlier_mean, earlier_scale = (functional.pad(each, (1, -1)) for each in (patches.mean, patches.scale))
    drift = torch.stack([patches.mean - earlier_mean, patches.scale - earlier_scale], -1)
    youth = (1 + patches.count[..., None] / 8).rsqrt()
    return [shape.asinh(), 1 - patches.observed, drift / patches.divisor[..., None], youth]
