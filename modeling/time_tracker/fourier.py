"""From signals to their spectra, and from a product of spectra to a sum for each lag."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

BLOCK = 32


class FastTransform:
    """For signals of `length` points, padded so that no lag below `lags` wraps around."""

    def __init__(self, length: int, lags: int, device: torch.device) -> None:
        self.size, self.lags = 2 * length, lags

    def spectrum(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """The real and the imaginary part, for (signals, length)."""
        spectrum = torch.fft.rfft(signals, self.size)
        return spectrum.real, spectrum.imag

    def by_lag(self, power: Tensor) -> Tensor:
        """(signals, lags), from a real product of spectra."""
        return torch.fft.irfft(power, self.size)[:, : self.lags]


class MatrixTransform:
    """The same in two rounds of matrix products, across blocks of time and then within them.

    ONNX Runtime's own transform takes a hundred times as long, for a length that is no power of two.
    Spectra are (coarse frequencies, signals, BLOCK), an order that only `by_lag` has to know.
    """

    def __init__(self, length: int, lags: int, device: torch.device) -> None:
        self.length, self.lags = length, lags
        # Of an odd number of coarse frequencies, each but the first stands for its mirror image too.
        halves = (length + lags) // (2 * BLOCK) + 1
        blocks = 2 * halves + 1
        coarse, within = torch.arange(halves + 1, device=device), torch.arange(BLOCK, device=device)
        self.weights = (coarse.clamp(max=1) + 1)[:, None, None] / (blocks * BLOCK)
        starts = torch.arange((length - 1) // BLOCK + 1, device=device)
        self.across = torch.stack(_turns(coarse[:, None] * starts, blocks), 1)
        # The angle at a frequency and a point is the sum of two, which saves most of the cosines.
        cos, sin = _turns(coarse[:, None, None] * within[:, None], blocks * BLOCK)
        fine_cos, fine_sin = _turns(within[:, None] * within, BLOCK)
        self.to_real = torch.cat([cos * fine_cos - sin * fine_sin, -sin * fine_cos - cos * fine_sin], 1)
        self.to_imaginary = torch.cat([-self.to_real[:, BLOCK:], self.to_real[:, :BLOCK]], 1)

    def spectrum(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        blocks = functional.pad(signals, (0, -self.length % BLOCK)).unflatten(1, (-1, BLOCK))
        coarse = (self.across.flatten(0, 1) @ blocks).flatten(1).unflatten(1, (-1, 2 * BLOCK)).transpose(0, 1)
        return coarse @ self.to_real, coarse @ self.to_imaginary

    def by_lag(self, power: Tensor) -> Tensor:
        coarse = (power @ self.to_real.mT).transpose(0, 1).flatten(1).unflatten(1, (-1, BLOCK))
        back = (self.across * self.weights).flatten(0, 1)[:, : (self.lags - 1) // BLOCK + 1]
        return (back.mT @ coarse).flatten(1)[:, : self.lags]


def transform_for(length: int, lags: int, device: torch.device) -> FastTransform | MatrixTransform:
    return (MatrixTransform if torch.jit.is_tracing() else FastTransform)(length, lags, device)


def amplitudes(signals: Tensor, block: int) -> Tensor:
    """The size of each frequency of (signals, length), unpadded. The length is a multiple of `block`."""
    if not torch.jit.is_tracing():
        return torch.fft.rfft(signals).abs()
    blocks, length = signals.unflatten(1, (-1, block)), signals.shape[1]
    coarse, within = (torch.arange(size, device=signals.device) for size in blocks.shape[1:])
    across = [each @ blocks for each in _turns(coarse[:, None] * coarse, blocks.shape[1])]
    parts = _times(across, _turns(coarse[:, None] * within, length), torch.mul)
    real, imaginary = _times(parts, _turns(within[:, None] * within[: block // 2 + 1], block), torch.matmul)
    return (real.square() + imaginary.square()).sqrt().mT.flatten(1)[:, : length // 2 + 1]


def _times(one: Sequence[Tensor], other: Sequence[Tensor], product: Callable) -> tuple[Tensor, Tensor]:
    """Of complex numbers, each given by its real and its imaginary part."""
    real = product(one[0], other[0]) - product(one[1], other[1])
    return real, product(one[0], other[1]) + product(one[1], other[0])


def _turns(steps: Tensor, circle: int) -> tuple[Tensor, Tensor]:
    angles = (steps % circle).float() * (-2 * math.pi) / circle
    return angles.cos(), angles.sin()
