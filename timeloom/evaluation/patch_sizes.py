"""A picture of the patch size that TimeMosaic gives each region of a series."""

from itertools import islice, product
from typing import Any

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from timeloom.errors import TimeloomError, note_logger
from timeloom.evaluation.plots import COLORS, INK, MOST_PANELS, STYLE, shorten
from timeloom.series import SeriesSet

logger = note_logger(__name__)

_OPACITY = 0.25


def draw_patch_sizes(model: Any, series: SeriesSet) -> Figure:
    """The last context of the first few series, each patch shaded by its size."""
    if not hasattr(model, "patch_sizes"):
        raise TimeloomError(
            f"only TimeMosaic chooses patch sizes, and this model is a {model.config.model_type}."
        )
    if (count := len(series.items) * len(series.variates)) > MOST_PANELS:
        logger.info("The plot shows the first %d of %s series.", MOST_PANELS, f"{count:,}")
    places = list(islice(product(range(len(series.items)), range(len(series.variates))), MOST_PANELS))
    colors = {size: COLORS[index % len(COLORS)] for index, size in enumerate(model.config.patch_sizes)}
    with rc_context(STYLE):
        figure = Figure(figsize=(11, 0.9 + 1.3 * len(places)))
        panels = figure.subplots(len(places), sharex=True, squeeze=False)[:, 0]
        for axes, (item, variate) in zip(panels, places, strict=True):
            past = series.items[item].values[:, -model.config.context_length :]
            sizes = model.patch_sizes(torch.tensor(past[None], device=model.device))[0, variate].tolist()
            _draw(axes, past[variate], sizes, colors)
            axes.set_title(shorten(series.label(item, variate)))
        panels[-1].set_xlabel("steps before the forecast")
        keys = [
            Patch(color=color, alpha=_OPACITY, label=f"patches of {size}") for size, color in colors.items()
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure


def _draw(axes: Axes, past: np.ndarray, sizes: list[int], colors: dict[int, str]) -> None:
    region = max(colors)
    for index, size in enumerate(sizes):
        first = (index - len(sizes)) * region - 0.5
        for start in first + np.arange(0, region, size):
            axes.axvspan(start, start + size, facecolor=colors[size], alpha=_OPACITY, lw=0)
            axes.axvline(start, color="white", lw=1.5)
    axes.plot(np.arange(-len(past), 0), past, color=INK, lw=1)
    axes.set_xlim(-len(sizes) * region - 0.5, -0.5)
    axes.grid(visible=False)
