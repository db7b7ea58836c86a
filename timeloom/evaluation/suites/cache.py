"""Results kept in a file as they come, each under a hash of its data, weights, settings and code."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError
from timeloom.evaluation.scores import for_json
from timeloom.files import write_json
from timeloom.forecasters.folders import BASELINES, find_folder, own_files, read_config

FORMAT_VERSION = 1
_LIBRARIES = "chronos-forecasting holidays numpy pandas scipy statsforecast torch transformers"

Result = dict[str, Any]


class ResultCache:
    """With no file, nothing outlasts the run."""

    def __init__(self, file: Path | None) -> None:
        self.file = file
        self.results = self._read()

    def get(self, inputs: list[Any], compute: Callable[[], Result]) -> Result:
        key = fingerprint([code_fingerprint(), inputs])
        if key not in self.results:
            self.results[key] = for_json(compute())
            if self.file:
                # Another run may have added to the file meanwhile.
                self.results = self._read() | self.results
                write_json(self.file, {"format_version": FORMAT_VERSION, "results": self.results})
        return self.results[key]

    def _read(self) -> dict[str, Result]:
        if self.file is None or not self.file.exists():
            return {}
        try:
            content = json.loads(self.file.read_text(encoding="utf-8"))
            version, results = int(content["format_version"]), dict(content["results"])
        except (ValueError, KeyError, TypeError):
            raise TimeloomError(
                f"{self.file} holds something other than a suite's results. Delete it, or choose another."
            ) from None
        if version > FORMAT_VERSION:
            raise TimeloomError(f"{self.file} has format {version}, which is too new. Upgrade timeloom.")
        return results


def default_file() -> Path:
    """One for each state of the code, since no other could use its results."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return folder / "timeloom" / "benchmark" / f"{code_fingerprint()}.json"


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


def model_fingerprint(model: Any) -> str | None:
    """Of the weights as they are now. None for an object, whose results therefore cannot be saved."""
    if not isinstance(model, str | Path):
        return None
    if model in BASELINES:
        return str(model)
    if (path := Path(model).expanduser()).is_file():
        return fingerprint_files([path])
    read_config(folder := find_folder(model))
    return fingerprint_files(
        [folder / "config.json", *sorted(folder.glob("*.safetensors")), *own_files(folder)]
    )


@cache
def code_fingerprint() -> str:
    """Of the packages that forecast, with their built-in weights, and of their libraries' versions."""
    root, kinds = Path(__file__).parents[3], (".py", ".json", ".safetensors")
    files = [path for name in ("modeling", "timeloom") for path in (root / name).rglob("*")]
    code = fingerprint_files(sorted(path for path in files if path.suffix in kinds))
    return fingerprint([code, [installed_version(name) for name in _LIBRARIES.split()]])


def installed_version(distribution: str) -> str | None:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(distribution)
    return None
