"""Group windows that follow each other through a series, so that one fit of the effects serves a run."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from timeloom.effects.batches import chunks_of
from timeloom.series.panel import Panel

STALE = 1 / 8  # The most of a window's past that its fit has not seen.


class Runs(NamedTuple):
    """Runs of one length. Each is fitted where it begins, on nothing that comes later."""

    firsts: Panel  # The past before each run.
    horizon: int  # From there to the end of its last forecast.
    items: np.ndarray  # The windows, by their places in the panel.
    run: np.ndarray  # Which of `firsts` each follows,
    lags: np.ndarray  # and by how many steps: a multiple of the stride.


def runs_of(panel: Panel, stride: int) -> Iterator[Runs]:
    """`panel` holds windows that each forecast `stride` steps, with all covariates known ahead."""
    # Runs begin on round steps of the grid, so that items still end together and can share evidence.
    turns = 2 ** np.log2(np.maximum(STALE * panel.lengths / stride, 1)).astype(int)
    lags = panel.origin // stride % turns * stride
    _, run = np.unique(np.column_stack([panel.source, panel.stop - lags]), axis=0, return_inverse=True)
    order = np.lexsort((lags, run := run.ravel()))
    earliest, latest = (order[np.diff(run[order], **edge) != 0] for edge in ({"prepend": -1}, {"append": -1}))
    firsts = panel.windows(earliest, (panel.lengths - lags)[earliest])
    for longest in np.unique(lags[latest]).tolist():
        alike = np.flatnonzero(lags[latest] == longest)
        for chosen in (alike[places] for places in chunks_of(firsts[alike], longest)):
            items = np.flatnonzero(np.isin(run, chosen))
            yield Runs(
                firsts[chosen], longest + stride, items, np.searchsorted(chosen, run[items]), lags[items]
            )
