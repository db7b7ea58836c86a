"""Write a checkpoint as one ONNX file, once the file has been seen to forecast as the checkpoint does."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import onnx
import torch
from safetensors.numpy import load

from modeling.backbones import describe
from modeling.time_tracker.model import TimeTrackerModel
from timeloom.errors import TimeloomError
from timeloom.files import replacing, write_text
from timeloom.forecasters.exported.bundled import GRAPH, INDEX, digest_checkpoint
from timeloom.forecasters.exported.runtime import (
    GRAPH_VERSION,
    SETTINGS_KEY,
    VERSION_KEY,
    Optimization,
    open_session,
)
from timeloom.forecasters.exported.tracing import trace
from timeloom.forecasters.networks import read_network
from timeloom.migrations import BUNDLED, BUNDLED_FOLDERS

TOLERANCE = 1e-3  # Of a series' deviation. Rounding gives about a thousandth of this.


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


if __name__ == "__main__":
    write_bundled_graph(BUNDLED_FOLDERS[BUNDLED])
