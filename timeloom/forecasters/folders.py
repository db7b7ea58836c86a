"""Find a checkpoint's folder and read its config, before anything heavy is imported."""

import json
import re
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError, suggest
from timeloom.forecasters.statistical import STATISTICAL
from timeloom.migrations import BUNDLED, BUNDLED_FOLDERS, migrate_config
from timeloom.trust import is_code_trusted

BASELINES = ("seasonal-naive", "naive", *STATISTICAL, "linear")
FUSED, FUSED_LARGE = "fused", "fused-large"
FUSORS = {name: Path(__file__).parents[1] / "fusors" / name for name in (FUSED, FUSED_LARGE)}
_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def find_folder(name_or_path: str | Path | None, revision: str | None = None) -> Path:
    """The bundled model's folder, a local one, or the cached copy of a Hub repository."""
    if name_or_path is None or name_or_path in BUNDLED_FOLDERS:
        return BUNDLED_FOLDERS[str(name_or_path or BUNDLED)]
    name = str(name_or_path)
    path = Path(name).expanduser()
    if name and path.is_dir():
        return path
    if name_or_path in FUSORS:
        return FUSORS[name]
    if path.is_file():
        raise TimeloomError(f"{name} is a file. Give the checkpoint's folder, which holds config.json.")
    # runs/tniy is a slip of the finger, and no reason to go online, when runs/ is here.
    if isinstance(name_or_path, str) and _HUB_ID.fullmatch(name) and not path.parent.is_dir():
        return _download(name, revision)
    if path.name == name:
        hint = suggest(name, [*BUNDLED_FOLDERS, *FUSORS, *BASELINES])
        raise TimeloomError(f'"{name}" is neither a folder nor a built-in model. {hint}')
    raise TimeloomError(f'There is no folder "{name}". Give a checkpoint\'s folder, or a Hub id.')


def read_config(folder: Path) -> dict[str, Any]:
    """The settings in config.json, in today's format, once it is clear that safe weights lie beside them."""
    file = folder / "config.json"
    if not file.is_file():
        raise TimeloomError(
            f"{folder} is not a checkpoint: it has no config.json. If a run is writing it, let that finish."
        )
    try:
        settings = json.loads(file.read_text(encoding="utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise TimeloomError(f"{file} is damaged ({error}). Copy or download it again.") from None
    if not isinstance(settings, dict) or not isinstance(settings.get("model_type"), str):
        raise TimeloomError(f"{file} names no model_type, so it is not a checkpoint's config.")
    if not any((folder / name).is_file() for name in ("model.safetensors", "model.safetensors.index.json")):
        raise TimeloomError(
            f"{folder} has no model.safetensors. Copy or download the checkpoint again. "
            "Pickled weights (.bin, .pt) are never loaded, since they can run code."
        )
    return migrate_config(settings, folder)


def own_files(folder: Path) -> list[Path]:
    """The user's own source files that a checkpoint names. Those of the Hub are there only if trusted."""
    try:
        names = json.loads((folder / "config.json").read_bytes())["own_code"]
        return [
            folder / name for name in names if re.fullmatch(r"\w+\.py", name) and (folder / name).is_file()
        ]
    except (OSError, ValueError, LookupError, TypeError, RecursionError):  # `read_config` tells of damage.
        return []


def is_chronos(settings: dict[str, Any]) -> bool:
    marks = {"chronos_config", "chronos_pipeline_class"}
    return "format_version" not in settings and not marks.isdisjoint(settings)


def _download(repository: str, revision: str | None) -> Path:
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils.tqdm import tqdm

    class LateBar(tqdm):  # A model that is already in the cache then shows no bar.
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs | {"delay": 1})

    patterns = ["config.json", "model*.safetensors*", *(["*.py"] if is_code_trusted() else [])]
    patterns += ["members/*/config.json", "members/*/model*.safetensors*"]  # Of a fused checkpoint.
    try:
        return Path(
            snapshot_download(repository, revision=revision, allow_patterns=patterns, tqdm_class=LateBar)
        )
    except Exception as error:  # The Hub's client and its HTTP library share no base class.
        reason = str(error).strip().partition("\n")[0]
        raise TimeloomError(
            f'There is no folder "{repository}", and the Hugging Face Hub gave no such model ({reason})'
        ) from error
