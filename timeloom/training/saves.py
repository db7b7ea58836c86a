"""The saves that a run resumes from: safetensors and JSON, the same for any ranks and any ZeRO stage."""

import json
import logging
import re
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from timeloom.errors import TimeloomError
from timeloom.files import write_json
from timeloom.recipes import differences
from timeloom.training.checkpoint import (
    MARKER,
    STAGING,
    claim_output,
    explaining_write_errors,
    settle,
    staging,
    write_model_files,
)
from timeloom.training.progress import Progress
from timeloom.training.ranks import Ranks

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1

# These change how long a run is, what it costs or what it reports, and not what it is.
_FREE_TO_CHANGE = re.compile(
    r"training\.(steps|time_limit|patience|validate_every|accumulation|compile|activation_checkpointing"
    r"|save_every|keep_saves|log_every|trackers|progress)\b"
)
# The saved tensors do not fit after a change to these.
_FIXED = re.compile(r"model\b|training\.optimizer\b")


@dataclass(frozen=True)
class Save:
    folder: Path
    progress: Progress
    stream: dict[str, Any]
    recipe: dict[str, Any]
    kinds: list[str]

    def tensors(self, kind: str) -> dict[str, Tensor]:
        with _explaining_damage(self.folder):
            return load_file(self.folder / "state" / f"{kind}.safetensors")

    def load_weights_into(self, model: nn.Module) -> None:
        try:
            model.load_state_dict(self.tensors("weights"))
        except RuntimeError as error:
            raise TimeloomError(
                f"{self.folder} holds the weights of another model. Choose another output folder."
            ) from error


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
        version = int(state["format_version"])
        if version <= FORMAT_VERSION:
            return Save(
                folders[-1], Progress(**state["progress"]), state["stream"], state["recipe"], state["kinds"]
            )
    raise TimeloomError(
        f"{folders[-1]} has format version {version}, and this timeloom reads up to {FORMAT_VERSION}. "
        "Upgrade timeloom."
    )


def check_same_recipe(save: Save, recipe: Mapping[str, Any], accept_changes: bool) -> None:
    """Say what changed since the save, and refuse what would silently make it another run."""
    changes = differences(save.recipe, json.loads(json.dumps(recipe)))
    listed = "".join(f"\n  {key}: {old} -> {new}" for key, (old, new) in changes.items())
    refusal = f"{save.folder.parents[1]} holds a run with another recipe:{listed}\n"
    # A key that the save lacks has come with a later release, and may well leave the tensors as they are.
    if any(_FIXED.match(key) and old is not None for key, (old, _) in changes.items()):
        raise TimeloomError(f"{refusal}Its model and optimizer cannot change. Choose another output folder.")
    if not accept_changes and not all(_FREE_TO_CHANGE.match(key) for key in changes):
        raise TimeloomError(
            f"{refusal}Choose another output folder, or pass --accept-changes to go on from step "
            f"{save.progress.step} with the new recipe."
        )
    if changes:
        logger.info("The recipe has changed since the save:%s", listed)


def write_save(
    output: Path,
    ranks: Ranks,
    *,
    model: Any,
    tensors: Iterable[tuple[str, dict[str, Tensor]]],
    progress: Progress,
    stream: Mapping[str, Any],
    recipe: Mapping[str, Any],
    keep: int,
) -> None:
    """Write saves/step-N, itself a checkpoint, and then prune. Every rank helps to gather `tensors`."""
    saves = output / "saves"
    streams = {key: value for part in ranks.gather(stream) for key, value in part.items()}
    kinds: list[str] = []

    def start() -> None:
        with explaining_write_errors(saves):
            (cleanup.enter_context(staging(saves)) / "state").mkdir()

    def write_tensors(kind: str, named: dict[str, Tensor]) -> None:
        copies = {name: tensor.to("cpu", copy=True).contiguous() for name, tensor in named.items()}
        with explaining_write_errors(saves):
            save_file(copies, stage / "state" / f"{kind}.safetensors")
        kinds.append(kind)

    def finish() -> None:
        state = {"progress": asdict(progress), "stream": streams, "recipe": recipe, "kinds": kinds}
        with explaining_write_errors(saves):
            write_model_files(model, stage, recipe, asdict(progress))
            write_json(stage / "state" / "state.json", {"format_version": FORMAT_VERSION, **state})
            settle(stage)
            stage.rename(saves / f"step-{progress.step:07d}")
            for old in _save_folders(output)[:-keep]:
                shutil.rmtree(old.rename(stage))  # Renamed first, so that half a save never passes for one.

    stage = saves / STAGING
    with ExitStack() as cleanup:
        ranks.on_main(start)
        for kind, named in tensors:
            ranks.on_main(partial(write_tensors, kind, named))
        ranks.on_main(finish)


def _save_folders(output: Path) -> list[Path]:
    found = [path for path in (output / "saves").glob("step-*") if re.fullmatch(r"step-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("step-")))


@contextmanager
def _explaining_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError, ValueError, KeyError, TypeError) as error:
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
