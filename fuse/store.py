"""Arrays with a row for each window, on disk, named by a hash of all that decides their values."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import modeling
import timeloom
from timeloom.files import write_json
from timeloom.training.checkpoint import explaining_write_errors

FORMAT_VERSION = 1
_DTYPE = np.dtype("<f4")


@dataclass(frozen=True)
class Entry:
    """Rows are written in order, so the file's size says how many are finished."""

    path: Path
    shape: tuple[int, ...]

    def read(self, numbers: np.ndarray) -> np.ndarray:
        # Mapped anew each time, so that the pages that were read do not pile up in the process.
        return np.asarray(np.memmap(str(self.path), _DTYPE, "r", shape=self.shape)[numbers])

    def fill(self, compute: Callable[[np.ndarray], Any], chunk: int, label: str) -> None:
        """Compute the rows that are missing, `chunk` window numbers at a time."""
        count, row_bytes = self.shape[0], int(np.prod(self.shape[1:])) * _DTYPE.itemsize
        with explaining_write_errors(self.path.parent):
            self.path.touch()
        done = min(self.path.stat().st_size // row_bytes, count)
        with tqdm(total=count, initial=done, desc=label, unit="window", delay=2, disable=None) as bar:
            for start in range(done, count, chunk):
                rows = np.asarray(compute(np.arange(start, min(start + chunk, count))), _DTYPE)
                # Not appended: two runs that share a store then write the same rows to the same place.
                with explaining_write_errors(self.path.parent), self.path.open("r+b") as file:
                    file.seek(start * row_bytes)
                    file.write(rows.tobytes())
                    file.flush()
                    os.fsync(file.fileno())
                bar.update(len(rows))

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self.path.with_suffix(".json").unlink(missing_ok=True)


@dataclass(frozen=True)
class Store:
    folder: Path

    def entry(self, key: Mapping[str, Any], shape: tuple[int, ...]) -> Entry:
        """The entry for `key`, which may be empty or unfinished. A JSON file beside it describes it."""
        description = {"format_version": FORMAT_VERSION, "code": _code_digest(), "shape": shape, **key}
        name = hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:32]
        if not (self.folder / f"{name}.json").exists():
            write_json(self.folder / f"{name}.json", description)
        return Entry(self.folder / f"{name}.f32", shape)


def digest_files(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in sorted(paths):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


@cache
def _code_digest() -> str:
    """The same weights may forecast otherwise under other code."""
    folders = (
        Path(modeling.__file__).parent,
        *(Path(timeloom.__file__).parent / name for name in ("forecasters", "effects")),
    )
    return digest_files([path for folder in folders for path in folder.rglob("*.py")])
