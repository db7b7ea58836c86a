"""Take a series' own season and level out of it, so that what two series share is not merely those.

Tensors are (series, time, n). `observed` is (series, time, 1) or as wide, and values are zero where it is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

CYCLE_DOUBLINGS = 2


@dataclass
class Whitened:
    """A step is forecast as the mean at its phase in earlier cycles, plus the latest level of the rest."""

    cycles: Tensor | None  # The mean at each step's phase up to it, and whether there was any.
    has_cycles: Tensor | None
    rest: Tensor  # Each value less the mean of the cycles before it.
    has_rest: Tensor
    levels: Tensor  # The mean of the rest over the latest steps up to each.
    has_levels: Tensor
    period: Tensor | None

    @classmethod
    def of(cls, values: Tensor, observed: Tensor, period: Tensor | None, doublings: int) -> "Whitened":
        """`period` is (series, 1), or None for no season. The level is of `2 ** doublings` steps."""
        cycles = has_cycles = None
        if period is not None:
            cycles, has_cycles = trailing_means(values, observed, period, CYCLE_DOUBLINGS)
            observed = observed * earlier(has_cycles, period)
            values = (values - earlier(cycles, period)) * observed
        return cls(
            cycles, has_cycles, values, observed, *trailing_means(values, observed, 1, doublings), period
        )

    def errors(self) -> tuple[Tensor, Tensor]:
        """Of the forecasts of one step, and where there was one to score."""
        is_scored = self.has_rest * earlier(self.has_levels, 1)
        return (self.rest - earlier(self.levels, 1)) * is_scored, is_scored

    def forecast(self, ends: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """(series, origins, steps, n) for `steps` after the positions `ends`, and whether there is one."""
        level, is_there = self.levels[:, ends, None], self.has_levels[:, ends, None]
        if self.period is None or self.cycles is None or self.has_cycles is None:
            return level, is_there
        at = same_phase(ends, steps, self.period)
        return level + pick(self.cycles, at), is_there * pick(self.has_cycles, at)


def same_phase(ends: Tensor, steps: Tensor, period: Tensor) -> Tensor:
    """(series, origins, steps): the last position up to each of `ends` that is in the phase of each step."""
    return ends[:, None] - (-steps) % period[..., None]


def pick(table: Tensor, positions: Tensor) -> Tensor:
    """The rows of (series, time, n) at (series, ...) positions. Zero before the first."""
    series, length, width = table.shape
    first_rows = (length + 1) * torch.arange(series, device=table.device, dtype=torch.int32)[:, None]
    rows = positions.flatten(1).int().clamp(-1, length - 1) + (first_rows + 1)
    table = functional.pad(table, (0, 0, 1, 0)).flatten(0, 1)
    return table.index_select(0, rows.flatten()).view(*positions.shape, width)


def earlier(values: Tensor, lag: Tensor | int) -> Tensor:
    if isinstance(lag, int):
        return functional.pad(values, (0, 0, lag, 0))[:, :-lag]
    return pick(values, torch.arange(values.shape[1], device=values.device) - lag)


def trailing_means(
    values: Tensor, observed: Tensor, stride: Tensor | int, doublings: int
) -> tuple[Tensor, Tensor]:
    """The means of `2 ** doublings` values `stride` apart that end at each step, and whether any was seen."""
    if not doublings:
        return values, observed
    for doubling in range(doublings):
        values, observed = (each + earlier(each, stride * 2**doubling) for each in (values, observed))
    return values / observed.clamp(min=1), observed.clamp(max=1)
