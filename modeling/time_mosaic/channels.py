"""The channel strategies: which tokens of the windows and of the calendar join a variate's patches."""

import math

import torch
from torch import Tensor, nn

from modeling.time_mosaic.configuration import CYCLES, TimeMosaicConfig

FAINT_CYCLE = 0.1  # In deviations. A weaker cycle's phase is mostly noise, and fades out.
HARMONICS = 4


class ChannelTokens(nn.Module):
    """CI adds nothing, CI+ a token of the variate's own window, and the others tokens that variates share."""

    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__()
        self.strategy, self.periods = config.channel_strategy, config.seasonal_periods
        self.cycles = config.calendar if config.reads_stamps else []
        self.has_own_token = self.strategy in ("CI+", "CD-P")
        self.is_shared = self.strategy.startswith("CD")
        width = config.hidden_size
        if self.strategy in ("CI+", "CD-G", "CD-P"):
            self.window = nn.Linear(config.context_length, width)
        if self.cycles:
            self.clocks = nn.ModuleList(nn.Linear(2 * HARMONICS, width) for _ in self.cycles)
        elif self.strategy in ("CD-P", "CD-A"):
            self.clocks = nn.ModuleList(nn.Linear(2, width) for _ in self.periods)
        if self.is_shared:
            self.norm = nn.LayerNorm(width)

    def forward(
        self, values: Tensor, present: Tensor, phases: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """The variates' own tokens (batch, variates, width), and the shared (batch, tokens, width)."""
        if not self.is_shared and not self.cycles:
            return (self.window(values) if self.has_own_token else None), None
        mean = values.sum(1) / present.sum(1, keepdim=True).clamp(min=1)
        if self.strategy == "CD-G":
            return None, self.norm(self.window(mean))[:, None]
        calendar = self._calendar(mean, phases)
        if self.strategy == "CD-A":
            return None, self.norm(calendar)
        own = self.window(values) + calendar.sum(1, keepdim=True)
        return own, self.norm(own) if self.is_shared else calendar

    def _calendar(self, mean: Tensor, phases: Tensor | None) -> Tensor:
        """A token for each cycle, (batch, cycles, width)."""
        if self.cycles:
            phases = mean.new_full((len(mean), 4), torch.nan) if phases is None else phases
            waves = read_stamps(phases, self.cycles)
        else:
            waves = read_clock(mean, self.periods)
        each = zip(self.clocks, waves.to(mean.dtype).unbind(1), strict=True)
        return torch.stack([embed(wave) for embed, wave in each], 1)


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
