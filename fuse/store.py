"""Arrays with a row for each window, on disk, named by a hash of all that decides their values."""

import json
import os
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from timeloom.files import write_json
from timeloom.forecasters.fusion.members import digest
from timeloom.training.checkpoint import explaining_write_errors

_DTYPE = np.dtype("<f4")


@dataclass(frozen=True)
class StoredArray:
    path: Path
    shape: tuple[int, ...]

    def read(self, numbers: np.ndarray | slice) -> np.ndarray:
        # Mapped anew each time, so that the pages that were read do not pile up in the process.
        return np.array(np.memmap(str(self.path), _DTYPE, "r", shape=self.shape)[numbers])

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self.path.with_suffix(".json").unlink(missing_ok=True)


@dataclass(frozen=True)
class Store:
    folder: Path
    fingerprints: dict[Any, Any] = field(default_factory=dict)  # By fusor: hashing its weights is slow.
    _unknown: list[StoredArray] = field(default_factory=list)

    def fill(
        self,
        key: Mapping[str, Any],
        shape: tuple[int, ...],
        compute: Callable[..., Any],
        chunk: int,
        label: str,
    ) -> StoredArray:
        """The array for `key`. Its missing rows are computed, `chunk` window numbers at a time.

        Rows are written in order, so a file's size says how many are finished. A JSON file describes it.
        """
        is_unknown = key.get("member", "") is None
        description = {"code": _code_digest(), "shape": shape, **key, "run": is_unknown and uuid.uuid4().hex}
        path = self.folder / f"{digest(json.dumps(description, sort_keys=True))[:32]}.f32"
        self._unknown.extend([StoredArray(path, shape)] * is_unknown)
        if not path.exists():
            write_json(path.with_suffix(".json"), description)
            with explaining_write_errors(self.folder):
                path.touch()
        count, row_bytes = shape[0], int(np.prod(shape[1:])) * _DTYPE.itemsize
        done = min(path.stat().st_size // row_bytes, count)
        with tqdm(total=count, initial=done, desc=label, unit="window", delay=2, disable=None) as bar:
            for start in range(done, count, chunk):
                rows = np.asarray(compute(np.arange(start, min(start + chunk, count))), _DTYPE)
                # Not appended: two runs that share a store then write the same rows to the same place.
                with explaining_write_errors(self.folder), path.open("r+b") as file:
                    file.seek(start * row_bytes)
                    file.write(rows.tobytes())
                    file.flush()
                    os.fsync(file.fileno())
                bar.update(len(rows))
        return StoredArray(path, shape)

    def close(self) -> None:
        """No later run can recognise the forecasts of a member without a fingerprint."""
        for each in self._unknown:
            each.discard()


@cache
def _code_digest() -> str:
    """The same weights may forecast otherwise under other code."""
    root, folders = Path(__file__).parents[1], ("modeling", "timeloom/forecasters", "timeloom/effects")
    return digest(*sorted(path for folder in folders for path in (root / folder).rglob("*.py")))
