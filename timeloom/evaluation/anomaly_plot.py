"""A picture of the series with the most flagged points."""

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from timeloom.evaluation.anomalies import Anomalies
from timeloom.evaluation.plots import COLORS, INK, MOST_PANELS, STYLE, shorten, time_axis


def draw_anomalies(found: Anomalies) -> Figure:
    series = found.series
    counts = {
        (item, row): int(found.flagged(item)[row].sum())
        for item in range(len(series.items))
        for row in found.rows
    }
    shown = sorted(sorted(counts, key=lambda place: -counts[place])[:MOST_PANELS])
    with rc_context(STYLE):
        figure = Figure(figsize=(11, 0.9 + len(shown) * (3.2 if len(shown) == 1 else 1.9)))
        for axes, (number, row) in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
            item, flagged = series.items[number], found.flagged(number)[row]
            times, values = time_axis(axes, item.timestamps, 10), item.values[row]
            expected, reach = found.expected[number][row], found.threshold * found.deviations[number][row]
            axes.fill_between(
                times,
                expected - reach,
                expected + reach,
                color=COLORS[0],
                alpha=0.25,
                lw=0,
                label="expected range",
            )
            axes.plot(times, values, color=INK, linewidth=0.7, label="observed")
            axes.scatter(
                np.asarray(times)[flagged], values[flagged], 22, COLORS[4], zorder=3, label="flagged"
            )
            axes.set_title(f"{shorten(series.label(number, row))}: {counts[number, row]:,} flagged")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        most = f", the {len(shown)} series with the most" * (len(counts) > len(shown))
        title = shorten(f"{series.name}: anomalies{most}", 110)
        figure.suptitle(title, x=0.012, ha="left", fontsize=12, fontweight="bold")
    return figure
