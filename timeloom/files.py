"""Write a file so that a failure leaves the earlier one whole, and a success keeps its permissions."""

import json
import os
import platform
import re
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError

_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_ABANDONED_AFTER = 24 * 3600  # Seconds with no write. Another machine's processes cannot be seen.


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, and rename it to `path` if the block succeeds."""
    path = Path(path)
    check_replaceable(path)
    if path.exists() and not path.is_file():
        yield path  # A pipe or a device such as /dev/stdout must be written to, not replaced.
        return
    target = path.resolve()
    temporary = target.with_name(f".{target.stem}.{os.getpid()}@{_HOST}.partial{path.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(target, path.suffix)
        if target.exists():
            temporary.touch(0o600)  # What replaces a private file is private while it is written, too.
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        replace_file(temporary, target)
    except OSError as error:
        raise TimeloomError(
            f"{path} could not be written ({error.strerror or error}). Free some space or pick another path."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def check_replaceable(path: Path) -> None:
    """Refuse a folder or a read-only file. A rename would replace the latter, and root may write to any."""
    if path.is_dir():
        raise TimeloomError(f"{path} is a folder. Give the name of a file.")
    if path.is_file() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise TimeloomError(f"{path} is read-only, and was left as it is. Make it writable, or name another.")


def replace_file(new: Path, old: Path) -> None:
    """Rename `new` to `old`. If that exists, its owner, group, mode and access lists stay."""
    if old.is_file():
        status = old.stat()
        for owner in (-1, status.st_uid):  # Only root may give a file away, but a member may set its group.
            with suppress(OSError, AttributeError):  # Windows has no owners.
                os.chown(new, owner, status.st_gid)
        with suppress(OSError):  # Some mounts have no modes.
            shutil.copystat(old, new)
            os.utime(new)
    new.replace(old)


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: str | Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2) + "\n")


def _clear_abandoned(target: Path, suffix: str) -> None:
    """Remove what killed runs had written of `target`."""
    pattern = re.compile(rf"\.{re.escape(target.stem)}\.(\d{{1,9}})(?:@(\w+))?\.partial{re.escape(suffix)}")
    for path in target.parent.glob(".*.partial*"):
        if found := pattern.fullmatch(path.name):
            import psutil

            with suppress(OSError):  # Another run has just removed it, or it is another user's.
                if found[2] in (None, _HOST):
                    is_live = psutil.pid_exists(int(found[1]))
                else:
                    is_live = time.time() - path.stat().st_mtime < _ABANDONED_AFTER
                if not is_live:
                    path.unlink()
