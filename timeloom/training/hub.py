"""Upload a checkpoint to the Hugging Face Hub."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any

from huggingface_hub import CommitOperationAdd, HfApi

from timeloom.errors import TimeloomError, listed, note_logger
from timeloom.forecasters.folders import own_files
from timeloom.forecasters.fusion.members import COPIES
from timeloom.yaml_text import format_yaml, read_yaml

logger = note_logger(__name__)

# Named one by one, so that neither the saves nor what a user has put beside them is published.
_MODEL = ("config.json", "model*.safetensors*", "modeling.py", "modeling_*.py", "timeloom_*.py")
_RECORDS = ("README.md", "recipe.yaml", "metrics.json")


def check_hub_access(repository: str) -> None:
    """Make the repository if it is new, so that a bad name or token shows before training and not after."""
    with _explaining_failure(repository):
        # If the repository exists, this passes with a token that can only read it.
        address = HfApi().create_repo(repository, private=True, exist_ok=True)
        HfApi().auth_check(address.repo_id, write=True)


def push_checkpoint(folder: str | Path, repository: str) -> str:
    """Upload the checkpoint's own files, with no local path in them. Returns the repository's address."""
    folder = Path(folder)
    files = [*_model_files(folder), *(folder / name for name in _RECORDS if (folder / name).is_file())]
    additions = [
        CommitOperationAdd(file.relative_to(folder).as_posix(), _as_published(file)) for file in files
    ]
    if own := [file.name for file in own_files(folder)]:
        logger.info("The upload holds your code: %s.", listed(own))
    with _explaining_failure(repository):
        address = HfApi().create_repo(repository, private=True, exist_ok=True)
        HfApi().create_commit(address.repo_id, additions, commit_message="Upload a timeloom checkpoint")
    return str(address)


def _model_files(folder: Path) -> list[Path]:
    """With those of the members that a fused checkpoint keeps beside its weights."""
    files = {file for pattern in _MODEL for file in folder.glob(pattern)} | set(own_files(folder))
    members = sorted(config.parent for config in folder.glob(f"{COPIES}/*/config.json"))
    return [*sorted(files), *(file for member in members for file in _model_files(member))]


def _as_published(file: Path) -> Path | bytes:
    """A config goes as it is. It holds no path, and a column's name may look like one."""
    if file.name == "recipe.yaml":
        return format_yaml(without_paths(read_yaml(file))).encode()
    if file.name == "metrics.json":
        return (json.dumps(without_paths(json.loads(file.read_bytes())), indent=2) + "\n").encode()
    return file


def without_paths(value: Any) -> Any:
    """Of a path that leads out of the working folder, only the last part stays. A URL loses its login."""
    if isinstance(value, Mapping):
        return {without_paths(key): without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_paths(item) for item in value]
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
            "`hf auth login` and a token that may write there, and run the same command again: finished "
            "training is not repeated."
        ) from error
