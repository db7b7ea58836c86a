"""Write a checkpoint as one ONNX file, once the file has been seen to forecast as the checkpoint does."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch

from modeling.backbones import describe
from modeling.time_tracker.model import TimeTrackerModel
from timeloom.errors import TimeloomError
from timeloom.files import replacing
from timeloom.forecasters.exported.method import FORMAT_VERSION, SETTINGS_KEY, VERSION_KEY
from timeloom.forecasters.exported.runtime import Optimization, open_session
from timeloom.forecasters.exported.tracing import trace
from timeloom.forecasters.networks import load_checkpoint

TOLERANCE = 1e-3  # Of a series' deviation. Rounding gives about a thousandth of this.


def write_onnx(model: Any, path: Path, optimization: Optimization = "standard") -> None:
    """`model` is on the CPU, in float32 and evaluation mode, as `load_checkpoint` gives it."""
    if not isinstance(model, TimeTrackerModel):
        raise TimeloomError(
            f'Only Time Tracker can be exported, and this checkpoint holds a "{model.config.model_type}" '
            "model. Forecast with its folder."
        )
    if model.mixes_variates:
        raise TimeloomError("A Time Tracker with mixed_layers cannot be exported. Forecast with its folder.")
    graph = trace(model)
    settings = json.dumps(describe(model), sort_keys=True)
    onnx.helper.set_model_props(graph, {VERSION_KEY: str(FORMAT_VERSION), SETTINGS_KEY: settings})
    with replacing(path) as temporary:
        temporary.touch()  # The runtime's own error would not say why it cannot write.
        session = open_session(graph.SerializeToString(), optimization, save_to=temporary)
        _require_same_forecast(model, session)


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
    write_onnx(load_checkpoint(Path(sys.argv[1])), Path(sys.argv[2]), "fused")
