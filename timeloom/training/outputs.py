"""The one rule for an output folder: it belongs to the run that first wrote to it."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError
from timeloom.files import write_json
from timeloom.migrations import MARKER, begun_in_format, read_run_record
from timeloom.recipes import differences, plain
from timeloom.training.checkpoint import claim_output
from timeloom.training.saves import FREE_TO_CHANGE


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
        owner, recorded = read_run_record(folder, command, wanted)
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
    record = {"command": command, "recipe": wanted, "begun_in_format": begun_in_format(folder)}
    write_json(folder / MARKER, record)
