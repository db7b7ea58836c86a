"""Rolling validation periods. One alone both rejects real gains and keeps false ones."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

from adapt.samples import Sample, draw_samples
from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.series import SeriesSet, Split
from timeloom.series.split import REST
from timeloom.training.windows import WindowConfig, cut_windows

LEAST_TRAINING_SHARE = 0.55  # Of the training part, that an earlier period must leave.


@dataclass(frozen=True, eq=False)
class Period:
    """A validation part, with all that comes before it to train on."""

    series: SeriesSet
    data: WindowConfig
    split: Split

    @cached_property
    def samples(self) -> tuple[Sample, Sample]:
        """Of the training part, and of the validation part."""
        return draw_samples(self.series, replace(self.data, split=str(self.split)))

    @property
    def validation(self) -> Sample:
        return self.samples[1]

    @property
    def through(self) -> Split:
        """The training and validation parts as one, if there is no test part."""
        split = self.split
        return Split(1, 0, 0) if split.train == REST else Split(split.train + split.validation, 0, 0)


def rolling_periods(series: SeriesSet, data: WindowConfig, split: Split, most: int) -> list[Period]:
    """The split's own validation part, and then each earlier one of its length that the file allows."""
    periods, length = [Period(series, data, split)], max(item.length for item in series.items)
    while len(periods) < most and data.train_fraction == 1:
        later = periods[-1].split
        parts, whole = later.parts(length), len(split.parts(length).train)
        if len(parts.train) - len(parts.validation) < LEAST_TRAINING_SHARE * whole:
            break
        earlier = Split(
            round(later.train - split.validation, 12), split.validation, later.test + split.validation
        )
        try:
            with warnings.catch_warnings(action="ignore", category=TimeloomWarning):
                cut_windows([series], replace(data, split=str(earlier)))
        except TimeloomError:
            break
        periods.append(Period(series, data, earlier))
    return periods
