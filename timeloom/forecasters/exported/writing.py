"""Trace a Time Tracker into one ONNX file, and check that the file forecasts as the model does.

Run as a script, it writes the bundled model's graph again.
"""

import copy
import hashlib
import io
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, compose, helper
from safetensors.numpy import load
from torch import Tensor, nn

from modeling.backbones import describe
from modeling.time_tracker.experts import PrivateExperts
from modeling.time_tracker.inputs import calendar_of
from modeling.time_tracker.model import TimeTrackerModel
from timeloom.errors import TimeloomError
from timeloom.files import replacing, write_text
from timeloom.forecasters.exported.operators import OPSET, translating
from timeloom.forecasters.exported.runtime import (
    GRAPH,
    GRAPH_VERSION,
    INDEX,
    SETTINGS_KEY,
    VERSION_KEY,
    Optimization,
    digest_checkpoint,
    open_session,
)
from timeloom.forecasters.networks import read_network
from timeloom.migrations import BUNDLED, BUNDLED_FOLDERS

TOLERANCE = 1e-3  # Of a series' deviation. Rounding gives about a thousandth of this.
IR_VERSION = 8

# The written graph is checked against the model, at other sizes than were traced.
warnings.filterwarnings("ignore", category=torch.jit.TracerWarning)
warnings.filterwarnings("ignore", module=r"torch\.onnx|timeloom\.forecasters\.exported")

Weights = dict[str, TensorProto]
_value = helper.make_tensor_value_info


def write_onnx(model: Any, path: Path, optimization: Optimization = "standard") -> None:
    """`model` is on the CPU, in float32 and evaluation mode, as `load_model` gives it."""
    if not isinstance(model, TimeTrackerModel):
        raise TimeloomError(
            f'Only Time Tracker can be exported, and this checkpoint holds a "{model.config.model_type}" '
            "model. Forecast with its folder."
        )
    if model.mixes_variates:
        raise TimeloomError("A Time Tracker with mixed_layers cannot be exported. Forecast with its folder.")
    graph = trace(model)
    settings = json.dumps(describe(model), sort_keys=True)
    onnx.helper.set_model_props(graph, {VERSION_KEY: str(GRAPH_VERSION), SETTINGS_KEY: settings})
    with replacing(path) as temporary:
        temporary.touch()  # The runtime's own error would not say why it cannot write.
        session = open_session(graph.SerializeToString(), optimization, save_to=temporary)
        _require_same_forecast(model, session)


def write_bundled_graph(folder: Path) -> None:
    """Write the graph of the checkpoint in `folder` beside it, without the tensors that it already holds."""
    with TemporaryDirectory() as scratch:
        write_onnx(read_network(folder), whole := Path(scratch, GRAPH), "fused")
        graph = onnx.load(whole)
    content = (folder / "model.safetensors").read_bytes()
    stored = {
        (form.shape, form.tobytes()): (key, is_transposed)
        for key, tensor in load(content).items()
        for is_transposed, form in ((True, tensor.T), (False, tensor))
    }
    weights = {}
    for tensor in graph.graph.initializer:
        if found := stored.get((tuple(tensor.dims), tensor.raw_data)):
            weights[tensor.name] = found
            onnx.external_data_helper.set_external_data(tensor, "model.safetensors")
            tensor.ClearField("raw_data")
    with replacing(folder / GRAPH) as temporary:
        temporary.write_bytes(graph.SerializeToString())
    write_text(folder / INDEX, json.dumps({"sha256": digest_checkpoint(folder, content), "weights": weights}))


@torch.no_grad()
def _require_same_forecast(model: TimeTrackerModel, session: Any) -> None:
    """On other sizes than were traced, in case another release of torch fixes one of them in the graph."""
    time, horizon = np.arange(9 * model.config.patch_length + 3), model.config.patch_length + 2
    noise = np.random.default_rng(0).normal(0, 0.2, (5, 1, len(time)))
    past = np.sin(time / np.arange(1.0, 6.0)[:, None, None]) + noise
    expected = model.forecast(torch.from_numpy(past), horizon).point.numpy()
    inputs = {"past_values": past, "periods": np.zeros((len(past), 4), np.float32)}
    (point,) = session.run(["point"], inputs | {"prediction_length": np.array(horizon, np.int64)})
    # The median series, since a tie between two experts or two periods may fall either way.
    if point.shape != expected.shape or not np.median(np.abs(point - expected).max(-1)) < TOLERANCE:
        raise TimeloomError(
            f"The graph that torch {torch.__version__} exported does not forecast as the checkpoint does. "
            "Forecast with the checkpoint's folder, or export with another release of torch."
        )


def trace(model: TimeTrackerModel) -> onnx.ModelProto:
    """A graph that forecasts `prediction_length` steps, or embeds if that is 0."""
    model = copy.deepcopy(model).float().cpu().eval().requires_grad_(False)
    for experts in model.modules():
        if isinstance(experts, PrivateExperts):
            experts._dispatch = partial(_run_every_expert, experts)
    past = torch.randn(2, 3, 5 * model.config.patch_length + 1, generator=torch.Generator()).double()
    levels, width = len(model.config.quantile_levels) or 1, model.config.hidden_size
    outputs: dict[str, tuple[int, list[str | int]]] = {
        "point": (TensorProto.DOUBLE, ["batch", "variates", "horizon"]),
        "quantiles": (TensorProto.DOUBLE, ["batch", "variates", "horizon", levels]),
        "embedding": (TensorProto.FLOAT, ["batch", "variates", width]),
    }
    weights: Weights = {}

    def branch(prefix: str, nodes: list[onnx.NodeProto]) -> onnx.GraphProto:
        """The outputs that `nodes` do not give are empty."""
        given, results = {name for node in nodes for name in node.output}, []
        for name, (kind, axes) in outputs.items():
            if (name := f"{prefix}_{name}") not in given:
                empty = helper.make_tensor(name, kind, [0 if isinstance(n, str) else n for n in axes], [])
                nodes.append(helper.make_node("Constant", [], [name], value=empty))
            results.append(_value(name, kind, [None] * len(axes)))
        return helper.make_graph(nodes, prefix, [], results)

    forecasting = branch("forecast", _trace_roll_out(model, weights, past))
    embedding = branch("embed", _trace(model, weights, _embed, {"past_values": past}, "embed_embedding"))
    nodes = [
        helper.make_node("Cast", ["prediction_length"], ["forecasts"], to=TensorProto.BOOL),
        helper.make_node("If", ["forecasts"], list(outputs), then_branch=forecasting, else_branch=embedding),
    ]
    inputs = [
        _value("past_values", TensorProto.DOUBLE, ["batch", "variates", "time"]),
        _value("periods", TensorProto.FLOAT, ["batch", 4]),
        _value("prediction_length", TensorProto.INT64, []),
    ]
    results = [_value(name, *form) for name, form in outputs.items()]
    graph = helper.make_graph(nodes, "time_tracker", inputs, results, list(weights.values()))
    return helper.make_model(
        graph, ir_version=IR_VERSION, opset_imports=[helper.make_opsetid("", OPSET)], producer_name="timeloom"
    )


def _trace_roll_out(model: TimeTrackerModel, weights: Weights, past: Tensor) -> list[onnx.NodeProto]:
    """A trace cannot hold a loop, so the start, a round and the end are traced apart and then joined."""
    stage, periods = partial(_trace, model, weights), torch.zeros(len(past), 4)
    series, calendar, blank = _start(model, past, periods)
    so_far, _ = _extend(model, series, calendar, blank, horizon := torch.tensor(7))

    start = stage(_start, {"past_values": past, "periods": periods}, "series", "calendar", "blank")
    given = {"series": series, "calendar": calendar, "earlier": so_far, "prediction_length": horizon + 7}
    carried, flag = (TensorProto.DOUBLE, [None, None, blank.shape[-1]]), (TensorProto.BOOL, ())
    body = helper.make_graph(
        stage(_extend, given, "longer", "goes_on"),
        "round",
        [_value("round", TensorProto.INT64, []), _value("went_on", *flag), _value("earlier", *carried)],
        [_value("goes_on", *flag), _value("longer", *carried)],
    )
    end = stage(_finish, {"past_values": past, "whole": so_far}, "forecast_point", "forecast_quantiles")
    return [*start, helper.make_node("Loop", ["", "forecasts", "blank"], ["whole"], body=body), *end]


def _embed(model: TimeTrackerModel, past: Tensor) -> Tensor:
    return model.embed(past)


def _start(model: TimeTrackerModel, past: Tensor, periods: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The forecast starts with a blank patch, so that the first round has a width to keep like the rest."""
    sides = model.sides_of(past)
    series, calendar = torch.cat(sides), torch.cat([calendar_of(past, periods)] * len(sides))
    levels = len(model.config.quantile_levels) or 1
    return series, calendar, series.new_zeros(series.shape[0], model.config.patch_length, levels)


def _extend(
    model: TimeTrackerModel, series: Tensor, calendar: Tensor, earlier: Tensor, horizon: Tensor
) -> tuple[Tensor, Tensor]:
    fed_back = earlier[:, model.config.patch_length :, model.median]
    left = horizon - fed_back.shape[1]
    steps: Any = left.clamp(max=model.config.reach)
    block = model.next_block(torch.cat([series, fed_back], 1), calendar, steps)
    return torch.cat([earlier, model.keep_width(block, earlier)], 1), left > steps


def _finish(model: TimeTrackerModel, past: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    sides = whole[:, model.config.patch_length :].unflatten(0, (1 + model.config.flips, -1))
    quantiles = model.join_sides([sides[side] for side in range(1 + model.config.flips)])
    quantiles = quantiles.unflatten(0, past.shape[:2])
    return quantiles[..., model.median], quantiles


def _run_every_expert(experts: PrivateExperts, tokens: Tensor, chosen: Tensor, live: Tensor) -> Tensor:
    """ONNX has no grouped product, so each token goes through all the experts and keeps its own."""
    outputs = (tokens @ experts.up.mT).relu() @ experts.down.mT
    rows = chosen.view(-1, experts.per_token) * tokens.shape[0] + torch.arange(tokens.shape[0])[:, None]
    return outputs.flatten(0, 1).index_select(0, rows.flatten())


class _Stage(nn.Module):
    def __init__(self, model: TimeTrackerModel, run: Callable[..., Any]) -> None:
        super().__init__()
        self.model, self.run = model, run

    def forward(self, *inputs: Tensor) -> Any:
        return self.run(self.model, *inputs)


def _trace(
    model: TimeTrackerModel,
    weights: Weights,
    run: Callable[..., Any],
    inputs: dict[str, Tensor],
    *outputs: str,
) -> list[onnx.NodeProto]:
    """The nodes of `run`. Its weights join `weights`, named by content so that none is there twice."""
    free_axes = {"past_values": 3, "periods": 1, "series": 2, "calendar": 1, "earlier": 2, "whole": 2}
    axes = {name: {axis: f"{name}_{axis}" for axis in range(free_axes.get(name, 0))} for name in inputs}
    file = io.BytesIO()
    with translating(), torch.no_grad():
        torch.onnx.export(
            _Stage(model, run).eval(),
            tuple(inputs.values()),
            file,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=list(outputs),
            dynamic_axes=axes,
            opset_version=OPSET,
            dynamo=False,
        )
    graph = onnx.load_from_string(file.getvalue()).graph
    graph = compose.add_prefix_graph(graph, run.__name__, rename_inputs=False, rename_outputs=False)
    names = {run.__name__ + name: name for name in (*inputs, *outputs)}  # Older releases prefix these too.
    for weight in graph.initializer:
        traced_name, weight.name = weight.name, ""
        weight.name = names[traced_name] = (
            f"weight_{hashlib.sha256(weight.SerializeToString()).hexdigest()[:16]}"
        )
        weights[weight.name] = weight
    for node in graph.node:
        for edges in (node.input, node.output):
            edges[:] = [names.get(name, name) for name in edges]
    return list(graph.node)


if __name__ == "__main__":
    write_bundled_graph(BUNDLED_FOLDERS[BUNDLED])
