"""Where a series is cut into a past and the future that is scored."""

from dataclasses import dataclass
from typing import NamedTuple

from timeloom.series.split import Split

MOST_ROLLING_WINDOWS = 20


class Plan(NamedTuple):
    training: int  # The leading steps that may be fitted on, and whose deviation is the unit of MSE and MAE.
    origins: range  # The first forecast step of each window.


@dataclass(frozen=True)
class Rolling:
    """GIFT-Eval's protocol: the last tenth of the series, in at most 20 windows that do not overlap."""

    windows: int | None = None
    name = "rolling"

    def plan(self, length: int, horizon: int, source: str) -> Plan:
        wanted = self.windows or min(MOST_ROLLING_WINDOWS, -(-length // (10 * horizon)))
        first = length - min(wanted, max(length - 1, 0) // horizon) * horizon
        return Plan(first, range(first, length, horizon))


@dataclass(frozen=True)
class LongHorizon:
    """The papers' protocol: every window whose future lies in the test part."""

    split: Split
    stride: int = 1
    name = "long-horizon"

    def plan(self, length: int, horizon: int, source: str) -> Plan:
        train, _, test = self.split.parts(length, source)
        return Plan(len(train), range(max(test.start, 1), test.stop - horizon + 1, self.stride))
