"""Graph finetuning: learn which variates a Time Tracker's last layers are to read."""

import csv
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from adapt.inputs import TrainingTask
from adapt.recipe import GraphSettings
from modeling.backbones import build_described, describe
from modeling.base import ForecastModel
from modeling.time_tracker.graph import FRESH_GAIN
from modeling.time_tracker.model import TimeTrackerModel
from timeloom.effects.leads import Leads, find_leads
from timeloom.errors import TimeloomError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FASTEST_RATE = 1e-2  # At which the new weights still learn steadily.
_LEAD_BUFFERS = ("graph.lags", "graph.strengths")


def require_time_tracker(network: ForecastModel) -> None:
    if not isinstance(network, TimeTrackerModel) or network.graph is not None:
        raise TimeloomError(
            "--method graph needs a Time Tracker that has no graph yet. Choose another "
            "--model, or --method dualweaver, which takes any."
        )


def open_layers(network: ForecastModel, task: TrainingTask) -> TimeTrackerModel:
    """`add_graph`, with the leads that the training part shows."""
    series, graph, context = task.series, task.settings.graph, task.settings.data.context
    rows = zip(series.items, task.timeline.trained_rows, strict=True)
    trained = [item.values[:, each.start : each.stop] for item, each in rows]
    leads = find_leads(trained, series.season, context) if graph.lagged else None
    rate = max(task.settings.learning_rates)
    return add_graph(network, graph, len(series.variates), context, task.known_graph, leads, rate)


def add_graph(
    network: ForecastModel,
    settings: GraphSettings,
    variates: int,
    context: int,
    known: np.ndarray | None,
    leads: Leads | None = None,
    rate: float = FASTEST_RATE,
) -> TimeTrackerModel:
    """A copy that forecasts exactly as `network` does, with the layers that mix and the head trainable.

    A network that was pretrained on groups mixes as it did, and any other has its last layers opened.
    `rate` is the highest that it will train at. What is new learns faster, or the rest would overfit first.
    """
    config = network.config
    mixed = 0 if config.group_layers else min(settings.mixed_layers, config.num_hidden_layers)
    changes = {
        "mixed_layers": mixed,
        "max_neighbors": settings.max_neighbors if mixed else config.max_neighbors,
        "gated_mixing": True,
        "graph_length": context,
        "graph_variates": variates,
        "known_graph": known is not None,
        "lagged_graph": leads is not None,
        "neighbor_gain": min(max(FASTEST_RATE / rate, 1), FRESH_GAIN),
    }
    model: Any = build_described(describe(network) | changes)
    given = {} if known is None else {"graph.known": torch.from_numpy(known)}
    if leads is not None:
        given |= {f"graph.{name}": torch.from_numpy(each) for name, each in leads._asdict().items()}
    model.load_state_dict(model.state_dict() | network.state_dict() | given)
    for module in (model.embedding, *model.layers[: -model.graph_layers]):
        module.requires_grad_(False)
    return model.to(network.device).eval()


def recall_leads(model: ForecastModel, folder: Path) -> None:
    """A run goes on with the leads that it began with. Another machine or release may find others."""
    leads = {name: each for name, each in model.named_buffers() if name.endswith(_LEAD_BUFFERS)}
    if leads and (file := next(folder.glob("saves/step-*/model.safetensors"), None)):
        # The loop explains a save that is damaged, or another model's.
        with suppress(SafetensorError, RuntimeError), safe_open(file, "pt") as saved:
            for name, buffer in leads.items():
                buffer.copy_(saved.get_tensor(name))


def read_adjacency(path: str | Path, variates: Sequence[str]) -> np.ndarray:
    """A square matrix of weights: bare, in the order of the variates, or under a header that names them."""
    try:
        with Path(path).open(encoding="utf-8-sig", newline="") as file:
            rows = [[cell.strip() for cell in row] for row in csv.reader(file) if row]
    except (OSError, UnicodeDecodeError, csv.Error) as error:
        raise TimeloomError(f"{path} could not be read as a CSV matrix ({error}).") from None
    count = len(variates)
    row_names = column_names = list(variates)
    if len(rows) == count + 1:
        header, *rows = rows
        row_names = column_names = header[-count:]
        if len(rows[0]) == count + 1:
            row_names, rows = [row[0] for row in rows], [row[1:] for row in rows]
    if len(rows) != count or any(len(row) != count for row in rows):
        raise TimeloomError(f"{path} must have a row and a column for each of the {count} variates.")
    if missing := [name for name in variates if name not in row_names or name not in column_names]:
        raise TimeloomError(f'{path} does not name the variate "{missing[0]}". Add its row and its column.')
    try:
        weights = np.array(rows, dtype=np.float32)
    except ValueError as error:
        raise TimeloomError(f"{path} must hold only numbers ({error}).") from None
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise TimeloomError(f"{path} must hold weights of 0 or more, with 0 for no edge.")
    return weights[np.ix_(*([names.index(name) for name in variates] for names in (row_names, column_names)))]


@torch.no_grad()
def draw_graph(network: TimeTrackerModel, past: torch.Tensor, variates: Sequence[str]) -> "Figure":
    """How often each variate attends to each other over the windows in `past`, and which lead which."""
    from matplotlib import rc_context, ticker
    from matplotlib.figure import Figure

    from timeloom.evaluation.pairs import label_pairs
    from timeloom.evaluation.plots import COLORS, STYLE

    parts = past.split(max(512 // len(variates), 1))
    counts = torch.stack([network.adjacency(part.to(network.device)).sum(0) for part in parts])
    shares = counts.sum(0) / len(past)
    with rc_context(STYLE | {"axes.grid": False}):
        figure = Figure(figsize=(7, 6))
        axes = figure.add_subplot()
        image = axes.imshow(shares.fill_diagonal_(torch.nan).cpu().numpy(), cmap="Blues", vmin=0, vmax=1)
        figure.colorbar(image, label="share of windows", format=ticker.PercentFormatter(1), shrink=0.8)
        kind = "known" if network.config.known_graph else "learned"
        axes.set(title=f"The {kind} graph", ylabel="this variate", xlabel="attends to this one")
        lags = None if network.graph is None else network.graph.lags
        if lags is not None and (leads := ((lags > 0) & (shares > 0.5)).nonzero().tolist()):
            followers, leaders = zip(*leads, strict=True)
            axes.scatter(leaders, followers, min(80, 800 / len(variates)), COLORS[1], label="leads it")
            figure.legend(loc="outside lower left")
        label_pairs(axes, variates)
    return figure
