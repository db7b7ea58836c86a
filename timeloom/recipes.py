"""Read YAML recipes into typed dataclasses, with errors that name the key and the nearest valid one."""

import copy
import dataclasses
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from timeloom.errors import TimeloomError, suggest
from timeloom.migrations import FORMAT_VERSION, migrate_recipe
from timeloom.yaml_text import format_yaml, parse_yaml, read_yaml

BUILT_IN = Path(__file__).parents[1] / "configs"

Config = TypeVar("Config")
RecipeSource = str | Path | Mapping[str, Any]

# What a value must be, where pydantic's own words are a programmer's.
_WORDS = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "string_type": "text",
    **dict.fromkeys(["float_type", "finite_number"], "a number"),
    **dict.fromkeys(["list_type", "tuple_type"], "a list"),
    **dict.fromkeys(["dict_type", "dataclass_type"], "a mapping of keys"),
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
    if isinstance(source, Mapping):
        return migrate_recipe(plain(source), "the recipe", kind)
    file = find_recipe(source, kind)
    return migrate_recipe(read_yaml(file), file, kind)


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
    from pydantic import ValidationError  # Here, since a forecast reads no recipe and should start quickly.

    # Of pydantic's modes, only strict JSON builds dataclasses and tuples and yet refuses `yes` as a number.
    given = json.loads(json.dumps([plain(value)], default=str), parse_float=_whole_if_possible)
    try:
        return _validator(annotation).validate_json(json.dumps(given), strict=True)[0]
    except ValidationError as error:
        raise TimeloomError(_explain(error.errors(), annotation, given[0], key)) from None


def check_keys(given: Iterable[Any], known: Iterable[str], section: str = "") -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise TimeloomError(f'unknown key "{_join(section, name)}". {suggest(str(name), known)}')


def plain(value: Any) -> Any:
    """Dataclasses, tuples, paths and classes as the mappings, lists and text that YAML and JSON hold."""
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value):
        return {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value) if field.init
        }
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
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


def _whole_if_possible(text: str) -> float:
    """So that 1e4 may be a number of steps."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


@cache
def _validator(annotation: Any) -> Any:
    """Of a list of such values, since a bare dataclass would not take the config."""
    from pydantic import ConfigDict, TypeAdapter

    return TypeAdapter(list[annotation], config=ConfigDict(extra="forbid", allow_inf_nan=False))


def _explain(errors: Sequence[Any], annotation: Any, value: Any, section: str) -> str:
    """One fault, in words. A union gives an error for each choice, of which the deepest tells most."""
    located = [(_locate(each, value), each) for each in errors]
    deepest = max(located, key=lambda pair: (pair[1]["type"] == "unexpected_keyword_argument", len(pair[0])))
    path, error = deepest
    key, given = _join(section, ".".join(map(str, path))).rstrip("."), error["input"]
    match error["type"]:
        case "missing" if isinstance(path[-1], int):
            return f"{key.rpartition('.')[0]} must be a list of {path[-1] + 1} values, not {given!r:.80}."
        case "value_error":  # A dataclass's own check.
            return str(error["ctx"]["error"])
        case "unexpected_keyword_argument":
            return f'unknown key "{key}". {suggest(path[-1], _keys_at(annotation, path[:-1]))}'
        case "missing":
            return f'the key "{key}" is missing. Add it.'
        case "too_long":
            return f"{key} must be a list of {error['ctx']['max_length']} values, not {len(given)}."
        case "literal_error":
            choices = error["ctx"]["expected"].replace("'", '"')
            names = choices.split('"')[1::2]
            hint = f" {suggest(given, names)}" if names and isinstance(given, str) else ""
            return f"{key} must be {choices}, not {given!r:.80}.{hint}"
    alike = [each for place, each in located if place == path]
    words = [_WORDS.get(each["type"]) or each["msg"].removeprefix("Input should be ") for each in alike]
    return f"{key} must be {' or '.join(dict.fromkeys(words))}, not {given!r:.80}."


def _locate(error: Any, value: Any) -> list[Any]:
    """The keys that lead to an error. Its own list also has the name of each union's choice."""
    path = []
    for part in error["loc"][1:]:
        places = range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ()
        if part in places:
            path.append(part)
            value = value[part]
    return [*path, error["loc"][-1]] if error["type"] == "missing" else path


def _keys_at(annotation: Any, path: Sequence[Any]) -> list[str]:
    """The fields of the dataclass that `path` leads to, through any unions, lists and mappings."""
    if not dataclasses.is_dataclass(annotation):
        inside = path[1:] if get_origin(annotation) not in (Union, UnionType) else path
        return [key for each in get_args(annotation) for key in _keys_at(each, inside)]
    if path:
        return _keys_at(get_type_hints(annotation).get(path[0]), path[1:])
    return [field.name for field in dataclasses.fields(annotation) if field.init]
