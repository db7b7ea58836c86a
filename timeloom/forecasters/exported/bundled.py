"""Run the bundled model without torch, from a graph that is made of its weights on first use."""

import hashlib
import logging
import os
import platform
import re
import sys
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError
from timeloom.forecasters.exported.method import Exported
from timeloom.forecasters.exported.runtime import load_runtime
from timeloom.forecasters.folders import BUNDLED
from timeloom.namesakes import require_own

logger = logging.getLogger(__name__)

KEPT_GRAPHS = 8  # Several installations may share a cache.
PATIENCE, RETRY_AFTER = 600, 24 * 3600  # Seconds.
_ROOT = Path(__file__).parents[3]
_OUR_NAME = re.compile(r"\.?[0-9a-f]{32}\.")
_SOURCES = (
    "modeling/layers/quantiles.py",
    "modeling/time_tracker/*.py",
    *(f"timeloom/forecasters/exported/{name}.py" for name in ("operators", "runtime", "tracing", "writing")),
)


class Bundled(Exported):
    is_named_by_content = True

    @cached_property
    def model(self) -> Any:
        """A copy of the network in torch, for what needs more than its forecasts."""
        require_own("modeling")
        from timeloom.forecasters.networks import load_checkpoint

        return load_checkpoint(BUNDLED)


def load_bundled(folder: Path) -> Bundled | None:
    """None if the graph is in no cache and cannot be put in one, which leaves the work to torch."""
    try:
        name = f"{fingerprint(folder)}.onnx"
    except ImportError:  # ONNX Runtime does not load on some machines that torch runs on.
        return None
    paths = [cache / name for cache in cache_folders(folder)]
    for path in paths:
        if method := _open(path):
            return method
    for path in paths:
        with suppress(OSError, NotImplementedError):  # The folder is read-only, or cannot hold a lock.
            return _make(folder, path)
    logger.info("The bundled model starts faster if TIMELOOM_CACHE names a folder that can be written to.")
    return None


def cache_folders(folder: Path) -> list[Path]:
    """Beside the weights, as Python keeps compiled code, or else in the user's cache."""
    if chosen := os.environ.get("TIMELOOM_CACHE"):
        return [Path(chosen).expanduser() / "onnx"]
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    # With no home folder, the tilde stays.
    return [folder / "__pycache__", *([own / "timeloom" / "onnx"] if own.is_absolute() else [])]


def fingerprint(folder: Path) -> str:
    """Of all that shapes the graph: the checkpoint, the model's code, the exporter and the runtime."""
    code = sorted(file for pattern in _SOURCES for file in _ROOT.glob(pattern))
    digest = hashlib.sha256(f"{load_runtime().__version__} {platform.machine()}".encode())
    for file in (folder / "config.json", *sorted(folder.glob("*.safetensors")), *code):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:32]


def _open(path: Path) -> Bundled | None:
    with suppress(OSError, TimeloomError):  # A damaged file is made again.
        return Bundled(path, optimization="none")
    return None


def _make(folder: Path, path: Path) -> Bundled | None:
    """Of the processes that start at once, one exports and the others wait for it."""
    from filelock import FileLock

    path.parent.mkdir(parents=True, exist_ok=True)
    failure = path.with_suffix(".failed")
    with FileLock(path.with_name("onnx.lock"), timeout=PATIENCE):
        if made_meanwhile := _open(path):
            return made_meanwhile
        if failure.exists() and time.time() - failure.stat().st_mtime < RETRY_AFTER:
            return None
        failure.write_text("")  # Shows that the folder can be written to, before the work is done.
        failure.unlink()
        logger.warning("Preparing the bundled model for fast starts. It takes 10 to 20 seconds, once.")
        if fault := _export_apart(folder, path):
            logger.warning("That failed, so it runs in torch, which starts more slowly. %s", fault)
            failure.write_text(fault, encoding="utf-8")
            return None
        for old in sorted(path.parent.glob("*.onnx"), key=os.path.getmtime)[:-KEPT_GRAPHS]:
            if _OUR_NAME.match(old.name):
                old.unlink()
        return _open(path)


def _export_apart(folder: Path, path: Path) -> str | None:
    """In another process, so that this one never pays for torch. Returns what went wrong, if anything."""
    import subprocess

    if not sys.executable or getattr(sys, "frozen", False):
        return "This program has no Python to start."
    command = [sys.executable, "-P", "-m", f"{__package__}.writing", str(folder), str(path)]
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in (*sys.path, str(_ROOT)))
    try:
        result = subprocess.run(
            command,
            env=os.environ | {"PYTHONPATH": search_path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=PATIENCE,
        )
    except subprocess.TimeoutExpired:
        return f"It took over {PATIENCE} seconds."
    last_line = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return (last_line or f"Its exit code was {result.returncode}.") if result.returncode else None
