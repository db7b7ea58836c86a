"""A corpus's files, on disk or on the Hub: listed, read by byte range, and named when they are damaged."""

import io
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import yaml
from huggingface_hub import hf_hub_url

from pretrain.corpus import hub
from timeloom.errors import TimeloomError, warn


class CorruptShardError(Exception):
    """A file's bytes arrived, and are not what its format promises."""


DECODING_ERRORS = (
    CorruptShardError,
    pa.ArrowException,
    OSError,
    EOFError,
    struct.error,
    zlib.error,
    ValueError,
    IndexError,
)


@dataclass(frozen=True)
class StoredFile:
    """`location` is a path or a URL, and `name` the path within the source.

    `version` is a content hash on the Hub, and a modification time on disk.
    """

    location: str
    name: str
    size: int
    version: str
    retries: int = 0

    @property
    def is_remote(self) -> bool:
        return self.location.startswith(("http://", "https://"))

    @property
    def stem(self) -> str:
        return self.name.rpartition(".")[0]

    def bounds(self, part: int, parts: int) -> tuple[int, int]:
        """The first byte of one of `parts` equal parts, and of the next."""
        return self.size * part // parts, self.size * (part + 1) // parts

    def read(self, start: int, stop: int) -> bytes:
        if not 0 <= start <= stop <= self.size:
            raise CorruptShardError(f"it ends at byte {self.size:,}, and should reach {stop:,}")
        if start == stop:
            return b""
        if self.is_remote:
            return hub.read_range(self.location, start, stop, self.retries)
        try:
            with Path(self.location).open("rb") as file:
                file.seek(start)
                content = file.read(stop - start)
        except OSError as error:
            raise TimeloomError(f"{self.location} could not be read ({error.strerror}).") from error
        if len(content) < stop - start:
            raise TimeloomError(f"{self.location} shrank during the run. Restore it, then resume.")
        return content


class SeekableReader(io.RawIOBase):
    """A stored file as the file object that pyarrow and gzip expect."""

    def __init__(self, file: StoredFile) -> None:
        self.file = file
        self.position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.file.size)[whence]
        return self.position

    def read(self, size: int = -1) -> bytes:
        stop = self.file.size if size < 0 else min(self.position + size, self.file.size)
        content = self.file.read(self.position, stop)
        self.position = stop
        return content

    def readinto(self, buffer: Any) -> int:
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)


@contextmanager
def naming_damage(file: StoredFile, skip: bool) -> Iterator[None]:
    try:
        yield
    except TimeloomError:
        raise  # A wrong setting or a lost connection is no fault of the file, and is never skipped.
    except DECODING_ERRORS as error:
        message = f"{file.location} is corrupt or unreadable: {str(error).strip().rstrip('.')}."
        if not skip:
            advice = "Replace the file, or set `skip_corrupt: true` on its source."
            raise TimeloomError(f"{message} {advice}") from error
        warn(f"{message} Skipping what cannot be read.")


@dataclass
class Listing:
    """Files by name, in order, and the `configs` of the dataset card, which say what is in each subset."""

    files: dict[str, StoredFile]
    configs: list[dict[str, Any]]


def list_files(location: str, revision: str, retries: int, local_only: bool) -> Listing:
    path = Path(location).expanduser()
    if path.is_file():
        return Listing({path.name: _describe(path, path.name)}, [])
    if path.is_dir():
        return _list_folder(path)
    if local_only or not is_on_hub(location):
        raise TimeloomError(
            f"{location} does not exist (looked from {Path.cwd()}). Correct the source's path."
        )
    return _list_repository(location, revision, retries)


def is_on_hub(location: str) -> bool:
    """Whether `location` can only be a Hub id."""
    return (
        location.count("/") == 1 and not location.startswith((".", "/", "~")) and not Path(location).exists()
    )


def _list_folder(root: Path) -> Listing:
    files = {}
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = filter(_is_visible, folders)
        for path in (Path(folder, name) for name in filter(_is_visible, names)):
            name = path.relative_to(root).as_posix()
            files[name] = _describe(path, name)
    return Listing(dict(sorted(files.items())), _read_configs(root / "README.md"))


def _is_visible(name: str) -> bool:
    """Hidden files, Spark's markers and Excel's locks are no data."""
    return not name.startswith((".", "__", "_SUCCESS", "~$"))


def _describe(path: Path, name: str) -> StoredFile:
    try:
        status = path.stat()
    except OSError as error:
        raise TimeloomError(f"{path} could not be read ({error.strerror}). Restore or remove it.") from error
    return StoredFile(str(path), name, status.st_size, str(status.st_mtime_ns))


def _read_configs(card: Path) -> list[dict[str, Any]]:
    text = card.read_text(encoding="utf-8-sig", errors="replace") if card.is_file() else ""
    try:
        header = yaml.safe_load(text[3:].split("\n---")[0]) if text.startswith("---") else None
    except yaml.YAMLError as error:
        raise TimeloomError(f"The header of {card} is not valid YAML. Mend or remove it.") from error
    return header.get("configs", []) if isinstance(header, dict) else []


def _list_repository(repository: str, revision: str, retries: int) -> Listing:
    """Every address names the commit, so a push during the run changes nothing."""
    dataset = hub.describe_dataset(repository, revision, retries)
    files = {}
    for file in sorted(hub.list_tree(repository, str(dataset.sha), retries), key=lambda file: file.path):
        if all(map(_is_visible, (name := file.path).split("/"))):
            url = hf_hub_url(repository, name, repo_type="dataset", revision=dataset.sha)
            files[name] = StoredFile(url, name, file.size, file.blob_id, retries)
    return Listing(files, (dataset.card_data.get("configs") if dataset.card_data else None) or [])
