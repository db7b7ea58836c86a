"""Run the bundled model without torch, from the graph that ships beside its weights.

graph.onnx holds no weights. graph.json says which tensor of model.safetensors each of them is, and has the
digest of the checkpoint that the graph was traced from. `python -m timeloom.forecasters.exported.writing`
writes both.
"""

import hashlib
import json
import logging
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load

from timeloom.errors import TimeloomError
from timeloom.forecasters.exported.runtime import Exported, open_session
from timeloom.migrations import BUNDLED, BUNDLED_FOLDERS
from timeloom.namesakes import require_own

logger = logging.getLogger(__name__)

GRAPH, INDEX = "graph.onnx", "graph.json"


class Bundled(Exported):
    def __init__(self, digest: str | None = None) -> None:
        """`digest` is that of another process's bundled model, which this one's must match."""
        self.folder = BUNDLED_FOLDERS[BUNDLED]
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
        return type(self), (self.digest,)

    @cached_property
    def model(self) -> Any:
        """A copy of the network in torch, for what needs more than its forecasts."""
        require_own("modeling")
        from timeloom.forecasters.networks import read_network

        return read_network(self.folder)


def load_bundled(folder: Path) -> Bundled | None:
    """None leaves the work to torch: for an earlier release's weights, or where the graph cannot run."""
    if folder != BUNDLED_FOLDERS[BUNDLED]:
        return None
    try:
        return Bundled()
    except Exception as error:  # ONNX Runtime does not load everywhere, and its errors share no base class.
        logger.info("The bundled model runs in torch, which starts more slowly. %s", error)
        return None


def digest_checkpoint(folder: Path, weights: bytes) -> str:
    """Of the weights and the settings. Git may change the line ends of the latter's file."""
    digest = hashlib.sha256(weights)
    digest.update(json.dumps(json.loads((folder / "config.json").read_bytes())).encode())
    return digest.hexdigest()
