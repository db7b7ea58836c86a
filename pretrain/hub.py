"""Upload a checkpoint to the Hugging Face Hub."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from huggingface_hub import HfApi

from timeloom.errors import TimeloomError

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
    """Returns the repository's address."""
    with _explaining_failure(repository):
        address = HfApi().create_repo(repository, private=True, exist_ok=True)
        HfApi().upload_folder(
            repo_id=address.repo_id,
            folder_path=folder,
            allow_patterns=_PUBLISHED,
            commit_message="Upload a timeloom checkpoint",
        )
    return str(address)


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
