"""From what a user names or hands over to a member of a gated fusor."""

import hashlib
import json
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fuse.members import as_network, network_digest
from timeloom.errors import TimeloomError
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.choosing import load_method
from timeloom.forecasters.exported.bundled import Bundled
from timeloom.forecasters.folders import BASELINES, BUNDLED, GATED, find_folder, read_config
from timeloom.forecasters.forecaster import as_forecaster
from timeloom.forecasters.foreign import Chronos
from timeloom.forecasters.gated.folder import digest_model, load_gated
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.method import Method
from timeloom.forecasters.naive import Naive, SeasonalNaive
from timeloom.forecasters.statistical import Statistical


def is_gated(name_or_path: str | Path) -> bool:
    return read_config(find_folder(name_or_path))["model_type"] == GATED


def load_gated_fusor(
    name_or_path: str | Path, device: Any = None, supplied: Mapping[str, Method | None] | None = None
) -> Gated:
    if not is_gated(name_or_path):
        raise TimeloomError(f'{name_or_path} is not a gated fusor. Give "fused", or what was made from it.')
    return load_gated(find_folder(name_or_path), partial(_load, device=device), supplied)


def as_source(model: Any, device: Any = None) -> Source:
    """From a name, a folder, a `Forecaster` or whatever one wraps."""
    is_named = isinstance(model, str | Path) and model not in BASELINES
    if is_named and Path(model).is_file():
        raise TimeloomError(f"{model} is a file, which this fusor cannot keep. Give a checkpoint's folder.")
    method = _load(model, device) if is_named else as_forecaster(model).method
    if isinstance(method, Gated):
        raise TimeloomError("One gated fusor cannot be a member of another. Give it as --fusor.")
    if isinstance(method, Statistical | SeasonalNaive | Naive):
        return Source(method, method.name)
    if isinstance(method, Linear):
        return Source(Checkpoint(as_network(method, 0, [])))
    if not is_named:
        return Source(method, folder=find_folder(BUNDLED) if isinstance(method, Bundled) else None)
    folder = find_folder(model)
    if isinstance(method, Chronos):  # Too large to copy.
        return Source(method, str(folder.resolve() if Path(model).expanduser().is_dir() else model), folder)
    return Source(method, folder=folder)


def _load(name_or_path: str | Path, device: Any) -> Method:
    return load_method(name_or_path, device and str(device), None, False)


def fingerprint(source: Source) -> str | None:
    """It changes whenever the member's forecasts may, the code of timeloom aside. None if nothing tells."""
    if source.folder:
        packages = [version("chronos-forecasting")] if isinstance(source.method, Chronos) else []
        return json.dumps([digest_model(source.folder), *packages])
    if source.name:
        return json.dumps([source.name, version("statsforecast")])
    if isinstance(source.method, Checkpoint):
        return network_digest(source.method.model, source.method.model.config.to_json_string())
    model = getattr(source.method, "model", source.method)
    if (own := getattr(model, "fingerprint", None)) is None:
        return None
    return hashlib.sha256(repr((type(model).__qualname__, str(own))).encode()).hexdigest()
