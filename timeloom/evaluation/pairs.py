"""Pictures with a cell for each pair of variates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from timeloom.evaluation.plots import STYLE, shorten
from timeloom.series import SeriesSet

MOST_LABELS = 40
MOST_STEPS = 4096


def draw_correlations(series: SeriesSet) -> Figure:
    """Of the latest changes over a season. A shared trend or season would else make all pairs look alike."""
    steps = max(MOST_STEPS // len(series.items), 8) + series.season
    frames = [pd.DataFrame(item.values[:, -steps:].T) for item in series.items]
    changes = [each.diff(series.season if len(each) > 2 * series.season else 1) for each in frames]
    correlations = pd.concat([each / each.std() for each in changes]).corr().to_numpy(copy=True)
    np.fill_diagonal(correlations, np.nan)
    with rc_context(STYLE | {"axes.grid": False}):
        figure = Figure(figsize=(7, 6))
        axes = figure.add_subplot()
        figure.colorbar(
            axes.imshow(correlations, cmap="RdBu", vmin=-1, vmax=1), label="correlation", shrink=0.8
        )
        label_pairs(axes, series.variates)
    return figure


def label_pairs(axes: Axes, variates: Sequence[str]) -> None:
    if len(variates) <= MOST_LABELS:
        labels = [shorten(name, 24) for name in variates]
        axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right")
        axes.set_yticks(range(len(labels)), labels)
