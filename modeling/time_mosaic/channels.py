"""The channel strategies: which tokens join a variate's patches."""

import math

import torch
from torch import Tensor, nn

from modeling.time_mosaic.configuration import TimeMosaicConfig

FAINT_CYCLE = 0.1  # In deviations. A weaker cycle's phase is mostly noise, and fades out.


class ChannelTokens(nn.Module):
    """CI adds nothing, CI+ a token of the variate's own window, and the others tokens that variates share."""

    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__()
        self.strategy, self.periods = config.channel_strategy, config.seasonal_periods
        self.has_own_token = self.strategy in ("CI+", "CD-P")
        self.is_shared = self.strategy.startswith("CD")
        width = config.hidden_size
        if self.strategy in ("CI+", "CD-G", "CD-P"):
            self.window = nn.Linear(config.context_length, width)
        if self.strategy in ("CD-P", "CD-A"):
            self.clocks = nn.ModuleList(nn.Linear(2, width) for _ in self.periods)
        if self.is_shared:
            self.norm = nn.LayerNorm(width)

    def forward(self, values: Tensor, present: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The variates' own tokens (batch, variates, width), and the shared (batch, tokens, width)."""
        if not self.is_shared:
            return (self.window(values) if self.has_own_token else None), None
        mean = values.sum(1) / present.sum(1, keepdim=True).clamp(min=1)
        if self.strategy == "CD-G":
            return None, self.norm(self.window(mean))[:, None]
        phases = read_clock(mean, self.periods).to(values.dtype).unbind(1)
        calendar = torch.stack([embed(phase) for embed, phase in zip(self.clocks, phases, strict=True)], 1)
        if self.strategy == "CD-A":
            return None, self.norm(calendar)
        own = self.window(values) + calendar.sum(1, keepdim=True)
        return own, self.norm(own)


def read_clock(series: Tensor, periods: list[int]) -> Tensor:
    """Where the end of (batch, time) lies in each cycle, as a cosine and a sine: (batch, periods, 2).

    A checkpoint is given no dates, so the hour of the day, say, is read from the daily cycle's phase.
    """
    ages = torch.arange(series.shape[1] - 1, -1, -1, device=series.device)
    angles = 2 * math.pi * ages / ages.new_tensor(periods)[:, None]
    waves = torch.stack([angles.cos(), angles.sin()], 1)
    cycles = torch.einsum("bt,pwt->bpw", series.float(), waves) * (2 / series.shape[1])
    return cycles / (cycles.square().sum(-1, keepdim=True) + FAINT_CYCLE**2).sqrt()
