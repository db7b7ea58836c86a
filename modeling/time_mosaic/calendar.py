"""Where a window ends in the day, the week and the year."""

import math

import torch
from torch import Tensor

FAINT_CYCLE = 0.1  # In deviations. A weaker cycle's phase is mostly noise, and fades out.
HARMONICS = 4
CYCLES = ("hour", "day", "week", "year")


def read_stamps(phases: Tensor, cycles: list[str]) -> Tensor:
    """Waves (batch, cycles, 2 * HARMONICS) of `phases` (batch, 4), and zeros where there are no dates."""
    chosen = phases[:, [CYCLES.index(cycle) for cycle in cycles], None].float()
    angles = 2 * math.pi * chosen * torch.arange(1, HARMONICS + 1, device=phases.device)
    return torch.cat([angles.cos(), angles.sin()], -1).nan_to_num()


def read_clock(series: Tensor, periods: list[int]) -> Tensor:
    """Where the end of (batch, time) lies in each cycle, as a cosine and a sine: (batch, periods, 2).

    It needs no dates: the hour of the day, say, is read from the daily cycle's phase.
    """
    ages = torch.arange(series.shape[1] - 1, -1, -1, device=series.device)
    angles = 2 * math.pi * ages / ages.new_tensor(periods)[:, None]
    waves = torch.stack([angles.cos(), angles.sin()], 1)
    cycles = torch.einsum("bt,pwt->bpw", series.float(), waves) * (2 / series.shape[1])
    return cycles / (cycles.square().sum(-1, keepdim=True) + FAINT_CYCLE**2).sqrt()
