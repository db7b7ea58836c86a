"""Open a fused checkpoint of either gate, with the members that its weights do not hold."""

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open

from timeloom.errors import TimeloomError
from timeloom.forecasters.folders import BASELINES, find_folder
from timeloom.forecasters.fusion.built_in import BUILT_IN
from timeloom.forecasters.fusion.gate import StepGate
from timeloom.forecasters.fusion.members import COPIES, Member, digest, model_files
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.method import Method
from timeloom.migrations import BUNDLED

FUSOR_TYPES = ("fusor", "step_fusor")
_WITHOUT_TORCH = ("bundled-v2", BUNDLED)  # A copy of one of these is opened by its name.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RecursionError, SafetensorError, OSError)


def load_fusor(
    folder: Path,
    settings: Mapping[str, Any],
    load: Callable[[str | Path], Method],
    read_network: Callable[[], Any],
    supplied: Mapping[str, Member] | None = None,
) -> Method:
    """`load` opens a member by its name or folder, and `read_network` the fusor's own weights, in torch.

    Any members that are `supplied` replace their own.
    """
    try:
        entries = {name: settings["members"][name] for name in settings["member_names"]}
        members, is_step = dict(supplied or {}), settings["model_type"] == "step_fusor"
        if unknown := [name for name in members if name not in entries]:
            raise TimeloomError(f"{folder}: the fusor has no member called {', '.join(unknown)} to replace.")
        missing = [name for name in entries if entries[name]["kind"] == "object" and name not in members]
        if missing and (is_step or supplied is not None):  # The paper's fusor may still be given them later.
            raise TimeloomError(
                f"{folder} cannot hold the members {', '.join(missing)}. Supply them by name, with "
                "fuse.load_fused(folder, members)."
            )
        gates = _read_gates(folder, settings["gates"]) if is_step else []
        shipped = {digest(*model_files(find_folder(name))): name for name in _WITHOUT_TORCH if is_step}
        for name, entry in entries.items():
            if entry.get("sha256") in shipped:
                entry = entry | {"model": shipped[entry["sha256"]]}
            if "model" in entry and name not in members:
                members[name] = _open_member(folder, entry, load)
        if not is_step or len(members) < len(entries):
            from timeloom.forecasters.fusion import assembly

            if not is_step:
                return assembly.with_members(read_network(), members)
            members = assembly.held_members(read_network()) | members
        return StepFusor({name: members[name] for name in entries}, gates)
    except TimeloomError:
        raise
    except _DAMAGE as error:
        raise TimeloomError(f"The fusor in {folder} is damaged ({error!r}). Copy it again.") from error


def _read_gates(folder: Path, entries: list[dict[str, Any]]) -> list[StepGate]:
    if unknown := ", ".join(name for name in entries[0]["members"] if name not in BUILT_IN):
        raise TimeloomError(f"{folder} has the members {unknown}, which this timeloom lacks. Upgrade it.")
    gates = [StepGate.zeros(**entry) for entry in entries]
    with safe_open(folder / "model.safetensors", "np") as file:
        for place, gate in enumerate(gates):
            for name, blank in gate.weights.items():
                gate.weights[name] = values = file.get_tensor(f"gates.{place}.{name}")
                if values.shape != blank.shape or not np.isfinite(values).all():
                    raise ValueError("its weights hold NaN, or are not those of its config.json")
            if not (0 < gate.trust <= 1 and (gate.reach or 1) >= 1):
                raise ValueError(f"a gate's trust is {gate.trust}, and its reach {gate.reach}")
    return gates


def _open_member(folder: Path, entry: Mapping[str, Any], load: Callable[[str | Path], Method]) -> Member:
    source, limits = entry["model"], {key: entry.get(key) for key in ("season", "context_length")}
    if source.startswith(f"{COPIES}/"):
        if digest(*model_files(copy := folder / source)) != entry["sha256"]:
            raise ValueError(f"{copy} is not the model that it was saved with")
        return Member(load(copy), None, copy, **limits)
    if "chronos" in source and find_spec("chronos") is None:  # Said before the download.
        raise TimeloomError(f'"{folder.name}" needs {source}. Run: pip install chronos-forecasting')
    try:
        found = None if source in BASELINES else find_folder(source, entry.get("revision"))
    except TimeloomError as error:
        raise TimeloomError(
            f'"{folder.name}" needs {source}, which is downloaded on first use. {error}. '
            'Check the network, or use "fused", which needs none.'
        ) from error
    return Member(load(found if found and "/" in source else source), source, found, **limits)
