"""A corpus file, on disk or on the Hub, read by byte range."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pretrain.corpus import hub
from timeloom.errors import TimeloomError


class CorruptShardError(Exception):
    """A file's bytes arrived, and are not what its format promises."""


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
