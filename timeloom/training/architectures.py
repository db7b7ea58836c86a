"""The `model:` section of a recipe: which architecture, with which settings."""

import inspect
from collections.abc import Mapping
from typing import Any, get_type_hints

import torch

import modeling
from modeling.base import ForecastConfig, ForecastModel
from timeloom.errors import TimeloomError, suggest
from timeloom.recipes import check_keys, convert, plain, read_recipe

ModelSpec = str | Mapping[str, Any]


def resolve_model(spec: ModelSpec) -> dict[str, Any]:
    """`architecture` and every key of its config, checked.

    `spec` names a model recipe (a file, or one in configs/models), or maps `architecture`, or such a name as
    `base`, and config keys.
    """
    given = _with_bases({"base": spec} if isinstance(spec, str) else dict(spec))
    architecture = given.pop("architecture", None)
    if not isinstance(architecture, str) or architecture not in modeling.ARCHITECTURES:
        problem = "is missing" if architecture is None else f'"{architecture}" is unknown'
        raise TimeloomError(
            f"model.architecture {problem}. {suggest(str(architecture), modeling.ARCHITECTURES)}"
        )
    config_class = modeling.ARCHITECTURES[architecture].config_class
    try:
        config = config_class(**typed_settings(config_class, given))
    except ValueError as error:
        raise TimeloomError(f"model: {error}") from None
    settings = {name: plain(getattr(config, name)) for name in _config_keys(config_class)}
    return {"architecture": architecture, **settings}


def typed_settings(config_class: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Keys of a recipe's `model:` section, checked against the config's arguments."""
    annotations = _config_keys(config_class)
    check_keys(given, annotations, "model")
    return {name: convert(annotations[name], value, f"model.{name}") for name, value in given.items()}


def build_model(spec: ModelSpec, seed: int = 0) -> ForecastModel:
    """A model with random weights, the same on every rank."""
    values = resolve_model(spec)
    model_class = modeling.ARCHITECTURES[values.pop("architecture")]
    torch.manual_seed(seed)
    return model_class(model_class.config_class(**values))


def _with_bases(values: dict[str, Any]) -> dict[str, Any]:
    seen = []
    while "base" in values:
        base = convert(str, values.pop("base"), "model.base")
        if base in seen:
            raise TimeloomError(f"the model recipe {base} is its own base.")
        seen.append(base)
        values = read_recipe(base, "models") | values
    return values


def _config_keys(config_class: type) -> dict[str, Any]:
    """The annotation of each argument of the class, and of its parents up to `ForecastConfig`."""
    keys: dict[str, Any] = {}
    for parent in config_class.__mro__:
        if issubclass(parent, ForecastConfig):
            initializer = inspect.unwrap(parent.__init__)
            keys = get_type_hints(initializer) | keys
    return {name: kind for name, kind in keys.items() if name not in ("kwargs", "return", "format_version")}
