"""Train the members that a fusion asks for."""

import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adapt import adapt, train_from_scratch
from fuse.recipe import ZooEntry
from fuse.store import digest_files
from fuse.tasks import Task
from timeloom.errors import TimeloomWarning
from timeloom.forecasters.folders import find_folder
from timeloom.recipes import BUILT_IN


def train_member(entry: ZooEntry, tasks: Sequence[Task], zoo: Path) -> Path | None:
    """The member's checkpoint inside `zoo`. A finished one is kept, and an unfinished one resumes."""
    if entry.method and len(tasks) > 1:
        message = f"{entry.base} adapted by {entry.method} is left out, since adapting takes one file."
        warnings.warn(message, TimeloomWarning, stacklevel=2)
        return None
    folder = zoo / f"{entry.architecture or entry.method}-{_digest(entry, tasks)}"
    if (folder / "config.json").exists():
        return folder
    files, splits = [task.series for task in tasks], [str(task.split) for task in tasks]
    context, horizon = tasks[0].context, max(task.horizon for task in tasks)
    overrides = {"training.trackers": [], "training.keep_saves": 1, "data.scored": _scored(tasks)}
    overrides |= ({"training.steps": entry.steps} if entry.steps else {}) | entry.overrides
    shared: dict[str, Any] = {"context": context, "horizon": horizon, "output": folder}
    if entry.method:
        # The gate learns from the validation part, so no member may have trained on it.
        overrides |= {"regression.covariates": False, "periods": 1, "retrain": False}
        adapt(files[0], entry.method, model=entry.base, split=splits[0], overrides=overrides, **shared)
    else:
        train_from_scratch(
            files, entry.architecture, split=splits, quantiles=True, overrides=overrides, **shared
        )
    return folder


def _scored(tasks: Sequence[Task]) -> list[str]:
    return sorted({task.series.variates[row] for task in tasks for row in task.scored})


def _digest(entry: ZooEntry, tasks: Sequence[Task]) -> str:
    """Of all that decides the member, so that a changed run trains a new one beside the old."""
    kind, name = ("adapt", entry.method) if entry.method else ("train", entry.architecture)
    sources = [BUILT_IN / kind / f"{name}.yaml"]
    if entry.method:
        base = find_folder(entry.base)
        sources += [base / "config.json", *base.glob("model*.safetensors")]
    digest = hashlib.sha256(
        repr((entry, _scored(tasks), digest_files([path for path in sources if path.is_file()]))).encode()
    )
    for task in tasks:
        digest.update(repr((task.split, task.context, task.horizon, task.series.season)).encode())
        digest.update(repr((task.series.variates, [item.length for item in task.series.items])).encode())
        for item in task.series.items:
            digest.update(item.values.tobytes())
    return digest.hexdigest()[:12]
