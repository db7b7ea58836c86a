"""Forecast in ONNX Runtime: with a file that `timeloom export` wrote, or with the bundled model.

The bundled graph.onnx forecasts lone series, and groups.onnx those with covariates or other targets. They
hold no weights. graph.json says which tensor of model.safetensors each is, and has the checkpoint's digest.
`python -m timeloom.forecasters.exported.writing` writes all three.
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
from timeloom.forecasters.contexts import numeric_covariates
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import interpolate
from timeloom.migrations import BUNDLED, BUNDLED_FOLDERS, check_version, migrate_config
from timeloom.namesakes import require_own
from timeloom.series.panel import Panel
from timeloom.threads import thread_count

logger = note_logger(__name__)

GRAPH, GROUP_GRAPH, INDEX = "graph.onnx", "groups.onnx", "graph.json"
WEIGHTS_OF = {GRAPH: "weights", GROUP_GRAPH: "group_weights"}  # Keys of the index.
GRAPH_VERSION = 1  # Of its inputs and outputs.
VERSION_KEY, SETTINGS_KEY = "timeloom.format_version", "timeloom.settings"

# The work of a call, in steps of past. A smaller one is mostly overhead, and a larger one leaves the cache.
LEAST_WORK, MOST_WORK = 2**13, 2**17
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

    @property
    def group_session(self) -> Any:
        return self.session

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        outputs = self._run(
            ["quantiles", *["mean"] * (request.mean and self.has_mean)], batch, request.horizon
        )
        quantiles = outputs["quantiles"]
        if quantiles.shape != (*batch.past.shape[:2], request.horizon, len(self.levels)):
            raise TimeloomError(f"{self.path} does not give what its settings say. {_AGAIN}")
        point = outputs.get("mean", quantiles[..., self.median])
        if not request.levels:
            return Prediction.point_only(point)
        return Prediction(point, interpolate(quantiles, self.levels, request.levels))

    def embed(self, batch: Panel) -> np.ndarray:
        return self._run(["embedding"], batch, 0)["embedding"]

    def _run(self, outputs: list[str], batch: Panel, horizon: int) -> dict[str, np.ndarray]:
        items, variates, length = batch.past.shape
        inputs: dict[str, np.ndarray] = {
            "past_values": np.asarray(batch.past, np.float64),
            "periods": np.asarray(batch.periods, np.float32),
        }
        session, rows = self.session, variates
        if reads := self.reads(batch):
            inputs["covariates"] = numeric_covariates(batch)
        if horizon and self.reads_groups and (reads or variates > 1):
            session, rows = self.group_session, variates * (2 + len(batch.names) // 4)

        def call(part: np.ndarray) -> list[np.ndarray]:
            own = {name: each[part] for name, each in inputs.items()}
            try:
                return session.run(outputs, own | {"prediction_length": np.array(horizon, np.int64)})
            except Exception as error:
                raise TimeloomError(f"{self.path} failed to run ({_gist(error)}). {_AGAIN}") from error

        # A step ahead costs about as much as four of the past, and the head judges itself on 32 more.
        work = items * rows * (length + 4 * (horizon + 32))
        threads = max(min(thread_count(), work // LEAST_WORK), 1)
        parts = np.array_split(np.arange(items), min(threads * -(-work // (threads * MOST_WORK)), items))
        if threads == 1:
            results = list(map(call, parts))
        else:
            with ThreadPoolExecutor(threads) as pool:
                results = list(pool.map(call, parts))
        return dict(zip(outputs, map(np.concatenate, zip(*results, strict=True)), strict=True))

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
            self.has_mean = settings.get("head_edition", 1) > 1
            self.reads_groups = settings.get("group_layers", 0) > 0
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


class Bundled(Exported):
    def __init__(self, source: str = BUNDLED, digest: str | None = None) -> None:
        """`digest` is that of another process's model of this name, which this one's must match."""
        self.source, self.folder = source, BUNDLED_FOLDERS[source]
        self.path, self.index = self.folder / GRAPH, json.loads((self.folder / INDEX).read_bytes())
        content = (self.folder / "model.safetensors").read_bytes()
        self.digest = digest_checkpoint(self.folder, content)
        if digest not in (None, self.digest):
            raise TimeloomError("This timeloom has another bundled model. Install one release everywhere.")
        if self.index["sha256"] != self.digest:
            raise TimeloomError(f"{self.path} was traced from other weights.")
        self.stored = load(content)
        self.session = self._open(GRAPH)
        self._read_settings()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source, self.digest)

    @cached_property
    def group_session(self) -> Any:
        return self._open(GROUP_GRAPH)

    def _open(self, graph: str) -> Any:
        weights = {
            name: np.ascontiguousarray(self.stored[key].T if is_transposed else self.stored[key])
            for name, (key, is_transposed) in self.index[WEIGHTS_OF[graph]].items()
        }
        return open_session(self.folder / graph, "none", weights=weights)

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
