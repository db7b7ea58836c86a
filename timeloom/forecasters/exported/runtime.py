"""ONNX Runtime, set up to run one thread to a call and to send nothing anywhere."""

import os
from pathlib import Path
from typing import Any, Literal

_LEVELS = {"none": "ORT_DISABLE_ALL", "standard": "ORT_ENABLE_BASIC", "fused": "ORT_ENABLE_EXTENDED"}

Optimization = Literal["none", "standard", "fused"]


def load_runtime() -> Any:
    # Its official builds report usage to Microsoft, unless this is set before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def open_session(graph: bytes | Path, optimization: Optimization, save_to: Path | None = None) -> Any:
    """A "standard" graph holds ONNX's own operators alone, and a "fused" one also those of this runtime."""
    onnxruntime = load_runtime()
    options = onnxruntime.SessionOptions()
    # The operators are too small to share out. Threads gain more by each taking some of the series.
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # A fault is raised as well.
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, _LEVELS[optimization])
    options.optimized_model_filepath = str(save_to or "")
    options.add_session_config_entry("session.load_model_format", "ONNX")
    options.add_session_config_entry("session.save_model_format", "ONNX")
    # Some releases fuse a float64 product into an operator that they have only for float32.
    disabled = ["MatmulTransposeFusion", *(["SimplifiedLayerNormFusion"] * (optimization == "standard"))]
    return onnxruntime.InferenceSession(
        graph,
        options,
        providers=["CPUExecutionProvider"],
        disabled_optimizers=disabled,
        read_config_from_model=False,
        enable_fallback=False,
    )


def thread_count() -> int:
    """OMP_NUM_THREADS, as for torch and NumPy, or else the cores that this process may use."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
