"""Pictures of forecasts: the recent past, the forecast with its intervals, and what happened if known."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, rc_context, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

from timeloom.errors import TimeloomError, listed, note_logger
from timeloom.evaluation.scores import Example
from timeloom.files import replacing
from timeloom.forecasters.frames import Explanation
from timeloom.forecasters.items import with_totals
from timeloom.forecasters.quantiles import DECILES
from timeloom.series import SeriesSet
from timeloom.totals.hierarchy import ALL

logger = note_logger(__name__)
warnings.filterwarnings("ignore", "Glyph .* missing from")  # One for each letter. `render` says it once.

MOST_PANELS = 8
MOST_EFFECTS = 6
FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
INK, MUTED, FAINT = "#24292f", "#6e7781", "#e6e9ed"
COLORS = ("#1f6feb", "#d9730d", "#1a7f37", "#8250df", "#cf222e", "#0b8793", "#9a6700", "#bf3989")

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # A column called "$ in, $ out" is no formula.
    "text.color": INK,
    "axes.edgecolor": "#c6ccd2",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.12,
}


@dataclass(frozen=True)
class Subplot:
    """One series. `times` covers the past and then the horizon."""

    title: str
    times: pd.Index
    past: np.ndarray
    point: np.ndarray
    quantiles: dict[float, np.ndarray]
    actual: np.ndarray | None = None
    rivals: dict[str, np.ndarray] = field(default_factory=dict)  # Other models' point forecasts.
    effects: dict[str, np.ndarray] = field(default_factory=dict)  # What each source added to `point`.


def forecast_panels(
    series: SeriesSet, forecast: pd.DataFrame, explanation: Explanation | None = None
) -> list[Subplot]:
    """The largest few series of a frame from `Forecaster.predict_series`, totals included."""
    names = list(forecast.columns[: forecast.columns.get_loc(series.timestamp_column)])
    keys = forecast[[*names, "target_name"]]
    horizon = int((keys == keys.iloc[0]).all(axis=1).sum())
    sizes = np.abs(np.nan_to_num(forecast["predictions"].to_numpy())).reshape(-1, horizon).sum(axis=1)
    shown = np.argsort(-sizes, kind="stable")[:MOST_PANELS] if len(sizes) > MOST_PANELS else range(len(sizes))
    if len(sizes) > MOST_PANELS:
        logger.info("The plot shows the %d largest of %s series.", MOST_PANELS, f"{len(sizes):,}")
    labels = [tuple(map(str, keys.iloc[index * horizon])) for index in shown]
    if names != list(series.id_columns) or any(ALL in key[:-1] for key in labels):
        groupings = [
            [name for name, label in zip(names, key, strict=False) if label != ALL] for key in labels
        ]
        series = with_totals(series, [names, *groupings])
    items = {tuple(map(str, item.key[: len(names)])): item for item in series.items}
    levels = forecast.columns[forecast.columns.get_loc("predictions") + 1 :]
    panels, steps = [], _shown_steps(horizon, series.season)
    for index, (*key, target) in zip(shown, labels, strict=True):
        rows, item = forecast.iloc[index * horizon : (index + 1) * horizon], items.get(tuple(key))
        times, identity = pd.Index(rows[series.timestamp_column]), "/".join(key)
        panels.append(
            Subplot(
                title=f"{identity}: {target}"
                if identity and len(series.variates) > 1
                else identity or target,
                times=item.timestamps[-steps:].append(times) if item else times,
                past=item.values[series.variates.index(target), -steps:] if item else np.empty(0),
                point=rows["predictions"].to_numpy(),
                quantiles={float(level): rows[level].to_numpy() for level in levels},
                effects=_effects(explanation, slice(index * horizon, (index + 1) * horizon)),
            )
        )
    return panels


def _effects(explanation: Explanation | None, rows: slice) -> dict[str, np.ndarray]:
    effects: dict[str, np.ndarray] = {}
    for name, added in (
        zip(explanation.sources, explanation.added[rows].T, strict=True) if explanation else ()
    ):
        if np.nan_to_num(added).any():
            effects[name] = effects.get(name, 0) + added
    return effects


def backtest_panel(series: SeriesSet, example: Example, rivals: dict[str, np.ndarray]) -> Subplot:
    item, origin = series.items[example.item], example.origin
    start = max(origin - _shown_steps(len(example.point), series.season), 0)
    stop = origin + len(example.point)
    return Subplot(
        title=series.label(example.item, example.variate),
        times=item.timestamps[start:stop],
        past=item.values[example.variate, start:origin],
        point=example.point,
        quantiles=dict(zip(DECILES, example.deciles.T, strict=True)),
        actual=item.values[example.variate, origin:stop],
        rivals=rivals,
    )


def draw_panels(
    panels: Sequence[Subplot], model: str, title: str = "", useless: Sequence[str] = ()
) -> Figure:
    """Where effects moved a forecast, they are drawn to its right, over the horizon alone."""
    colors = _effect_colors(panels)
    columns = 1 if len(panels) <= 3 or colors else 2
    rows = -(-len(panels) // columns)
    with rc_context(STYLE):
        figure = Figure(figsize=(11, 0.7 + rows * (3.4 if rows == 1 else 2.2)))
        grid = (
            figure.add_gridspec(rows, 2, width_ratios=[5, 3])
            if colors
            else figure.add_gridspec(rows, columns)
        )
        for index, panel in enumerate(panels):
            _draw(figure.add_subplot(grid[2 * index if colors else index]), panel)
            if colors:
                _draw_effects(figure.add_subplot(grid[2 * index + 1]), panel, colors)
        entries = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        labels = [shorten(model) if label == "forecast" else label for label in entries]
        legend = figure.legend(
            list(entries.values()), labels, loc="outside lower center", ncols=min(len(labels), 6)
        )
        if useless:
            legend.set_title(shorten(f"Found to be of no use: {listed(useless)}", 150))
        if title:
            figure.suptitle(shorten(title, 110), x=0.012, ha="left", fontsize=12, fontweight="bold")
    return figure


def plot_format(path: str | Path) -> str:
    suffix = Path(path).suffix.lstrip(".").lower()
    if suffix not in FORMATS:
        raise TimeloomError(f"{path}: a plot's name must end in {', '.join(f'.{name}' for name in FORMATS)}.")
    return suffix


def render(figure: Figure, file_format: str, text_as_text: bool = False) -> bytes:
    """The figure as a file's bytes. With `text_as_text` an SVG is set in the reader's fonts."""
    buffer = BytesIO()
    fonts: dict[Any, Any] = {"svg.fonttype": "none" if text_as_text else "path"}
    with rc_context(STYLE | fonts):
        figure.savefig(buffer, format=file_format, dpi=130)
    letters = {ord(letter) for text in figure.findobj(Text) for letter in text.get_text().replace("\n", "")}
    known = [
        get_font(findfont(FontProperties(family=[family]))).get_charmap()
        for family in rcParams["font.family"]
    ]
    if not text_as_text and letters.difference(*known):
        logger.info("The plot's font lacks some letters of the names. Set font.family in a matplotlibrc.")
    return buffer.getvalue()


def save_figure(figure: Figure, path: str | Path) -> None:
    picture = render(figure, plot_format(path))
    with replacing(path) as temporary:
        temporary.write_bytes(picture)


def shorten(text: str, most: int = 50) -> str:
    """One printable line. A long one loses its middle, since paths differ at the end."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}"


def _shown_steps(horizon: int, season: int) -> int:
    return max(3 * horizon, min(4 * season, 12 * horizon), 30)


def _effect_colors(panels: Sequence[Subplot]) -> dict[str, str]:
    """For the sources that count most, each panel weighing the same."""
    shares: Counter[str] = Counter()
    for panel in panels:
        sizes = {name: np.nansum(np.abs(added)) for name, added in panel.effects.items()}
        shares.update({name: size / sum(sizes.values()) for name, size in sizes.items()})
    return dict(zip((name for name, _ in shares.most_common(MOST_EFFECTS)), COLORS[1:], strict=False))


def _draw_effects(axes: Axes, panel: Subplot, colors: dict[str, str]) -> None:
    ahead = time_axis(axes, panel.times[len(panel.past) :], 6)
    look: dict[str, Any] = {"lw": 1.3, "marker": "o" if len(ahead) <= 12 else None, "ms": 3}
    axes.plot(ahead, np.zeros(len(ahead)), color=MUTED, lw=0.7)
    for name in (name for name in colors if name in panel.effects):
        axes.plot(ahead, panel.effects[name], color=colors[name], label=f" {shorten(name, 30)}", **look)
    if rest := [added for name, added in panel.effects.items() if name not in colors]:
        axes.plot(ahead, sum(rest), color=MUTED, label="all others", **look)
    axes.set_title(
        "What each added" if panel.effects else "Nothing was added", fontweight="normal", color=MUTED
    )
    axes.grid(visible=False, axis="x")


def time_axis(axes: Axes, times: pd.Index, most_ticks: int) -> pd.Index:
    if not isinstance(times, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most_ticks, integer=True))
        return times
    locator = dates.AutoDateLocator(minticks=most_ticks // 2 - 1, maxticks=most_ticks)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return times.tz_localize(None)  # Shown as the local clock read.


def value_axis(axes: Axes) -> None:
    """Millions in full, where matplotlib would put a small 1e6 in the corner."""
    if 1e4 <= np.abs(axes.get_ylim()).max() < 1e13 and np.ptp(axes.get_ylim()) > 20:
        axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(visible=False, axis="x")


def _draw(axes: Axes, panel: Subplot) -> None:
    times = time_axis(axes, panel.times, 8)
    before, ahead = times[: len(panel.past)], times[len(panel.past) :]
    marker = "o" if len(ahead) <= 12 else None

    # A value between two gaps has no line to be part of.
    seen = np.pad(np.isfinite(panel.past), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    axes.plot(before, panel.past, color=INK, lw=1, marker=".", ms=3, markevery=alone, label="observed")
    axes.plot(ahead, panel.point, color=COLORS[0], lw=1.6, marker=marker, ms=3, zorder=4, label="forecast")
    if panel.effects:
        plain = panel.point - sum(panel.effects.values())
        axes.plot(ahead, plain, color=MUTED, lw=1, ls="--", zorder=3, label="less the effects")
    for low, high, opacity in _bands(panel.quantiles):
        lower, upper = panel.quantiles[low], panel.quantiles[high]
        look: dict[str, Any] = {
            "color": COLORS[0],
            "alpha": opacity,
            "label": f"{100 * (high - low):.4g}% interval",
        }
        if len(ahead) == 1:
            axes.vlines(ahead, lower, upper, lw=7, **look)
        else:
            axes.fill_between(ahead, lower, upper, lw=0, **look)
    for (name, point), color in zip(panel.rivals.items(), COLORS[1:], strict=False):
        axes.plot(ahead, point, color=color, lw=1, ls="--", marker=marker, ms=2, label=f" {shorten(name)}")
    if panel.actual is not None:
        joined = np.concatenate([panel.past[-1:], panel.actual])
        axes.plot(times[-len(joined) :], joined, color=INK, lw=1, zorder=3)
    if len(before):
        step = slice(len(before) - 1, len(before) + 1)
        axes.plot(times[step], [panel.past[-1], panel.point[0]], color=COLORS[0], lw=1, alpha=0.5)
        axes.axvline(before[-1], color=MUTED, lw=0.7, ls=":")
    axes.set_title(shorten(panel.title))
    value_axis(axes)
    axes.margins(x=0.01)


def _bands(quantiles: dict[float, np.ndarray]) -> list[tuple[float, float, float]]:
    """The widest interval and a middling one, each with its opacity; none for a point forecast."""
    levels = sorted(quantiles)
    pairs = [(levels[index], levels[-1 - index]) for index in range(len(levels) // 2)]
    if not pairs or not (quantiles[levels[-1]] > quantiles[levels[0]]).any():
        return []
    inner = [(*pairs[len(pairs) // 2], 0.3)] if len(pairs) > 1 else []
    return [(*pairs[0], 0.16), *inner]
