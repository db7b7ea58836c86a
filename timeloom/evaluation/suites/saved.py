"""Results kept in a file as they come, each under a hash of all that it depends on."""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError
from timeloom.evaluation.suites.fingerprints import code_fingerprint, fingerprint
from timeloom.files import write_json

FORMAT_VERSION = 1

Result = dict[str, Any]


class SavedResults:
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
            raise TimeloomError(
                f"{self.file} has format version {version}, which is too new. Upgrade timeloom."
            )
        return results


def default_file() -> Path:
    """One for each state of the code, since no other could use its results."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "timeloom" / "benchmark" / f"{code_fingerprint()}.json"


def for_json(result: Result) -> Result:
    """JSON has null, and no NaN."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in result.items()
    }
