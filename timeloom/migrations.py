"""Bring what earlier releases stored up to today's format, as it is read. No other code knows those formats.

Checkpoints, recipes, saves and run folders share one version. Nothing here writes a file or imports torch.

| format | since then |
| --- | --- |
| 1 | Saves are sharded, run folders say whose they are, and models get the calendar's effects unasked. |
| 2 | A config spells out its version's rules, adapting goes by pinball loss, and fusors hold members. |
| 2 | The built-in sizes of Time Tracker, and the recipes that train them, have a new design. |
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError, warn
from timeloom.yaml_text import read_yaml

FORMAT_VERSION = 3
MARKER = ".timeloom-run"

# "bundled-vN" is what "bundled" meant in format N. When new weights ship, the old get their own folder.
BUNDLED = "bundled"
BUNDLED_FOLDERS = {name: Path(__file__).parent / name for name in (BUNDLED, "bundled-v1", "bundled-v2")}
_NAMING_A_MODEL = ("model", "checkpoint", "encoder", "frozen_encoder", "members", "base")

# The built-in recipes of formats 1 and 2 whose names now stand for another design.
_RELEASED = Path(__file__).parents[1] / "configs" / "released"

# The defaults that runs were begun with, where they have changed since.
_ADAPT_2: dict[str, Any] = {"model": BUNDLED, "criterion": "mse"}
_ADAPT_2 |= {"remainder": False, "shrink": False, "dualweaver.means": False}
_ADAPT_1 = _ADAPT_2 | {"periods": 1, "retrain": False, "whole_past": False, "graph.lagged": False}
_ADAPT_1 |= {"dualweaver.blocks": 1, "dualweaver.causal": False}
_RATES_1 = {"graph": [2e-4, 2e-3], "lora": [1e-3, 5e-3], "head": [3e-4, 2e-3], "full": [1e-4, 1e-3]}
_RATES_1 |= {"dualweaver": [1e-2, 1e-3], "singleweaver": [1e-2, 1e-3]}
_MOSAIC_1 = {"model.calendar": [], "training.weight_decay": 0}

# Format 1 left the marker empty, so its folders are known by what only one command writes.
_TRACES = {"trials": "adapt", "zoo": "fuse", "store": "fuse", "report.html": "auto", "candidates": "auto"}


def check_version(version: Any, source: str | Path, newest: int = FORMAT_VERSION) -> int:
    if type(version) is not int or version < 1:
        raise TimeloomError(f"{source}: format_version must be a whole number such as {newest}.")
    if version > newest:
        raise TimeloomError(
            f"{source} has format version {version}, and this timeloom reads up to {newest}. "
            "Upgrade timeloom."
        )
    return version


def migrate_config(stored: Any, source: str | Path = "the checkpoint") -> Any:
    """A checkpoint's settings, and those of every model inside it. Other libraries' pass unchanged."""
    if not isinstance(stored, dict):
        return stored
    settings = {key: migrate_config(value, source) for key, value in stored.items()}
    if "model_type" not in settings or settings.get("format_version") is None:
        return settings
    version, kind = check_version(settings["format_version"], source), settings["model_type"]
    if kind == "gated_fusor":
        settings = _as_step_fusor(settings, source)
    if version == 1:
        settings["calendar_effects"] = False
        if kind == "adapted_forecaster":
            settings["spread_around"] = "point"
    if kind == "fusor" and version < FORMAT_VERSION:
        settings["bundled"] = _bundled_of(version)  # Its gate learned the errors of those weights.
    return settings | {"format_version": FORMAT_VERSION}


def migrate_recipe(stored: Mapping[str, Any], source: str | Path, kind: str = "") -> dict[str, Any]:
    """A recipe without its `format_version`. Warns of each change to what it means."""
    values = dict(stored)
    version = check_version(values.pop("format_version", FORMAT_VERSION), source)
    if version == FORMAT_VERSION:
        return values
    if isinstance(regression := values.get("regression"), dict):
        if regression.get("leaders"):
            warn(f"{source}: regression.leaders is ignored. Leading series are found at each forecast.")
        removed = ("leaders", "sources", "min_gain")
        values["regression"] = {key: value for key, value in regression.items() if key not in removed}
    if (renamed := with_bundled(values, _bundled_of(version))) != values:
        warn(
            f'{source} has format_version {version}, in which "{BUNDLED}" means "{_bundled_of(version)}". '
            f"For today's model, write format_version: {FORMAT_VERSION}."
        )
    kept = renamed
    if kind == "models":
        kept = _released_model(renamed)
    elif kind in ("pretrain", "train") and "model" in renamed:
        kept = renamed | {"model": _released_model(renamed["model"])}
    if kept != renamed and not Path(source).resolve().is_relative_to(_RELEASED.resolve()):
        warn(
            f"{source} has format_version {version}, so the model that it names has that release's design. "
            f"For today's, write format_version: {FORMAT_VERSION}."
        )
    return kept


def recipe_as_begun(output: str | Path | None, recipe: Any) -> Any:
    """A built-in pretraining recipe's name, as the release that began the run in `output` meant it."""
    if output is None or (version := begun_in_format(Path(output))) == FORMAT_VERSION:
        return recipe
    return _released("bundled-v1" if (recipe, version) == (BUNDLED, 1) else recipe, "pretrain")


def model_as_begun(output: str | Path | None, model: Any) -> Any:
    """The same for a recipe's `model`, which a flag or a file without a version may have named."""
    is_old = output is not None and begun_in_format(Path(output)) < FORMAT_VERSION
    return _released_model(model) if is_old else model


def migrate_save(folder: Path, version: int, recorded: Any, wanted: Any) -> tuple[Any, Any]:
    """The recipe `recorded` by the save in `folder`, and the one `wanted` now, so that they compare."""
    if version < FORMAT_VERSION:
        recorded = _as_far_as_recorded(recorded, wanted)
    bundled = _bundled_of(begun_in_format(folder.parents[1]))
    return with_bundled(recorded, bundled), with_bundled(wanted, bundled)


def state_prefix(file: Path) -> str:
    """What the tensors' names in a file of training state lack. Format 1 had a file for each kind."""
    return "" if file.name.startswith("shard-") else f"{file.stem}/"


def read_run_record(folder: Path, command: str, wanted: Mapping[str, Any]) -> tuple[str | None, Any]:
    """The command whose run is in `folder`, and its recipe. `command` and `wanted` are the caller's."""
    record = _read_json(folder / MARKER)
    if "begun_in_format" in record:
        return record.get("command"), record.get("recipe")
    if "command" in record:
        return record["command"], _as_far_as_recorded(record.get("recipe"), wanted)
    recorded = _stored_recipe(folder)
    owner = next((name for trace, name in _TRACES.items() if (folder / trace).exists()), None)
    if owner is None and (folder / "saves").is_dir():  # The loop tells these two apart by their recipes.
        owner = command if command in ("train", "pretrain") else None
    elif owner is None and (folder / "config.json").exists():
        owner = "adapt" if "method" in recorded else "fuse" if "fusor" in recorded else None
    elif owner is None:
        owner = command  # It holds only logs.
    return owner, _as_far_as_recorded(recorded, wanted)


def begun_in_format(folder: Path) -> int:
    """The format of the release that began the run in `folder`. Today's, if there is none."""
    record = _read_json(folder / MARKER)
    if not (folder / MARKER).exists() or not any(folder.glob("[!.]*")):
        return FORMAT_VERSION
    if "begun_in_format" in record:
        return check_version(record["begun_in_format"], folder)
    if (folder / ".bundled-v1").exists():  # Left by the release of format 2 as it resumed one.
        return 1
    places = ("", "saves/*/", "trials/*/", "trials/*/saves/*/")
    configs = [_read_json(file) for place in places for file in folder.glob(f"{place}config.json")]
    versions = [each["format_version"] for each in configs if type(each.get("format_version")) is int]
    return min([2 if record else FORMAT_VERSION, *versions])


def as_begun(output: str | Path | None, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The dotted keys of an `adapt` or a `train` run, over the defaults of the release that began it."""
    if output is None or (version := begun_in_format(Path(output))) == FORMAT_VERSION:
        return dict(changes)
    defaults: dict[str, Any] = {}
    if "method" in changes:
        defaults = (_first_adapt_defaults if version == 1 else _second_adapt_defaults)(Path(output), changes)
    elif changes.get("model.architecture") == "time-mosaic":
        defaults = _MOSAIC_1 if version == 1 else _recorded_calendar(Path(output))
    values = {**defaults, **changes}
    if "method" not in changes:
        values |= {key: _released_model(values[key]) for key in ("model", "model.base") if key in values}
    if (renamed := with_bundled(values, _bundled_of(version))) != values:
        warn(
            f'An earlier release began {output}, so it goes on with "{_bundled_of(version)}" as "{BUNDLED}".'
        )
    return renamed


def with_bundled(value: Any, name: str, key: Any = None) -> Any:
    """A recipe with `name` wherever it names the bundled model."""
    if isinstance(value, Mapping):
        return {inner: with_bundled(item, name, inner) for inner, item in value.items()}
    if isinstance(value, list):
        return [with_bundled(item, name, key) for item in value]
    return name if key in _NAMING_A_MODEL and isinstance(value, str) and value == BUNDLED else value


def _released_model(model: Any) -> Any:
    """`model` is a model recipe's name, or keys that may hold one as `base`."""
    if isinstance(model, Mapping) and "base" in model:
        return {**model, "base": _released(model["base"], "models")}
    return _released(model, "models")


def _released(name: Any, kind: str) -> Any:
    """The path of the released recipe of that name, if there is one. A user's own file comes first."""
    files = {file.stem: str(file) for file in (_RELEASED / kind).glob("*.yaml")}
    return files[str(name)] if str(name) in files and not Path(name).is_file() else name


def _as_step_fusor(stored: dict[str, Any], source: str | Path) -> dict[str, Any]:
    """A per-step fusor kept each network in a folder of its own. They stay there, as members to be opened."""
    try:
        names = [name for gate in stored["gates"][1:] for name in gate["members"]]
        entries = {"plain": stored["model"]}
        entries |= {name + " (added)" * (name == "plain"): stored["others"][name] for name in names}
        members = {
            name: old
            if old["kind"] == "object"
            else {"kind": "built-in", "model": old.get("name", f"members/{place}")}
            | {key: old[key] for key in ("revision", "sha256") if key in old}
            for place, (name, old) in enumerate(entries.items())
        }
    except (LookupError, TypeError, AttributeError) as error:
        raise TimeloomError(f"The fusor in {source} is damaged ({error!r}). Copy it again.") from error
    return {
        "model_type": "step_fusor",
        "member_names": [*members],
        "members": members,
        "gates": stored["gates"],
    }


def _bundled_of(version: int) -> str:
    """Today's name for the weights that shipped with a format."""
    return BUNDLED if version == FORMAT_VERSION else f"{BUNDLED}-v{version}"


def _second_adapt_defaults(folder: Path, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Only a step head forecast from the whole past, and the run recorded whether it had one."""
    recorded = _read_json(folder / MARKER).get("recipe") or {}
    return _ADAPT_2 | {key: recorded[key] for key in ("whole_past",) if key in recorded}


def _first_adapt_defaults(folder: Path, changes: Mapping[str, Any]) -> dict[str, Any]:
    """With the sizes that the run recorded, since the rules that fit them to a file have changed."""
    rates = _RATES_1.get(str(changes["method"]))
    defaults = _ADAPT_1 | ({"learning_rates": rates} if rates else {})
    if recorded := _stored_recipe(folder, folder / "trials/1", *sorted(folder.glob("trials/1/saves/step-*"))):
        data, training = recorded.get("data", {}), recorded.get("training", {})
        defaults |= {key: recorded[key] for key in ("loss", "criterion") if key in recorded}
        defaults |= {f"data.{key}": data[key] for key in data if key != "standardize"}  # Each trial sets it.
        kept = ("steps", "average_decay", "validate_every")
        defaults |= {f"training.{key}": training[key] for key in kept if key in training}
    return defaults


def _recorded_calendar(folder: Path) -> dict[str, Any]:
    """The rule by which TimeMosaic's cycles are found in a file has changed."""
    model = _stored_recipe(folder, *sorted(folder.glob("saves/step-*"))).get("model", {})
    return {"model.calendar": model["calendar"]} if "calendar" in model else {}


def _as_far_as_recorded(recorded: Any, wanted: Any) -> Any:
    """A key that an earlier release lacked is taken to be as `wanted`, and one that is gone is dropped."""
    if isinstance(recorded, dict) and isinstance(wanted, dict):
        return {key: _as_far_as_recorded(recorded.get(key, value), value) for key, value in wanted.items()}
    if isinstance(recorded, list) and isinstance(wanted, list) and len(recorded) == len(wanted):
        return list(map(_as_far_as_recorded, recorded, wanted))
    return recorded


def _stored_recipe(*folders: Path) -> dict[str, Any]:
    files = (folder / "recipe.yaml" for folder in folders)
    return next((read_yaml(file) for file in files if file.is_file()), {})


def _read_json(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(file.read_bytes()))
    return {}
