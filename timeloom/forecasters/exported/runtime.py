"""Forecast in ONNX Runtime: with a file that `timeloom export` wrote, or with the bundled model.

The bundled graph.onnx holds no weights. graph.json says which tensor of model.safetensors each of them is,
and has the digest of the checkpoint that the graph was traced from.
`python -m timeloom.forecasters.exported.writing` writes both.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from safetensors.numpy import load

from timeloom.errors import TimeloomError, note_logger
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import interpolate
from timeloom.migrations import BUNDLED, BUNDLED_FOLDERS, check_version, migrate_config
from timeloom.namesakes import require_own
from timeloom.series.panel import Panel

logger = note_logger(__name__)

GRAPH, INDEX = "graph.onnx", "graph.json"
GRAPH_VERSION = 1  # Of its inputs and outputs.
VERSION_KEY, SETTINGS_KEY = "timeloom.format_version", "timeloom.settings"

# The work of a call, in steps of past. A smaller one is mostly overhead, and a larger one leaves the cache.
LEAST_WORK, MOST_WORK = 2**13, 2**16
_AGAIN = "Write it again with `timeloom export`."
_LEVELS = {"none": "ORT_DISABLE_ALL", "standard": "ORT_ENABLE_BASIC", "fused": "ORT_ENABLE_EXTENDED"}

Optimization = Literal["none", "standard", "fused"]


class Exported(Method):
    def __init__(self, path: Path, graph: bytes | None = None) -> None:
        """`graph` is the file's content, for a process that cannot see the file."""
        self.path, self.graph = path, graph or path.read_bytes()
        # A graph can keep its weights in other files, each under this key. Those that are exported never do.
        if b"location" in self.graph:
            raise TimeloomError(f"{path} may refer to other files, so it is not loaded. {_AGAIN}")
        try:
            self.session = open_session(self.graph, "fused")
        except ImportError as error:
            raise TimeloomError(
                f"{path} needs ONNX Runtime ({error}). Run: pip install onnxruntime"
            ) from None
        except Exception as error:  # The runtime's errors share no other base class.
            raise TimeloomError(f"{path} is damaged or is no ONNX file ({_gist(error)}). {_AGAIN}") from error
        self._read_settings()

    def __reduce__(self) -> tuple[Any, ...]:
        """A session cannot be pickled, so a copy opens its own."""
        return type(self), (self.path, self.graph)

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        quantiles = self._run("quantiles", batch, request.horizon)
        if quantiles.shape != (*batch.past.shape[:2], request.horizon, len(self.levels)):
            raise TimeloomError(f"{self.path} does not give what its settings say. {_AGAIN}")
        point = quantiles[..., self.median]
        if not request.levels:
            return Prediction.point_only(point)
        return Prediction(point, interpolate(quantiles, self.levels, request.levels))

    def embed(self, batch: Panel) -> np.ndarray:
        return self._run("embedding", batch, 0)

    def _run(self, output: str, batch: Panel, horizon: int) -> np.ndarray:
        def call(past: np.ndarray, periods: np.ndarray) -> np.ndarray:
            inputs = {
                "past_values": past,
                "periods": periods,
                "prediction_length": np.array(horizon, np.int64),
            }
            try:
                return self.session.run([output], inputs)[0]
            except Exception as error:
                raise TimeloomError(f"{self.path} failed to run ({_gist(error)}). {_AGAIN}") from error

        past, periods = np.asarray(batch.past, np.float64), np.asarray(batch.periods, np.float32)
        # A step ahead costs about as much as four of the past, and the head judges itself on 32 more.
        work = len(past) * (past.shape[-1] + 4 * (horizon + 32))
        threads = max(min(thread_count(), work // LEAST_WORK), 1)
        calls = min(threads * -(-work // (threads * MOST_WORK)), len(past))
        pieces = np.array_split(past, calls), np.array_split(periods, calls)
        if threads == 1:
            return np.concatenate(list(map(call, *pieces)))
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(call, *pieces)))

    def _read_settings(self) -> None:
        metadata = self.session.get_modelmeta().custom_metadata_map
        if not metadata.get(VERSION_KEY, "").isdecimal():
            raise TimeloomError(f"{self.path} is an ONNX file, but not one that `timeloom export` wrote.")
        check_version(int(metadata[VERSION_KEY]), self.path, GRAPH_VERSION)
        try:
            settings = migrate_config(json.loads(metadata[SETTINGS_KEY]), self.path)
            self.name = str(settings["model_type"])
            self.context_length, self.patch_length = settings["context_length"], settings["patch_length"]
            self.levels = [float(level) for level in settings["quantile_levels"]] or [0.5]
            self.median, self.has_quantiles = self.levels.index(0.5), len(self.levels) > 1
            self.takes_calendar = settings.get("calendar_effects", True)
            if not all(type(each) is int and each > 0 for each in (self.context_length, self.patch_length)):
                raise ValueError("a length must be a whole number of 1 or more")
        except (KeyError, TypeError, ValueError) as error:
            raise TimeloomError(f"{self.path} has damaged settings ({_gist(error)}). {_AGAIN}") from error


def _gist(error: Exception) -> str:
    line = str(error).strip().partition("\n")[0].rpartition(" : ")[2]
    return "".join(filter(str.isprintable, line[:200])).rstrip(".")


def open_session(
    graph: bytes | Path,
    optimization: Optimization,
    save_to: Path | None = None,
    weights: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """A session that runs one thread to a call and sends nothing anywhere.

    A "standard" graph holds ONNX's own operators alone, and a "fused" one also those of this runtime.
    `weights` are those that the graph marks as external.
    """
    # Its official builds report usage to Microsoft, unless this is set before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # The operators are too small to share out. Threads gain more by each taking some of the series.
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # A fault is raised as well.
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, _LEVELS[optimization])
    options.optimized_model_filepath = str(save_to or "")
    options.add_session_config_entry("session.load_model_format", "ONNX")
    options.add_session_config_entry("session.save_model_format", "ONNX")
    if weights:
        values = [onnxruntime.OrtValue.ortvalue_from_numpy(each) for each in weights.values()]
        options.add_external_initializers(list(weights), values)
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


class Bundled(Exported):
    def __init__(self, source: str = BUNDLED, digest: str | None = None) -> None:
        """`digest` is that of another process's model of this name, which this one's must match."""
        self.source, self.folder = source, BUNDLED_FOLDERS[source]
        self.path, index = self.folder / GRAPH, json.loads((self.folder / INDEX).read_bytes())
        content = (self.folder / "model.safetensors").read_bytes()
        self.digest = digest_checkpoint(self.folder, content)
        if digest not in (None, self.digest):
            raise TimeloomError("This timeloom has another bundled model. Install one release everywhere.")
        if index["sha256"] != self.digest:
            raise TimeloomError(f"{self.path} was traced from other weights.")
        stored = load(content)
        weights = {
            name: np.ascontiguousarray(stored[key].T if is_transposed else stored[key])
            for name, (key, is_transposed) in index["weights"].items()
        }
        self.session = open_session(self.path, "none", weights=weights)
        self._read_settings()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source, self.digest)

    @cached_property
    def model(self) -> Any:
        """A copy of the network in torch, for what needs more than its forecasts."""
        require_own("modeling")
        from timeloom.forecasters.networks import read_network

        return read_network(self.folder)


def load_bundled(folder: Path) -> Bundled | None:
    """None leaves the work to torch: for weights that ship without a graph, or where it cannot run."""
    if not (folder / GRAPH).is_file():
        return None
    try:
        return Bundled(next(name for name, each in BUNDLED_FOLDERS.items() if each == folder))
    except Exception as error:  # ONNX Runtime does not load everywhere, and its errors share no base class.
        logger.info("The bundled model runs in torch, which starts more slowly. %s", error)
        return None


def digest_checkpoint(folder: Path, weights: bytes) -> str:
    """Of the weights and the settings. Git may change the line ends of the latter's file."""
    digest = hashlib.sha256(weights)
    digest.update(json.dumps(json.loads((folder / "config.json").read_bytes())).encode())
    return digest.hexdigest()
