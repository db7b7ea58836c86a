"""Trace a Time Tracker into one ONNX file, and check that the file forecasts as the model does.

Run as a script, it writes the bundled model's graphs again.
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
from onnx import TensorProto, compose, helper, inliner
from safetensors.numpy import load
from torch import Tensor, nn

from modeling.backbones import describe
from modeling.time_tracker.experts import PrivateExperts
from modeling.time_tracker.groups import MOST_REGRESSORS
from modeling.time_tracker.inputs import ALONE, Exogenous, calendar_of
from modeling.time_tracker.model import TimeTrackerModel
from timeloom.errors import TimeloomError
from timeloom.files import replacing, write_text
from timeloom.forecasters.exported.operators import OPSET, SOLVE, translating
from timeloom.forecasters.exported.runtime import (
    GRAPH,
    GRAPH_VERSION,
    GROUP_GRAPH,
    INDEX,
    SETTINGS_KEY,
    VERSION_KEY,
    WEIGHTS_OF,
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
warnings.filterwarnings("ignore", module=r"torch\.onnx|timeloom\.forecasters\.exported|__main__")

Weights = dict[str, TensorProto]
Nodes = list[onnx.NodeProto]
_value, _node = helper.make_tensor_value_info, helper.make_node
_DOUBLES, _FLAG, _COUNT = (TensorProto.DOUBLE, None), (TensorProto.BOOL, ()), (TensorProto.INT64, ())


def write_onnx(
    model: Any, path: Path, optimization: Optimization = "standard", lone: bool = True, groups: bool = True
) -> None:
    """`model` is on the CPU, in float32 and evaluation mode, as `load_model` gives it.

    Without `lone` or without `groups`, the graph leaves such series to another, and so opens sooner.
    """
    if not isinstance(model, TimeTrackerModel):
        raise TimeloomError(
            f'Only Time Tracker can be exported, and this checkpoint holds a "{model.config.model_type}" '
            "model. Forecast with its folder."
        )
    if model.graph is not None:
        raise TimeloomError("A Time Tracker with a graph cannot be exported. Forecast with its folder.")
    if type(model).forecast is not TimeTrackerModel.forecast:
        raise TimeloomError(
            f"{type(model).__name__} has its own forecast, which cannot be exported. Use its folder."
        )
    graph = trace(model, lone, groups := groups and model.reads_covariates)
    settings = json.dumps(describe(model), sort_keys=True)
    onnx.helper.set_model_props(graph, {VERSION_KEY: str(GRAPH_VERSION), SETTINGS_KEY: settings})
    with replacing(path) as temporary:
        temporary.touch()  # The runtime's own error would not say why it cannot write.
        session = open_session(graph.SerializeToString(), optimization, save_to=temporary)
        for variates, covariates in [(1, 0)] * lone + [(2, 0), (1, MOST_REGRESSORS + 1)] * groups:
            _require_same_forecast(model, session, variates, covariates)


def write_bundled_graphs(folder: Path) -> None:
    """Write the graphs of the checkpoint in `folder` beside it, without the tensors that it already holds."""
    model, content = read_network(folder), (folder / "model.safetensors").read_bytes()
    stored = {
        (form.shape, form.tobytes()): (key, is_transposed)
        for key, tensor in load(content).items()
        for is_transposed, form in ((True, tensor.T), (False, tensor))
    }
    index: dict[str, Any] = {"sha256": digest_checkpoint(folder, content)}
    for name in (GRAPH, GROUP_GRAPH) if model.reads_covariates else (GRAPH,):
        with TemporaryDirectory() as scratch:
            write_onnx(model, whole := Path(scratch, name), "fused", name == GRAPH, name == GROUP_GRAPH)
            graph = onnx.load(whole)
        weights = index[WEIGHTS_OF[name]] = {}
        for tensor in graph.graph.initializer:
            if found := stored.get((tuple(tensor.dims), tensor.raw_data)):
                weights[tensor.name] = found
                onnx.external_data_helper.set_external_data(tensor, "model.safetensors")
                tensor.ClearField("raw_data")
        with replacing(folder / name) as temporary:
            temporary.write_bytes(graph.SerializeToString())
    write_text(folder / INDEX, json.dumps(index))


@torch.no_grad()
def _require_same_forecast(model: TimeTrackerModel, session: Any, variates: int, covariates: int) -> None:
    """On other sizes than were traced, in case another release of torch fixes one of them in the graph."""
    length, horizon = 9 * model.config.patch_length + 3, model.config.patch_length + 2
    noise = np.random.default_rng(0).normal(0, 0.2, (5, variates + covariates, length + horizon))
    values = np.sin(np.arange(length + horizon) / np.arange(1.0, 6.0)[:, None, None]) + noise
    inputs = {"past_values": values[:, :variates, :length]}
    inputs |= {"covariates": values[:, variates:]} if covariates else {}
    tensors: dict[str, Any] = {name: torch.from_numpy(each) for name, each in inputs.items()}
    expected = model.forecast(prediction_length=horizon, **tensors).point.numpy()
    inputs |= {"periods": np.zeros((5, 4), np.float32), "prediction_length": np.array(horizon, np.int64)}
    (point,) = session.run(["point"], inputs)
    # The median series, since a tie between two experts or two periods may fall either way.
    if point.shape != expected.shape or not np.median(np.abs(point - expected).max(-1)) < TOLERANCE:
        raise TimeloomError(
            f"The graph that torch {torch.__version__} exported does not forecast as the checkpoint does. "
            "Forecast with the checkpoint's folder, or export with another release of torch."
        )


def trace(model: TimeTrackerModel, lone: bool, groups: bool) -> onnx.ModelProto:
    """A graph that forecasts `prediction_length` steps, or embeds if that is 0."""
    model = copy.deepcopy(model).float().cpu().eval().requires_grad_(False)
    for experts in model.modules():
        if isinstance(experts, PrivateExperts):
            experts._dispatch = partial(_run_every_expert, experts)
    past = torch.randn(2, 3, 5 * model.config.patch_length + 1, generator=torch.Generator()).double()
    levels, width = len(model.config.quantile_levels) or 1, model.config.hidden_size
    steps: list[str | int] = ["batch", "variates", "horizon"]
    outputs = {"point": (TensorProto.DOUBLE, steps), "quantiles": (TensorProto.DOUBLE, [*steps, levels])}
    outputs |= {"embedding": (TensorProto.FLOAT, [*steps[:2], width])}
    outputs |= {"mean": (TensorProto.DOUBLE, steps)} if model.config.head_edition > 1 else {}
    weights: Weights = {}

    def branch(prefix: str, nodes: Nodes) -> onnx.GraphProto:
        """The outputs that `nodes` do not give are empty."""
        given, results = {name for node in nodes for name in node.output}, []
        for name, (kind, axes) in outputs.items():
            if (name := f"{prefix}_{name}") not in given:
                empty = helper.make_tensor(name, kind, [0 if isinstance(n, str) else n for n in axes], [])
                nodes.append(_node("Constant", [], [name], value=empty))
            results.append(_value(name, kind, [None] * len(axes)))
        return helper.make_graph(nodes, prefix, [], results)

    def either(condition: str, prefix: str, *branches: onnx.GraphProto) -> onnx.NodeProto:
        names = [prefix + name for name in outputs]
        return _node("If", [condition], names, then_branch=branches[0], else_branch=branches[1])

    inputs = [
        _value("past_values", TensorProto.DOUBLE, ["batch", "variates", "time"]),
        _value("periods", TensorProto.FLOAT, ["batch", 4]),
        _value("prediction_length", *_COUNT),
    ]
    nodes = [_node("Constant", [], ["zero"], value_int=0)]
    nodes.append(_node("Greater", ["prediction_length", "zero"], ["forecasts"]))
    kinds = ["group"] * groups + ["lone"] * lone
    forecasting, *other = (branch(kind, _trace_roll_out(model, weights, past, kind)) for kind in kinds)
    if groups:
        beside = helper.make_tensor_type_proto(TensorProto.DOUBLE, ["batch", "count", "time_and_horizon"])
        inputs.append(helper.make_value_info("covariates", helper.make_optional_type_proto(beside)))
        nodes.append(_node("OptionalHasElement", ["covariates"], ["has_covariates"]))
    if other:
        given = {"past_values": past, "has_covariates": torch.tensor(True)}
        nodes += _trace(model, weights, _is_group, given, "is_group")
        forecasting = branch("forecast", [either("is_group", "forecast_", forecasting, *other)])
    embedding = _trace(model, weights, _embed, {"past_values": past}, "embed_embedding") if lone else []
    nodes.append(either("forecasts", "", forecasting, branch("embed", embedding)))
    results = [_value(name, *form) for name, form in outputs.items()]
    graph = helper.make_graph(nodes, "time_tracker", inputs, results, list(weights.values()))
    opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid(SOLVE.domain, 1)]
    whole = helper.make_model(
        graph, ir_version=IR_VERSION, opset_imports=opsets, producer_name="timeloom", functions=[SOLVE]
    )
    return inliner.inline_local_functions(whole)


def _trace_roll_out(model: TimeTrackerModel, weights: Weights, past: Tensor, kind: str) -> Nodes:
    """A trace holds no loop and no choice, so the parts of a forecast are traced apart and then joined."""
    stage, periods, horizon = partial(_trace, model, weights), torch.zeros(len(past), 4), torch.tensor(7)
    series, calendar, _ = _start(model, past, periods)
    nodes = stage(_start, {"past_values": past, "periods": periods}, "start", "calendar", "blank")
    given = {"series": series, "calendar": calendar, "left": horizon}
    if kind == "group":
        absent = stage(_no_covariates, {"past_values": past, "prediction_length": horizon}, "absent")
        present = [_node("OptionalGetElement", ["covariates"], ["present"])]
        nodes.append(_choice("beside", "has_covariates", present, absent))
        given["beside"] = torch.cat([past, past[..., :7]], -1)[:, :2].flip(0)
    block, *_ = _extend(model, *given.values())
    earlier = block.repeat(1, model.config.reach, 1)
    later = stage(_join, {"block": block, "earlier": earlier}, "joined")
    carried = {"series": _DOUBLES, "left": _COUNT, "earlier": _DOUBLES}
    passed = {"longer": _DOUBLES, "still_left": _COUNT, "so_far": _DOUBLES}
    body = helper.make_graph(
        [
            *stage(_extend, given, "block", "goes_on", "longer", "still_left"),
            _node("Greater", ["round", "zero"], ["is_later"]),
            _choice("so_far", "is_later", later, [_node("Identity", ["block"], ["first"])]),
        ],
        "round",
        [_value(name, *form) for name, form in ({"round": _COUNT, "went_on": _FLAG} | carried).items()],
        [_value(name, *form) for name, form in ({"goes_on": _FLAG} | passed).items()],
    )
    loop = ["", "forecasts", "start", "prediction_length", "blank"], ["fed_back", "none_left", "whole"]
    results = [f"{kind}_{name}" for name in ("point", "quantiles", "mean")[: 1 + model.config.head_edition]]
    end = stage(_finish, {"past_values": past, "whole": block}, *results)
    return [*nodes, _node("Loop", *loop, body=body), *end]


def _choice(output: str, condition: str, if_so: Nodes, if_not: Nodes) -> onnx.NodeProto:
    """`output` is what the last node of the chosen branch gives."""
    then, otherwise = (
        helper.make_graph(nodes, nodes[-1].output[0], [], [_value(nodes[-1].output[0], *_DOUBLES)])
        for nodes in (if_so, if_not)
    )
    return _node("If", [condition], [output], then_branch=then, else_branch=otherwise)


def _embed(model: TimeTrackerModel, past: Tensor) -> Tensor:
    return model.embed(past)


def _is_group(model: TimeTrackerModel, past: Tensor, has_covariates: Tensor) -> Tensor:
    return has_covariates | (past.shape[1] > 1)


def _no_covariates(model: TimeTrackerModel, past: Tensor, horizon: Any) -> Tensor:
    """One that holds nothing changes nothing, and spares the graph a copy that reads none."""
    return past.new_full((past.shape[0], 1, past.shape[2] + horizon), torch.nan)


def _start(model: TimeTrackerModel, past: Tensor, periods: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    sides = model.sides_of(past)
    series, calendar = torch.cat(sides), torch.cat([calendar_of(past, periods)] * len(sides))
    return series, calendar, series[:, :0, None]


def _extend(
    model: TimeTrackerModel, series: Tensor, calendar: Tensor, left: Tensor, covariates: Tensor | None = None
) -> tuple[Tensor, ...]:
    """A round of `_roll_out`: its block, whether there is another round, and that one's series and steps."""
    steps: Any = left.clamp(max=model.config.reach)
    exogenous = ALONE
    if covariates is not None:
        covariates = torch.cat(
            [covariates[..., : covariates.shape[2] - left + steps]] * (1 + model.config.flips)
        )
        exogenous = Exogenous(series.shape[0] // covariates.shape[0], covariates)
    block = model.next_block(series, calendar, steps, exogenous=exogenous)
    return block, left > steps, model.feed_back(series, block), left - steps


def _join(model: TimeTrackerModel, block: Tensor, earlier: Tensor) -> Tensor:
    return torch.cat([earlier, model.keep_width(block, earlier)], 1)


def _finish(model: TimeTrackerModel, past: Tensor, whole: Tensor) -> tuple[Tensor, ...]:
    sides = whole.unflatten(0, (1 + model.config.flips, -1))
    outputs = model.join_sides([sides[side] for side in range(1 + model.config.flips)])
    outputs = outputs.unflatten(0, past.shape[:2])
    parts = (outputs[..., :-1], outputs[..., -1]) if model.config.head_edition > 1 else (outputs,)
    return outputs[..., model.median], *parts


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
) -> Nodes:
    """The nodes of `run`. Its weights join `weights`, named by content so that none is there twice."""
    free_axes = {"past_values": 3, "beside": 3, "periods": 1, "calendar": 1}
    free_axes |= dict.fromkeys(("series", "block", "earlier", "whole"), 2)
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
    write_bundled_graphs(BUNDLED_FOLDERS[BUNDLED])
