"""The `model:` section of a recipe: which architecture, with which settings."""

import inspect
import sys
from collections.abc import Mapping
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, get_origin, get_type_hints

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
    given = _with_bases({"base": spec} if isinstance(spec, str) else plain(spec))
    architecture = given.pop("architecture", None)
    config_class = find_architecture(architecture).config_class
    settings = typed_settings(config_class, given)
    try:
        config = config_class(**settings)
    except (ValueError, TypeError) as error:
        raise TimeloomError(f"model: {error}") from None
    spelled = {name: getattr(config, name) for name in _config_keys(config_class) if hasattr(config, name)}
    unstored = {name: value for name, value in settings.items() if name not in spelled}
    return plain({"architecture": architecture, **spelled, **unstored})


def find_architecture(name: Any) -> Any:
    """One of timeloom's models by its name, or any subclass of `ForecastModel` by its import path."""
    if isinstance(name, str) and name in modeling.ARCHITECTURES:
        return modeling.ARCHITECTURES[name]
    if isinstance(name, str) and "<locals>" in name:
        raise TimeloomError(
            f"model.architecture {name} is inside a function. Move it to the top of its file."
        )
    if not (isinstance(name, str) and "." in name and all(map(str.isidentifier, name.split(".")))):
        problem = "is missing" if name is None else f'"{name}" is unknown'
        raise TimeloomError(
            f"model.architecture {problem}. {suggest(str(name), modeling.ARCHITECTURES)} "
            "A class of your own goes by its import path, such as my_models.MyTracker."
        )
    path, _, class_name = name.rpartition(".")
    module = _import_from_working_folder(path)
    models = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, ForecastModel) and value is not ForecastModel
    }
    if class_name not in models:
        raise TimeloomError(
            f"model.architecture: {getattr(module, '__file__', None) or path} has no subclass of "
            f'modeling.ForecastModel called "{class_name}". {suggest(class_name, models) if models else ""}'
        )
    if not issubclass(models[class_name].config_class, ForecastConfig):
        raise TimeloomError(f"the config_class of {name} must be a subclass of modeling.ForecastConfig.")
    return models[class_name]


def stock_architecture(name: str) -> str | None:
    """The name of timeloom's architecture that this one is, or is built on."""
    stock = {model: key for key, model in modeling.ARCHITECTURES.items()}
    return next((stock[parent] for parent in find_architecture(name).__mro__ if parent in stock), None)


def typed_settings(config_class: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Keys of a recipe's `model:` section, checked against the config's arguments."""
    annotations = _config_keys(config_class)
    check_keys(given, annotations, "model")
    return {name: convert(annotations[name], value, f"model.{name}") for name, value in given.items()}


def build_model(spec: ModelSpec, seed: int = 0) -> ForecastModel:
    """A model with random weights, the same on every rank."""
    values = resolve_model(spec)
    model_class = find_architecture(values.pop("architecture"))
    torch.manual_seed(seed)
    return model_class(model_class.config_class(**values))


def _import_from_working_folder(path: str) -> ModuleType:
    """It comes last, as a recipe's other paths start there, and none of its files may hide a package."""
    if path not in sys.modules and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    invalidate_caches()
    try:
        return import_module(path)
    except (ImportError, SyntaxError) as error:
        raise TimeloomError(
            f"model.architecture: {path} could not be imported ({error}). It is looked for on PYTHONPATH "
            "and in the working folder."
        ) from error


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
            keys = inspect.get_annotations(parent, eval_str=True) | _arguments(parent.__init__) | keys
    settings = {name: kind for name, kind in keys.items() if get_origin(kind) is not ClassVar}
    return {name: kind for name, kind in settings.items() if name not in ("model_type", "format_version")}


def _arguments(initializer: Any) -> dict[str, Any]:
    """A user's may have no annotation, or one that leaves out a default of None."""
    hints, kinds = get_type_hints(inspect.unwrap(initializer)), {}
    for each in list(inspect.signature(initializer).parameters.values())[1:]:
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            kind = hints.get(each.name, float if isinstance(each.default, float) else Any)
            kinds[each.name] = kind | None if each.default is None else kind
    return kinds
