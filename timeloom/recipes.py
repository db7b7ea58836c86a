"""Read YAML recipes into typed dataclasses, with errors that name the key and the nearest valid one."""

import copy
import dataclasses
import math
import os
import types
from collections import abc
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from timeloom.errors import TimeloomError, suggest
from timeloom.yaml_text import format_yaml, parse_yaml

FORMAT_VERSION = 2
BUILT_IN = Path(__file__).parents[1] / "configs"

Config = TypeVar("Config")
RecipeSource = str | Path | Mapping[str, Any]

_NAMING_A_MODEL = ("model", "checkpoint", "frozen_encoder", "members", "base")
_SEQUENCES = (list, tuple, abc.Sequence)
_MAPPINGS = (dict, abc.Mapping)
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    types.NoneType: "null",
}


def built_in_names(kind: str) -> list[str]:
    return sorted(path.stem for path in (BUILT_IN / kind).glob("*.yaml"))


def find_recipe(source: str | Path, kind: str) -> Path:
    """The file at `source`, or else the built-in recipe of that name in configs/`kind`."""
    if Path(source).exists() and not Path(source).is_dir():
        return Path(source)
    names = built_in_names(kind)
    if str(source) in names:
        return BUILT_IN / kind / f"{source}.yaml"
    raise TimeloomError(
        f"{source} is neither a recipe file nor a built-in recipe. {suggest(Path(source).stem, names)}"
    )


def read_recipe(source: RecipeSource, kind: str) -> dict[str, Any]:
    """The keys of a recipe given as a path, a built-in's name or a mapping, without its `format_version`."""
    name = "the recipe" if isinstance(source, Mapping) else find_recipe(source, kind)
    try:
        values = parse_yaml(name.read_text("utf-8-sig"), name) if isinstance(name, Path) else plain(source)
    except UnicodeDecodeError:
        raise TimeloomError(f"{name} is not UTF-8 text. A recipe is a YAML file.") from None
    if not isinstance(values, dict):
        raise TimeloomError(f"{name} holds no settings. A recipe is a YAML file of `key: value` lines.")
    version = values.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise TimeloomError(
            f"{name} has format version {version!r}, and this timeloom reads up to {FORMAT_VERSION}. "
            "Upgrade timeloom."
        )
    return _with_first_bundled(values) if version == 1 else values


def _with_first_bundled(value: Any, key: Any = None) -> Any:
    """Where a version 1 recipe names the bundled model, it means the weights of its own release."""
    if isinstance(value, dict):
        return {name: _with_first_bundled(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_first_bundled(item, key) for item in value]
    return "bundled-v1" if value == "bundled" and key in _NAMING_A_MODEL else value


def load_recipe(
    schema: type[Config], source: RecipeSource, kind: str, overrides: Mapping[str, Any] | None = None
) -> Config:
    """Read a recipe, set the dotted keys in `overrides`, and check it against the dataclass `schema`."""
    values = read_recipe(source, kind)
    try:
        return convert(schema, override(values, overrides or {}))
    except TimeloomError as error:
        raise TimeloomError(f"{'the recipe' if isinstance(source, Mapping) else source}: {error}") from None


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn `training.steps=10`, as typed after --set, into {"training.steps": 10}."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise TimeloomError(f'--set takes KEY=VALUE, such as training.steps=100, not "{assignment}".')
        overrides[key.strip()] = parse_yaml(text, f"--set {assignment}")
    return overrides


def dotted_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """A recipe as overrides, so that a section replaces only the keys that it names."""
    keys: dict[str, Any] = {}
    for section, value in values.items():
        is_section = isinstance(value, dict)
        keys |= {f"{section}.{key}": value[key] for key in value} if is_section else {section: value}
    return keys


def override(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `values` with dotted keys set. A number in a key is a position in a list, from 0."""
    result = copy.deepcopy(dict(values))
    for dotted, value in overrides.items():
        section: Any = result
        *parents, last = dotted.split(".")
        for part in parents:
            slot = _slot(section, part, dotted)
            if isinstance(section, dict) and section.get(slot) is None:
                section[slot] = {}
            if isinstance(section[slot], str):  # The name of another recipe, to which this adds a key.
                section[slot] = {"base": section[slot]}
            section = section[slot]
        section[_slot(section, last, dotted)] = value
    return result


def convert(annotation: Any, value: Any, key: str = "") -> Any:
    """Check `value` against a type annotation, and build the dataclasses in it. `key` names it in errors."""
    origin, inner = get_origin(annotation) or annotation, get_args(annotation)
    if annotation is Any:
        return value
    if origin in (Union, types.UnionType):
        fitting = [choice for choice in inner if _fits(choice, value)]
        if fitting:
            return convert(fitting[0], value, key)
    if not _fits(annotation, value):
        hint = f" {suggest(value, inner)}" if origin is Literal and isinstance(value, str) else ""
        raise TimeloomError(f"{key} must be {_describe(annotation)}, not {value!r}.{hint}")
    if dataclasses.is_dataclass(origin):
        return _build(origin, value, key) if isinstance(value, Mapping) else value
    if origin in _SEQUENCES:
        kinds = inner if _is_fixed_tuple(annotation) else (inner[:1] or (Any,)) * len(value)
        items = [convert(kinds[at], item, f"{key}.{at}") for at, item in enumerate(value)]
        return tuple(items) if origin is tuple else items
    if origin in _MAPPINGS:
        kind = inner[1] if inner else Any
        return {name: convert(kind, item, f"{key}.{name}") for name, item in value.items()}
    return origin(value) if origin in (int, float, Path) else value


def check_keys(given: Iterable[Any], known: Iterable[str], section: str = "") -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise TimeloomError(f'unknown key "{_join(section, name)}". {suggest(str(name), known)}')


def plain(value: Any) -> Any:
    """Dataclasses, tuples and paths as the mappings, lists and text that YAML and JSON hold."""
    if dataclasses.is_dataclass(value):
        return {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value) if field.init
        }
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def dump_recipe(recipe: Any) -> str:
    return format_yaml({"format_version": FORMAT_VERSION, **plain(recipe)})


def differences(old: Any, new: Any, key: str = "") -> dict[str, tuple[Any, Any]]:
    """The old and the new value of each dotted key that differs between two plain recipes."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return {} if old == new else {key: (old, new)}
    changes = {}
    for name in old | new:
        changes.update(differences(old.get(name), new.get(name), _join(key, name)))
    return changes


def _join(section: str, name: Any) -> str:
    return f"{section}.{name}" if section else str(name)


def _slot(section: Any, part: str, dotted: str) -> Any:
    if isinstance(section, dict):
        return part
    if isinstance(section, list) and part.isdecimal() and int(part) < len(section):
        return int(part)
    raise TimeloomError(f'"{dotted}" cannot be set: the recipe has no place for "{part}" there.')


def _build(schema: Any, values: Mapping[str, Any], section: str) -> Any:
    fields = [field for field in dataclasses.fields(schema) if field.init]
    check_keys(values, (field.name for field in fields), section)
    for field in fields:
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise TimeloomError(f'the key "{_join(section, field.name)}" is missing. Add it.')
    hints = get_type_hints(schema)
    return schema(**{name: convert(hints[name], item, _join(section, name)) for name, item in values.items()})


def _is_fixed_tuple(annotation: Any) -> bool:
    return get_origin(annotation) is tuple and Ellipsis not in get_args(annotation)


def _fits(annotation: Any, value: Any) -> bool:
    """Whether `value` is of the annotation's outermost kind."""
    origin, inner = get_origin(annotation) or annotation, get_args(annotation)
    if origin is Literal:
        return value in inner
    if origin in (Union, types.UnionType):
        return any(_fits(choice, value) for choice in inner)
    if origin in (int, float):
        is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        return is_number and (origin is float or value == int(value))
    if origin in _SEQUENCES:
        return isinstance(value, list | tuple) and (
            not _is_fixed_tuple(annotation) or len(value) == len(inner)
        )
    if origin in _MAPPINGS or dataclasses.is_dataclass(origin):
        return isinstance(value, Mapping) or type(value) is origin
    return isinstance(value, str | Path if origin is Path else origin)


def _describe(annotation: Any) -> str:
    origin, inner = get_origin(annotation) or annotation, get_args(annotation)
    if origin is Literal:
        return " or ".join(f'"{choice}"' for choice in inner)
    if origin in (Union, types.UnionType):
        return " or ".join(_describe(choice) for choice in inner)
    if origin in _SEQUENCES:
        return f"a list of {len(inner)} values" if _is_fixed_tuple(annotation) else "a list"
    return _WORDS.get(origin, "a mapping of keys")
