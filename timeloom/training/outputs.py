"""The one rule for an output folder: it belongs to the run that first wrote to it."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError
from timeloom.files import write_json
from timeloom.recipes import differences, plain, read_recipe
from timeloom.training.checkpoint import MARKER, claim_output
from timeloom.training.saves import FREE_TO_CHANGE

# Version 1 left its marker empty, so its folders are known by what only one command writes.
_TRACES = {"trials": "adapt", "zoo": "fuse", "store": "fuse", "report.html": "auto", "candidates": "auto"}


def claim_run(
    folder: str | Path,
    command: str,
    recipe: Any = None,
    *,
    fixed: Collection[str] = (),
    accept_changes: bool | None = None,
) -> None:
    """Refuse `folder` if it holds another command's run or another recipe's, and else record this one.

    Call it on one rank, once the request has been checked and before anything is written. `recipe` is all
    that makes the run what it is, unless the training loop compares that. `accept_changes` lets all but the
    `fixed` keys change, and is None for a command that has no such flag.
    """
    folder = Path(folder)
    claim_output(folder)
    wanted = json.loads(json.dumps(plain(recipe or {})))
    if any(not path.name.startswith(".") for path in folder.iterdir()):
        owner, recorded = _read_record(folder, command, wanted)
        if owner != command:
            held = f"a run of `timeloom {owner}`" if owner else "another run's model"
            raise TimeloomError(f"{folder} holds {held}, which would be lost. Choose another --output.")
        changes = differences(recorded, wanted)
        changes = {key: change for key, change in changes.items() if not FREE_TO_CHANGE.match(key)}
        is_fixed = any(key.partition(".")[0] in fixed for key in changes)
        if changes and (is_fixed or not accept_changes):
            listed = "".join(f"\n  {key}: {old} -> {new}" for key, (old, new) in changes.items())
            offer = "" if is_fixed or accept_changes is None else ", or pass --accept-changes to go on"
            raise TimeloomError(
                f"{folder} holds a run with another recipe:{listed}\nChoose another --output{offer}."
            )
    write_json(folder / MARKER, {"command": command, "recipe": wanted})


def _read_record(folder: Path, command: str, wanted: Mapping[str, Any]) -> tuple[str | None, Any]:
    """Whose folder it is, and that run's recipe."""
    try:
        record = json.loads((folder / MARKER).read_text(encoding="utf-8"))
        return record["command"], record["recipe"]
    except (ValueError, KeyError, TypeError):
        pass
    file = folder / "recipe.yaml"
    recorded = read_recipe(file, "") if file.is_file() else {}
    owner = next((name for trace, name in _TRACES.items() if (folder / trace).exists()), None)
    if owner is None and (folder / "saves").is_dir():  # The loop tells these two apart by their recipes.
        owner = command if command in ("train", "pretrain") else None
    elif owner is None and (folder / "config.json").exists():
        owner = "adapt" if "method" in recorded else "fuse" if "fusor" in recorded else None
    elif owner is None:
        owner = command  # It holds only logs.
    return owner, _as_far_as_recorded(recorded, wanted)


def _as_far_as_recorded(recorded: Any, wanted: Any) -> Any:
    """What an earlier release did not record is taken to be as `wanted`."""
    if not (isinstance(recorded, dict) and isinstance(wanted, dict)):
        return recorded
    return {key: _as_far_as_recorded(recorded.get(key, value), value) for key, value in wanted.items()}
