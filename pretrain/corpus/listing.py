"""The files of a folder or of a dataset on the Hub."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import hf_hub_url

from pretrain.corpus import hub
from pretrain.corpus.storage import StoredFile
from timeloom.errors import TimeloomError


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
