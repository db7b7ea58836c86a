"""Refuse an output path before the work is done, and not after."""

import argparse
import os
import sys
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError
from timeloom.files import check_replaceable

_CHECKPOINT_FILES = ("config.json", "metrics.json", "recipe.yaml", "*.safetensors*", "*.py")


def check_outputs(
    arguments: argparse.Namespace,
    *flags: str,
    inputs: Iterable[str | Path] = (),
    written: Iterable[Path] = (),
) -> None:
    """Refuse an output that is a folder, read-only, an input, a checkpoint's file or another output.

    Every file that another argument names is an input, under any of its names, and so is standard input.

    Args:
        arguments: A command's parsed arguments.
        *flags: Those that name an output file, such as "--plot". A value of "-" is standard output.
        inputs: What the command reads besides. A folder stands for every file in it.
        written: The files that the command writes inside its --output folder.
    """
    others = dict(vars(arguments))
    outputs = [(flag, others.pop(flag[2:].replace("-", "_"))) for flag in flags]
    outputs += [("--output", path) for path in written]
    sources = map(Path, [*filter(os.path.isfile, _paths_in(list(others.values()))), *inputs])
    files = [file for path in sources for file in (path.rglob("*") if path.is_dir() else [path])]
    taken = {_identity(file): f"the input {file}" for file in files}
    with suppress(AttributeError, OSError, ValueError):  # It may be closed, or no real file.
        status = os.fstat(sys.stdin.fileno())
        taken[status.st_dev, status.st_ino] = "the input that standard input comes from"
    for flag, given in outputs:
        if given is None or (path := Path(given)).is_char_device():
            continue
        identity = "stdout" if path == Path("-") else _identity(path)
        if owner := taken.get(identity) or _checkpoint_of(path):
            raise TimeloomError(f"{flag} {path} would overwrite {owner}. Choose another name.")
        taken[identity] = f"the {flag} file"
        if identity != "stdout":
            check_replaceable(path)


def _paths_in(value: Any) -> Iterator[str]:
    """Each text in an argument's value, and what follows the name in NAME=PATH."""
    if isinstance(value, list | tuple):
        for each in value:
            yield from _paths_in(each)
    elif isinstance(value, str | Path):
        yield from map(os.path.expanduser, (str(value), str(value).partition("=")[2]))


def _identity(path: Path) -> Hashable:
    """The same for every name of a file: links, mounts, and another case where the disk ignores case."""
    if not path.exists():
        return os.path.realpath(path)
    status = path.stat()
    return status.st_dev, status.st_ino


def _checkpoint_of(path: Path) -> str | None:
    for name in (path, path.resolve()) if path.is_file() else ():
        if any(map(name.match, _CHECKPOINT_FILES)) and any(name.parent.glob("model*.safetensors")):
            return f"a part of the checkpoint {name.parent}"
    return None
