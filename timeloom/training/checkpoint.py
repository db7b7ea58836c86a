"""Write a checkpoint: the model with its code, a model card, the recipe and the metrics."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from transformers.utils import logging as transformers_logging

from timeloom.errors import TimeloomError
from timeloom.files import check_replaceable, replace_file, write_json, write_text
from timeloom.migrations import MARKER
from timeloom.recipes import dump_recipe
from timeloom.training.card import model_card
from timeloom.training.weights_file import NamedTensors, write_weights

STAGING = ".partial"
WEIGHTS = "model.safetensors"


def check_output(folder: str | Path) -> None:
    """Refuse a folder unless it is new, empty, or an earlier run's."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise TimeloomError(f"{folder} is a file. Give a new or empty folder as the output.")
    if folder.exists() and not (folder / MARKER).exists() and (found := next(folder.iterdir(), None)):
        raise TimeloomError(
            f"{folder} holds other files, such as {found.name}, and nothing was written. "
            "Give a new or empty folder as the output."
        )


def claim_output(folder: str | Path) -> None:
    """Check the folder, make it, and mark it as a run's own."""
    check_output(folder)
    Path(folder).mkdir(parents=True, exist_ok=True)
    (Path(folder) / MARKER).touch()


def write_checkpoint(
    model: Any,
    folder: str | Path,
    *,
    recipe: Any = None,
    metrics: Mapping[str, Any] | None = None,
    weights: NamedTensors | None = None,
) -> None:
    """Make `folder` a checkpoint. Nothing in it is replaced until every new file is on the disk.

    `weights` stands in for the model's state dict, and is read a tensor at a time.
    """
    with publishing(Path(folder)) as stage:
        write_model_files(model, stage, recipe, metrics or {}, weights or model.state_dict().items())


@contextmanager
def publishing(folder: Path) -> Iterator[Path]:
    """An empty folder whose files, once the block has written them all, replace those of `folder`."""
    claim_output(folder)
    with staging(folder) as stage:
        yield stage
        settle(stage)
        for path in stage.rglob("*"):
            old = folder / path.relative_to(stage)
            if path.is_file():
                check_replaceable(old)
            with suppress(OSError):  # There may be no old one, and some mounts have no modes.
                shutil.copymode(old, path)
        # The config goes last, since it is what makes a folder look like a checkpoint.
        for path in sorted(stage.iterdir(), key=lambda path: path.name == "config.json"):
            if path.is_dir():
                shutil.rmtree(folder / path.name, ignore_errors=True)
            replace_file(path, folder / path.name)


def write_model_files(
    model: Any, folder: Path, recipe: Any, metrics: Mapping[str, Any], weights: NamedTensors
) -> None:
    had_bars = transformers_logging.is_progress_bar_enabled()
    transformers_logging.disable_progress_bar()
    try:
        model.save_pretrained(folder, state_dict={})  # The config and the code.
    finally:
        if had_bars:
            transformers_logging.enable_progress_bar()
    write_weights(folder / WEIGHTS, model.state_dict(), weights)
    write_text(folder / "README.md", model_card(model, metrics, has_recipe=recipe is not None))
    write_json(folder / "metrics.json", dict(metrics))
    if recipe is not None:
        write_text(folder / "recipe.yaml", dump_recipe(recipe))


@contextmanager
def explaining_write_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise TimeloomError(
            f"{folder} could not be written ({getattr(error, 'strerror', None) or error}). What was saved "
            "before is whole. Free some space, and run the same command again."
        ) from error


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder inside `folder` to write in. What the block leaves there is removed."""
    stage = folder / STAGING
    shutil.rmtree(stage, ignore_errors=True)
    try:
        with explaining_write_errors(folder):
            stage.mkdir(parents=True)
            yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def settle(folder: Path) -> None:
    """Ready a staged folder's files for their rename, which must not outlive them in a power cut."""
    for path in folder.rglob("*"):
        if path.is_file():
            # safetensors writes for the owner alone. The folder has the mode that the umask asks for.
            with suppress(PermissionError):  # Some mounts have no modes.
                path.chmod(folder.stat().st_mode & 0o666)
            with path.open("rb+") as file:
                os.fsync(file.fileno())
