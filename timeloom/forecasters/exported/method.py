"""Forecast with a file that `timeloom export` wrote."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from timeloom.errors import TimeloomError
from timeloom.forecasters.exported.runtime import Optimization, open_session, thread_count
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.forecasters.quantiles import interpolate
from timeloom.series.panel import Panel

FORMAT_VERSION = 1
VERSION_KEY, SETTINGS_KEY = "timeloom.format_version", "timeloom.settings"

# The work of a call, in steps of past. A smaller one is mostly overhead, and a larger one leaves the cache.
LEAST_WORK, MOST_WORK = 2**13, 2**16
_AGAIN = "Write it again with `timeloom export`."


class Exported(Method):
    is_named_by_content = False  # If so, its file cannot change, and no copy of it need be kept in memory.

    def __init__(self, path: Path, graph: bytes | None = None, optimization: Optimization = "fused") -> None:
        """`graph` is the file's content, for a process that cannot see the file."""
        self.path, self.optimization = path, optimization
        self._graph = graph or (None if self.is_named_by_content else path.read_bytes())
        # A graph can keep its weights in other files, each under this key. Those of timeloom never do.
        if b"location" in self.graph:
            raise TimeloomError(f"{path} may refer to other files, so it is not loaded. {_AGAIN}")
        try:
            self.session = open_session(self._graph or path, optimization)
        except ImportError as error:
            raise TimeloomError(
                f"{path} needs ONNX Runtime ({error}). Run: pip install onnxruntime"
            ) from None
        except Exception as error:  # The runtime's errors share no other base class.
            raise TimeloomError(f"{path} is damaged or is no ONNX file ({_gist(error)}). {_AGAIN}") from error
        self._read_settings(self.session.get_modelmeta().custom_metadata_map)

    @property
    def graph(self) -> bytes:
        return self._graph or self.path.read_bytes()

    def __reduce__(self) -> tuple[Any, ...]:
        """A session cannot be pickled, so a copy opens its own."""
        return type(self), (self.path, self.graph, self.optimization)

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

    def _read_settings(self, metadata: dict[str, str]) -> None:
        if VERSION_KEY not in metadata:
            raise TimeloomError(f"{self.path} is an ONNX file, but not one that `timeloom export` wrote.")
        try:
            if (version := int(metadata[VERSION_KEY])) <= FORMAT_VERSION:
                settings = json.loads(metadata[SETTINGS_KEY])
                self.name = str(settings["model_type"])
                self.context_length, self.patch_length = settings["context_length"], settings["patch_length"]
                self.levels = [float(level) for level in settings["quantile_levels"]] or [0.5]
                self.median, self.has_quantiles = self.levels.index(0.5), len(self.levels) > 1
                self.takes_calendar = settings["format_version"] > 1
                if not all(
                    type(each) is int and each > 0 for each in (self.context_length, self.patch_length)
                ):
                    raise ValueError("a length must be a whole number of 1 or more")
        except (KeyError, TypeError, ValueError) as error:
            raise TimeloomError(f"{self.path} has damaged settings ({_gist(error)}). {_AGAIN}") from error
        if version > FORMAT_VERSION:
            raise TimeloomError(
                f"{self.path} has format version {version}, and this timeloom reads up to {FORMAT_VERSION}. "
                "Upgrade timeloom."
            )


def _gist(error: Exception) -> str:
    line = str(error).strip().partition("\n")[0].rpartition(" : ")[2]
    return "".join(filter(str.isprintable, line[:200])).rstrip(".")
