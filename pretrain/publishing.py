"""Upload a checkpoint to the Hugging Face Hub."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any

from huggingface_hub import CommitOperationAdd, HfApi

from timeloom.errors import TimeloomError
from timeloom.yaml_text import format_yaml, read_yaml

# Named one by one, so that neither the saves nor what a user has put beside them is published.
_PUBLISHED = [
    "config.json",
    "model*.safetensors*",
    "modeling_*.py",
    "README.md",
    "recipe.yaml",
    "metrics.json",
]


def check_hub_access(repository: str) -> None:
    """Make the repository if it is new, so that a bad name or token shows before training and not after."""
    with _explaining_failure(repository):
        HfApi().create_repo(repository, private=True, exist_ok=True)


def push_checkpoint(folder: str | Path, repository: str) -> str:
    """Upload the checkpoint's own files, with no local path in them. Returns the repository's address."""
    files = [file for pattern in _PUBLISHED for file in sorted(Path(folder).glob(pattern))]
    additions = [CommitOperationAdd(file.name, _as_published(file)) for file in files]
    with _explaining_failure(repository):
        address = HfApi().create_repo(repository, private=True, exist_ok=True)
        HfApi().create_commit(address.repo_id, additions, commit_message="Upload a timeloom checkpoint")
    return str(address)


def _as_published(file: Path) -> Path | bytes:
    if file.suffix == ".yaml":
        return format_yaml(_without_paths(read_yaml(file))).encode()
    if file.suffix == ".json":
        return (json.dumps(_without_paths(json.loads(file.read_bytes())), indent=2) + "\n").encode()
    return file


def _without_paths(value: Any) -> Any:
    """Of a path that leads out of the working folder, only the last part stays. A URL loses its login."""
    if isinstance(value, Mapping):
        return {_without_paths(key): _without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_paths(item) for item in value]
    if not isinstance(value, str):
        return value
    path = PureWindowsPath(value)  # It reads the paths of every system.
    if path.root or value.startswith(("~", "..", "file:")):
        return path.name or value
    return re.sub(r"^(\w+://)(?:[^/]*@)?([^?]*).*", r"\1\2", value)


@contextmanager
def _explaining_failure(repository: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The client's errors share no base class, and change with its HTTP library.
        reason = str(error).strip().partition("\n")[0]
        raise TimeloomError(
            f"could not upload to {repository} ({reason}). Check the name and the network, log in with "
            "`hf auth login`, and run the same command again: finished training is not repeated."
        ) from error
