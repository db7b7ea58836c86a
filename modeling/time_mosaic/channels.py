"""The channel strategies: which tokens join a variate's patches."""

import torch
from torch import Tensor, nn

from modeling.time_mosaic.calendar import HARMONICS, read_clock, read_stamps
from modeling.time_mosaic.configuration import TimeMosaicConfig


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
