"""One model of a fusion, and the hash by which it and its forecasts are known again."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from timeloom.forecasters.folders import own_files
from timeloom.forecasters.method import Method

COPIES = "members"  # The subfolder for members that have files, and that the weights cannot hold.


class Member(NamedTuple):
    method: Method | None  # With None, the fusor goes without it.
    source: str | None = None  # The built-in name or Hub id by which it is found.
    folder: Path | None = None  # Its files.
    season: int | None = None
    context_length: int | None = None
    table: Any = None  # In the place of a method: the file of another tool's forecasts, and those by series.


def model_files(folder: Path) -> list[Path]:
    return [folder / "config.json", *sorted(folder.glob("model*.safetensors*")), *own_files(folder)]


def digest(*values: Any) -> str:
    """The SHA-256 of files by their content, of arrays by their bytes, and of all else by its `repr`."""
    whole = hashlib.sha256()
    for value in values:
        if isinstance(value, Path):
            with value.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
        else:
            whole.update(value.tobytes() if hasattr(value, "tobytes") else repr(value).encode())
    return whole.hexdigest()
