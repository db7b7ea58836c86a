"""Pictures of a fusor: its weights over time, what moves them, and how it compares."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import dates, rc_context, ticker
from matplotlib.figure import Figure

from fuse.comparison import FUSOR, Comparison
from modeling.fusor.features import FEATURE_GROUPS, FEATURE_NAMES
from timeloom.evaluation.plots import COLORS, INK, MOST_PANELS, MUTED, STYLE, save_figure, shorten

_PALETTE = (*COLORS, "#8c959f", "#9ecbff", "#ffc680", "#8ddb8c")
_MOST_POINTS = 400


def save_plots(comparisons: Sequence[Comparison], feature_weights: np.ndarray, folder: Path) -> None:
    """`feature_weights` are the gate's, (members, features)."""
    shown, members = comparisons[:MOST_PANELS], [shorten(name) for name in comparisons[0].validation.members]
    with rc_context(STYLE):
        save_figure(draw_weights(shown), folder / "weights.png")
        save_figure(_feature_effects(feature_weights, members), folder / "features.png")
        save_figure(_top_k_curves(shown), folder / "ensembles.png")


@rc_context(STYLE)
def draw_weights(comparisons: Sequence[Comparison]) -> Figure:
    members = [shorten(name) for name in comparisons[0].validation.members]
    figure = Figure(figsize=(10, 0.6 + 2.8 * len(comparisons)))
    colors = [color for color, _ in zip(cycle(_PALETTE), members)]
    for axes, each in zip(figure.subplots(len(comparisons), squeeze=False)[:, 0], comparisons, strict=True):
        size = -(-len(each.weights) // _MOST_POINTS)
        means = pd.DataFrame(each.weights).groupby(np.arange(len(each.weights)) // size).mean()
        layers = axes.stackplot(each.times[::size], means.to_numpy().T, colors=colors, linewidth=0)
        averaged = f", in means of {size}" if size > 1 else ""
        part = "test" if each.test else "validation"
        axes.set_title(f"{shorten(each.file)}: the members' weights on the {part} windows{averaged}")
        axes.margins(0)
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        if isinstance(each.times, pd.DatetimeIndex):
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    figure.legend(layers[::-1], members[::-1], loc="outside right center")
    return figure


def _feature_effects(weights: np.ndarray, members: list[str]) -> Figure:
    effects = weights - weights.mean(0)  # A softmax ignores what all members share.
    limit = float(np.abs(effects).max()) or 1.0
    figure = Figure(figsize=(10, 2.2 + 0.32 * len(members)))
    axes = figure.subplots()
    image = axes.imshow(effects, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
    axes.set_title("Which features favour which member (blue: a high value raises its weight)")
    axes.set_xticks(range(len(FEATURE_NAMES)), FEATURE_NAMES, rotation=50, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(members)), members)
    axes.grid(False)
    for edge in np.cumsum([len(names) for names in FEATURE_GROUPS.values()])[:-1]:
        axes.axvline(edge - 0.5, color=INK, linewidth=0.8)
    figure.colorbar(image, label="logit per deviation", pad=0.01)
    return figure


def _top_k_curves(comparisons: Sequence[Comparison]) -> Figure:
    figure = Figure(figsize=(8, 0.4 + 3 * len(comparisons)))
    for axes, each in zip(figure.subplots(len(comparisons), squeeze=False)[:, 0], comparisons, strict=True):
        members, ensembles = each.latest
        counts = range(1, len(members) + 1)
        for average, color in zip(("mean", "median"), COLORS[1:], strict=False):
            errors = [ensembles[f"{average} of top {count}"].mse for count in counts]
            axes.plot(counts, errors, "o-", color=color, label=f"{average} of the top k")
        axes.axhline(
            ensembles["forward selection"].mse, color=MUTED, linestyle="--", label="forward selection"
        )
        axes.axhline(ensembles[FUSOR].mse, color=COLORS[0], linewidth=2, label=FUSOR)
        axes.set_title(f"{shorten(each.file)}: {'test' if each.test else 'validation'} MSE")
        axes.set(xticks=counts, xlabel="k, with the members ranked on validation")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure
