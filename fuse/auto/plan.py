"""Divide a file into what is trained on, validated on and backtested on, at a size that the time allows."""

from dataclasses import dataclass, replace

import numpy as np

from fuse.tasks import FusionTask
from timeloom.series import Series, SeriesSet, Split
from timeloom.series.split import REST

POINTS_A_SECOND = 10_000  # Of the time limit: what one model may read in the backtest.
MOST_WINDOWS = 120  # Of one series.
ENOUGH_WINDOWS = 400  # Over all series.
FEW_WINDOWS = 4  # Of one series, if there is time. However many series share a period, it is only one.
LEAST_TRAINING_POINTS = 2000
LEAST_PAST = 4
LONGEST_CONTEXT = 2048  # Of what is trained or blended. The bundled model alone may read more.


@dataclass(frozen=True)
class BacktestPlan:
    series: SeriesSet  # What is trained on.
    sample: SeriesSet  # What is scored: those of its items that are long enough and that there is time for.
    horizon: int
    context: int
    split: Split  # With no validation part, there is too little data to train on.
    stride: int

    @property
    def can_train(self) -> bool:
        return self.split.validation > 0

    @property
    def length(self) -> int:
        """Of a typical item's training part."""
        lengths = [item.length for item in self.series.items]
        return int(np.median(lengths) - self.split.validation - self.split.test)

    @property
    def training(self) -> list[np.ndarray]:
        return [item.values[:, : self.split.parts(item.length).train.stop] for item in self.series.items]

    @property
    def task(self) -> FusionTask:
        return FusionTask(self.sample, self.split, self.context, self.horizon)

    def forecasts_in(self, rows: float) -> int:
        """How many forecasts of one variate it takes to score a part of so many rows."""
        windows = max((int(rows) - self.horizon) // self.stride + 1, 0)
        return windows * len(self.sample.items) * len(self.sample.variates)


def make_plan(
    series: SeriesSet, horizon: int, longest_context: int, time_limit: float
) -> BacktestPlan | None:
    """None if a typical series is too short to hold out even one horizon."""
    length = int(np.median([item.length for item in series.items]))
    if length - horizon < max(horizon // 2, LEAST_PAST):
        return None
    context = min(longest_context, LONGEST_CONTEXT, max(item.length for item in series.items))
    affordable = max(int(POINTS_A_SECOND * time_limit) // (min(length, context) + horizon), 64)
    series = _narrowed(series, max(affordable // 4, 16))

    test, validation = max(horizon, round(0.15 * length)), max(horizon, round(0.1 * length))
    trained = length - test - validation
    if trained < 1.5 * horizon or _points(series, test + validation) < LEAST_TRAINING_POINTS:
        # Nothing is fitted in advance, so more of the series can be scored.
        test, validation = max(horizon, length // 2), 0
    test, validation = (min(rows, 200 * max(horizon, series.season)) for rows in (test, validation))

    least = test + validation + LEAST_PAST
    items = [item for item in series.items if item.length >= min(least, length)]
    windows = max(affordable // len(series.variates), 1)
    wanted = max(ENOUGH_WINDOWS, FEW_WINDOWS * len(items))
    each = min(max(min(windows, wanted) // len(items), 1), MOST_WINDOWS)
    stride = max(-(-(test - horizon) // (each - 1)), 1) if each > 1 else horizon
    steps = min((test - horizon) // stride, each - 1)
    test = horizon + steps * stride  # The last window then ends where the series does.
    validation = validation if steps else min(validation, horizon)
    sample = replace(series, items=_spread(items, windows // (steps + 1)))
    return BacktestPlan(series, sample, horizon, context, Split(REST, validation, test), stride)


def _points(series: SeriesSet, held_out: int) -> int:
    return sum(int(np.isfinite(item.values[:, :-held_out]).sum()) for item in series.items)


def _narrowed(series: SeriesSet, most: int) -> SeriesSet:
    """In a file too wide to score whole, each column becomes an item, so that some can be left out."""
    if len(series.variates) <= most:
        return series
    items = [
        replace(item, values=item.values[[row]], key=(*item.key, name))
        for item in series.items
        for row, name in enumerate(series.variates)
    ]
    return replace(series, items=items, variates=("value" + "_" * ("value" in series.covariates),))


def _spread(items: list[Series], most: int) -> list[Series]:
    return [items[at] for at in np.linspace(0, len(items) - 1, min(max(most, 1), len(items)), dtype=int)]
