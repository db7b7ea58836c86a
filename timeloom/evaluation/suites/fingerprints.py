"""Short hashes of what a result depends on: data, weights, settings and code."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError

_LIBRARIES = (
    "chronos-forecasting",
    "holidays",
    "numpy",
    "pandas",
    "scipy",
    "statsforecast",
    "torch",
    "transformers",
)
_PACKAGE_FILES = (".py", ".json", ".safetensors")


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint_files(paths: Iterable[Path]) -> str:
    """Of the contents alone, so that moving a file changes nothing."""
    digests = []
    for path in paths:
        if not path.is_file():
            raise TimeloomError(f"There is no file {path}. Check the path, and the suite's data folder.")
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return fingerprint(digests)


@cache
def code_fingerprint() -> str:
    """Of the packages that forecast, with their built-in weights, and of their libraries' versions."""
    files: list[Path] = []
    for package in ("modeling", "timeloom"):
        spec = find_spec(package)
        assert spec and spec.origin
        files += sorted(path for path in Path(spec.origin).parent.rglob("*") if path.suffix in _PACKAGE_FILES)
    return fingerprint([fingerprint_files(files), [installed_version(name) for name in _LIBRARIES]])


def installed_version(distribution: str) -> str | None:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(distribution)
    return None
