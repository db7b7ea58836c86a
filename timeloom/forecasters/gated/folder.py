"""Load a gated fusor. docs/fusion.md describes its folder."""

import hashlib
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

from timeloom.errors import TimeloomError
from timeloom.forecasters.folders import BASELINES, BUNDLED, BUNDLED_FOLDERS, FUSORS, find_folder, read_config
from timeloom.forecasters.gated.features import feature_names
from timeloom.forecasters.gated.gate import Gate, shapes
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.forecasters.gated.polling import BUILT_IN
from timeloom.forecasters.method import Method

FORMAT_VERSION = 2
COPIES = "members"

Load = Callable[[str | Path], Method]


def load_gated(folder: Path, load: Load, supplied: Mapping[str, Method | None] | None = None) -> Gated:
    """`load` gives a member from its name or folder. Any that are `supplied` replace their own."""
    settings, supplied = read_config(folder), supplied or {}
    try:
        if (version := settings["format_version"]) > FORMAT_VERSION:
            raise TimeloomError(
                f"{folder} has format version {version}, and this timeloom reads up to {FORMAT_VERSION}. "
                "Upgrade timeloom."
            )
        gates = _read_gates(folder, settings["gates"])
        names = [name for gate in gates[1:] for name in gate.members]
        if unknown := [name for name in supplied if name not in names]:
            raise TimeloomError(f"{folder}: the fusor has no member called {', '.join(unknown)} to replace.")
        others = {
            name: Source(supplied[name])
            if name in supplied
            else _open(folder, place, name, settings["others"][name], load)
            for place, name in enumerate(names, 1)
        }
        return Gated(_open(folder, 0, "model", settings["model"], load), gates, others)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, SafetensorError, OSError) as error:
        if isinstance(error, TimeloomError):
            raise
        raise TimeloomError(
            f"The fusor in {folder} is damaged ({error!r}). Copy or download it again."
        ) from error


def model_files(folder: Path) -> list[Path]:
    return [folder / "config.json", *sorted(folder.glob("model*.safetensors*"))]


def digest_model(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in model_files(folder):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _read_gates(folder: Path, entries: list[dict[str, Any]]) -> list[Gate]:
    if unknown := [name for name in entries[0]["members"] if name not in BUILT_IN]:
        raise TimeloomError(
            f"{folder} has the members {', '.join(unknown)}, which this timeloom lacks. Upgrade it."
        )
    stored, gates = load_file(folder / "model.safetensors"), []
    for place, entry in enumerate(entries):
        count = len(entry["members"]) + 1
        expected = shapes(count, len(feature_names(count)), entry["hidden_size"])
        weights = {name: stored[f"gates.{place}.{name}"] for name in expected}
        if any(each.shape != expected[name] or not np.isfinite(each).all() for name, each in weights.items()):
            raise ValueError("its weights hold NaN, or are not those of its config.json")
        reach, trust = entry["reach"] and float(entry["reach"]), float(entry.get("trust", 1))
        if not 0 < trust <= 1:
            raise ValueError(f"a gate's trust is {trust}")
        gates.append(Gate(tuple(entry["members"]), weights, reach, trust))
    return gates


def _open(folder: Path, place: int, name: str, entry: Mapping[str, Any], load: Load) -> Source:
    """A fusor that ships has no copies, and follows the models of its release."""
    ships = folder in FUSORS.values()
    if entry["kind"] == "object":
        raise TimeloomError(
            f'{folder} cannot hold its member "{name}". Supply it, with fuse.load_fused(folder, members).'
        )
    if entry["kind"] == "copy":
        bundled = BUNDLED_FOLDERS[BUNDLED]
        if ships or entry["sha256"] == digest_model(bundled):  # By its name, it runs without torch.
            return Source(load(BUNDLED), folder=bundled)
        copy = folder / COPIES / str(place)
        if digest_model(copy) != entry["sha256"]:
            raise ValueError(f"{copy} is not the model that it was saved with")
        return Source(load(copy), folder=copy)
    if entry["name"] in BASELINES:
        return Source(load(entry["name"]), entry["name"])
    if entry["kind"] == "chronos" and find_spec("chronos") is None:
        raise TimeloomError(f'"{folder.name}" needs {entry["name"]}. Run: pip install chronos-forecasting')
    try:
        found = find_folder(entry["name"], None if ships else entry.get("revision"))
    except TimeloomError as error:
        raise TimeloomError(
            f'"{folder.name}" needs {entry["name"]}, which is downloaded on first use. {error}. '
            'Check the network, or use "fused", which needs none.'
        ) from error
    return Source(load(found), entry["name"], found)
