"""Write a file so that a failure leaves the earlier one whole."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, and rename it to `path` if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise TimeloomError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        yield path  # A pipe or a device such as /dev/stdout must be written to, not replaced.
        return
    target = path.resolve()
    temporary = target.with_name(f".{target.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise TimeloomError(
            f"{path} could not be written ({error.strerror or error}). Free some space or pick another path."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: str | Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2) + "\n")
