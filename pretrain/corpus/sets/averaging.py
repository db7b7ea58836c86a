"""Average a part to coarser calendar steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pretrain.corpus.sets.panels import Role, SetPart
from timeloom.periods import DAY, WEEK, YEAR, calendar_periods

COARSER_STEPS = ("5min", "15min", "h", "D", "W", "MS", "QS")
SHORTEST_AVERAGED = 32
# Below this, a factor that is not whole would mix steps of very unequal lengths.
LEAST_UNEVEN_FACTOR = 4


def coarser_parts(part: SetPart) -> Iterator[SetPart]:
    """The part at each coarser step that leaves a series of it long enough."""
    for step in COARSER_STEPS:
        periods = calendar_periods(step)
        # A week of business days has five steps, so the longest unit that is still whole gives the factor.
        unit = DAY if periods[DAY] >= 1 else WEEK if periods[WEEK] >= 1 else YEAR
        factor = round(float(part.periods[unit] / periods[unit]), 4)
        if factor >= (2 if factor.is_integer() else LEAST_UNEVEN_FACTOR):
            long_enough = part.only(
                (part.lengths >= SHORTEST_AVERAGED * factor) & (part.roles != Role.CATEGORY)
            )
            if len(long_enough.rows):
                yield _average(long_enough, factor, periods)


def _average(part: SetPart, factor: float, periods: np.ndarray) -> SetPart:
    """A factor of 30.44 makes months of 30 or 31 days, so that a year has just twelve.

    A new step is missing unless half of its values are there.
    """
    series = []
    for start, stop in zip(part.starts.tolist(), part.stops.tolist(), strict=True):
        edges = (np.arange(int((stop - start) / factor) + 1) * factor).astype(np.int64)
        values = part.values[start : start + edges[-1]]
        observed = ~np.isnan(values)
        counts = np.add.reduceat(observed, edges[:-1], dtype=np.int32)
        sums = np.add.reduceat(np.where(observed, values, 0), edges[:-1], dtype=np.float64)
        series.append(sums / np.where(2 * counts >= np.diff(edges), counts, np.nan))
    offsets = np.cumsum([0, *map(len, series)])
    values = np.concatenate(series, dtype=np.float32)
    averaged = replace(part, periods=periods, values=values, firsts=part.firsts / factor, averaged=True)
    return replace(averaged, starts=offsets[:-1], stops=offsets[1:])
