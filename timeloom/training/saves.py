"""A run's output folder: whose it is, and the saves that the run resumes from.

A folder belongs to the run that first wrote to it. A save is safetensors and JSON, which any ranks at any
ZeRO stage can read.
"""

import ast
import json
import re
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from timeloom.errors import TimeloomError, note_logger
from timeloom.files import write_json
from timeloom.migrations import (
    FORMAT_VERSION,
    MARKER,
    begun_in_format,
    check_version,
    migrate_save,
    read_run_record,
)
from timeloom.recipes import differences, plain
from timeloom.training.checkpoint import (
    STAGING,
    WEIGHTS,
    claim_output,
    explaining_write_errors,
    saved_sources,
    settle,
    staging,
    write_model_files,
)
from timeloom.training.ranks import Ranks
from timeloom.training.schedule import Progress
from timeloom.training.slices import NamedTensors, Slices, read_shards, stored_shapes, write_shard

logger = note_logger(__name__)

# These change how long a run is, what it costs or what it reports, and not what it is.
_FREE_TO_CHANGE = re.compile(
    r"data\.workers$|training\.(steps|time_limit|patience|validate_every|accumulation|compile|activation_checkpointing"
    r"|save_every|keep_saves|log_every|trackers|progress|project|run_name)\b"
    r"|evaluation(\.every)?$"
)
# The saved tensors do not fit after a change to these.
_FIXED = re.compile(r"model\b|training\.optimizer\b")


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
        changes = {key: change for key, change in changes.items() if not _FREE_TO_CHANGE.match(key)}
        is_fixed = any(key.partition(".")[0] in fixed for key in changes)
        if changes and (is_fixed or not accept_changes):
            offer = "" if is_fixed or accept_changes is None else ", or pass --accept-changes to go on"
            raise TimeloomError(f"{_another_recipe(folder, changes)}Choose another --output{offer}.")
    record = {"command": command, "recipe": wanted, "begun_in_format": begun_in_format(folder)}
    write_json(folder / MARKER, record)


@dataclass(frozen=True)
class Save:
    folder: Path
    progress: Progress
    stream: dict[str, Any]
    recipe: dict[str, Any]
    kinds: list[str]
    format_version: int

    def fill(self, state: Mapping[str, Slices]) -> None:
        """Read this rank's slices of each kind of state."""
        with _explaining_damage(self.folder):
            if "weights" in state and stored_shapes(self.folder / WEIGHTS) != _shapes_of(state["weights"]):
                raise TimeloomError(
                    f"{self.folder} holds the weights of another model. Choose another output folder."
                )
            read_shards(_by_kind_and_name(state), self.folder / "state")


@contextmanager
def holding(output: Path, ranks: Ranks) -> Iterator[None]:
    """Claim the output folder, and keep other runs out of it until the block or the process ends."""
    with ExitStack() as held:
        ranks.on_main(lambda: _lock(output, held))
        if ranks.is_main:  # What a killed run was writing or pruning.
            shutil.rmtree(output / "saves" / STAGING, ignore_errors=True)
        yield


def latest_save(output: Path) -> Save | None:
    folders = _save_folders(output)
    if not folders:
        if (output / "config.json").exists():
            raise TimeloomError(
                f"{output} holds a finished checkpoint, but no save to resume from. Choose another folder."
            )
        return None
    with _explaining_damage(folders[-1]):
        state = json.loads((folders[-1] / "state" / "state.json").read_text(encoding="utf-8"))
        version, progress = check_version(state["format_version"], folders[-1]), Progress(**state["progress"])
        return Save(folders[-1], progress, state["stream"], state["recipe"], state["kinds"], version)


def check_same_recipe(save: Save, recipe: Mapping[str, Any], accept_changes: bool) -> None:
    """Say what changed since the save, and refuse what would silently make it another run."""
    wanted = json.loads(json.dumps(recipe))
    changes = differences(*migrate_save(save.folder, save.format_version, save.recipe, wanted))
    refusal = _another_recipe(save.folder.parents[1], changes)
    if any(_FIXED.match(key) and old is not None for key, (old, _) in changes.items()):
        raise TimeloomError(f"{refusal}Its model and optimizer cannot change. Choose another output folder.")
    if not accept_changes and not all(_FREE_TO_CHANGE.match(key) for key in changes):
        raise TimeloomError(
            f"{refusal}Choose another output folder, or pass --accept-changes to go on from step "
            f"{save.progress.step} with the new recipe."
        )
    if changes:
        logger.info("The recipe has changed since the save:%s", _listed(changes))


def check_code(model: Any, save: Save | None, accept_changes: bool) -> None:
    """Refuse a user's class whose code cannot be saved, or is no longer what the save was trained with."""
    sources = saved_sources(model)
    if save is None or accept_changes:
        return
    with _explaining_damage(save.folder):
        for name, text in sources.items():
            file = save.folder / name
            if file.is_file() and ast.dump(ast.parse(file.read_text("utf-8"))) != ast.dump(ast.parse(text)):
                raise TimeloomError(
                    f"the model's code has changed since {file} was saved. Choose another output folder, or "
                    f"pass --accept-changes to go on from step {save.progress.step} with the new code."
                )


def write_save(
    output: Path,
    ranks: Ranks,
    *,
    model: Any,
    weights: NamedTensors,
    state: Mapping[str, Slices],
    progress: Progress,
    stream: Mapping[str, Any],
    recipe: Mapping[str, Any],
    keep: int,
) -> None:
    """Write saves/step-N, and then prune. It is itself a checkpoint, of `model` with `weights`.

    Every rank writes its own slices of `state`, and helps to gather `weights`.
    """
    saves = output / "saves"
    streams = {key: value for part in ranks.gather(stream) for key, value in part.items()}

    def start() -> None:
        with explaining_write_errors(saves):
            (cleanup.enter_context(staging(saves)) / "state").mkdir()

    def finish() -> None:
        fields = {"progress": asdict(progress), "stream": streams, "recipe": recipe, "kinds": list(state)}
        with explaining_write_errors(saves):
            write_model_files(model, stage, recipe, asdict(progress), weights)
            write_json(stage / "state" / "state.json", {"format_version": FORMAT_VERSION, **fields})
            settle(stage)
            stage.rename(saves / f"step-{progress.step:07d}")
            for old in _save_folders(output)[:-keep]:
                shutil.rmtree(old.rename(stage))  # Renamed first, so that half a save never passes for one.

    stage = saves / STAGING
    with ExitStack() as cleanup:
        ranks.on_main(start)
        with explaining_write_errors(saves):
            write_shard(_by_kind_and_name(state), stage / "state", ranks)
        ranks.on_main(finish, fed_by=weights)


def _another_recipe(folder: Path, changes: Mapping[str, tuple[Any, Any]]) -> str:
    return f"{folder} holds a run with another recipe:{_listed(changes)}\n"


def _listed(changes: Mapping[str, tuple[Any, Any]]) -> str:
    return "".join(f"\n  {key}: {old} -> {new}" for key, (old, new) in changes.items())


def _by_kind_and_name(state: Mapping[str, Slices]) -> Slices:
    return {f"{kind}/{name}": each for kind, slices in state.items() for name, each in slices.items()}


def _shapes_of(slices: Slices) -> dict[str, tuple[int, ...]]:
    return {name: tuple(each.shape) for name, each in slices.items()}


def _save_folders(output: Path) -> list[Path]:
    found = [path for path in (output / "saves").glob("step-*") if re.fullmatch(r"step-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("step-")))


@contextmanager
def _explaining_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except TimeloomError:
        raise
    except (OSError, SafetensorError, ValueError, KeyError, TypeError, SyntaxError) as error:
        raise TimeloomError(
            f"{folder} is damaged ({error}). Restore it, or delete it to resume from the save before."
        ) from error


def _lock(output: Path, held: ExitStack) -> None:
    claim_output(output)
    if sys.platform == "win32":
        return
    import fcntl

    # Another file than the marker: closing any handle on a file drops the process's lock on it.
    file = held.enter_context((output / f"{MARKER}.lock").open("a"))
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise TimeloomError(
            f"another run is writing to {output}. Wait for it, or choose another folder."
        ) from None
    except OSError:
        logger.info("%s is on a file system with no locks. Do not start a second run in it.", output)
