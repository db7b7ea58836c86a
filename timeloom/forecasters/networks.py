"""The half of the loader that needs torch: read a network whole, or say what is wrong with it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import AutoConfig, AutoModel
from transformers.dynamic_module_utils import get_class_from_dynamic_module
from transformers.utils import logging as transformers_logging

from modeling.backbones import described_class
from modeling.base import ForecastModel
from modeling.foreign.model import FAMILIES, ForeignModel
from modeling.own_code import OwnClass
from modeling.portable import library
from timeloom.errors import TimeloomError, quoted
from timeloom.forecasters.folders import is_chronos, own_files, read_config
from timeloom.forecasters.foreign import published_class
from timeloom.forecasters.fusion.members import digest
from timeloom.forecasters.fusion.model import StepFusorConfig, StepFusorModel
from timeloom.trust import is_code_trusted

AutoConfig.register(StepFusorConfig.model_type, StepFusorConfig)
AutoModel.register(StepFusorConfig, StepFusorModel)

_SAVED_CODE = "timeloom_checkpoint_"
# Through these, a config can have transformers fetch a kernel, import a package or open a pickle.
_UNSAFE_SETTINGS = (
    "_implementation",
    "_implementation_internal",
    "quantization_config",
    "transformers_weights",
)


def read_network(folder: Path) -> ForecastModel:
    """One of timeloom's networks, or Chronos, TimesFM or TTM behind the same interface."""
    settings = read_config(folder)
    if is_chronos(settings):
        if type(inner := read_chronos(folder).model).__name__ not in FAMILIES:
            raise TimeloomError(f"{folder} holds a Chronos that can only forecast. Use Chronos-2 or Bolt.")
        return ForeignModel.around(inner)
    if kind := published_class(settings, folder):
        refuse_unsafe(settings, folder)
        return ForeignModel.around(_read_whole(kind, folder))
    model_class, config = class_and_config(folder)
    return _read_whole(model_class, folder, config=config).eval()


def read_chronos(folder: Path) -> Any:
    """Its own pipeline, on the CPU."""
    try:
        from chronos import BaseChronosPipeline
    except ImportError:
        raise TimeloomError(f"{folder} holds a Chronos model. Run: pip install chronos-forecasting") from None
    refuse_unsafe(read_config(folder), folder)
    with _reading(folder):
        return BaseChronosPipeline.from_pretrained(str(folder), trust_remote_code=False)


def class_and_config(folder: Path) -> tuple[Any, Any]:
    """The very class that a checkpoint was saved from, and its config. Reads no weights."""
    settings = read_config(folder)
    if not is_code_trusted():
        refuse_unsafe(settings, folder)
    if settings.get("format_version") is None:
        raise TimeloomError(
            f"{folder} holds a {quoted(settings['model_type'])} model, which is not a timeloom checkpoint."
        )
    try:
        _attach_own_classes(settings, folder)
        model_class = described_class(settings)
        name = (settings.get("architectures") or [getattr(model_class, "__name__", None)])[0]
        if model_class and model_class.__name__ == name:
            return model_class, model_class.config_class.from_dict(settings)
        # A newer timeloom's architecture, or a subclass that an older one saved.
        _require_trust(name if model_class else settings["model_type"], folder)
        model_class = get_class_from_dynamic_module(settings["auto_map"]["AutoModel"], folder)
        model_class.register_for_auto_class()
        return model_class, model_class.config_class.from_pretrained(folder)
    except TimeloomError:
        raise
    except ImportError as error:
        raise TimeloomError(
            f"The code in {folder} could not be imported ({error}). Install what it needs, and check that "
            "every .py file of the checkpoint was copied."
        ) from error
    except (ValueError, TypeError, LookupError) as error:
        raise TimeloomError(f"{folder / 'config.json'} is not valid: {error}") from error


def _attach_own_classes(settings: dict[str, Any], folder: Path) -> None:
    """Put the class in the place of each `model_class` that is named, at any depth."""
    for inner in settings.values():
        if isinstance(inner, dict):
            _attach_own_classes(inner, folder)
    if not isinstance(reference := settings.get("model_class"), str):
        return
    registered = described_class(settings)
    is_registered = registered and not registered.__module__.startswith(_SAVED_CODE)
    if is_registered and not (is_code_trusted() and own_files(folder)):
        return
    _require_trust(reference, folder)
    module, _, name = reference.partition(".")
    if (model_class := getattr(import_module(f"{_package_of(folder)}.{module}"), name, None)) is None:
        raise ImportError(f"{module}.py has no class {name}")
    settings["model_class"] = OwnClass.of(model_class)


def _package_of(folder: Path) -> str:
    """The name of a package that holds the user's files of a checkpoint, and the installed `modeling`.

    It has its own copy of them, so that a save may be pruned, and two versions of a file used side by side.
    """
    sources = {file.name: file.read_text(encoding="utf-8") for file in own_files(folder)}
    if (name := _SAVED_CODE + digest(sources)[:16]) not in sys.modules:
        package, copy = ModuleType(name), TemporaryDirectory()
        vars(package).update(__path__=[copy.name], own_sources=sources, own_folder=copy)
        for file, text in sources.items():
            Path(copy.name, file).write_text(text, encoding="utf-8")
        sys.modules.update({f"{name}.{flat}": import_module(module) for flat, module in library().items()})
        sys.modules[name] = package
    return name


def _require_trust(name: str, folder: Path) -> None:
    if not is_code_trusted():
        raise TimeloomError(
            f"{folder} holds a {quoted(name)} model, which is not one of this timeloom's. If you trust the "
            "code in that folder, pass --trust-remote-code, or in Python load it with trust_remote_code=True."
        )


def refuse_unsafe(settings: dict[str, Any], folder: Path) -> None:
    for key, value in settings.items():
        if isinstance(value, dict):
            refuse_unsafe(value, folder)
        if key.endswith(_UNSAFE_SETTINGS) and value not in (None, "eager", "sdpa"):
            raise TimeloomError(
                f'{folder / "config.json"} sets "{key}", which can load code from elsewhere. Remove it.'
            )


def _read_whole(kind: Any, folder: Path, **options: Any) -> Any:
    """transformers fills what is missing with random numbers, which would forecast without complaint."""
    with _reading(folder):
        model, report = kind.from_pretrained(
            folder,
            dtype=torch.float32,
            use_safetensors=True,
            use_kernels=False,  # Else transformers may fetch kernels from the Hub once the model is on a GPU.
            ignore_mismatched_sizes=True,  # So that they are reported below, by name.
            output_loading_info=True,
            **options,
        )
    faults = {
        "are missing": report["missing_keys"],
        "have the wrong shape": [name for name, *_ in report["mismatched_keys"]],
        "have no place in the model": report["unexpected_keys"],
        "hold NaN": [name for name, weight in model.named_parameters() if weight.isnan().any()],
    }
    for fault, names in faults.items():
        if names:
            raise TimeloomError(
                f"The checkpoint in {folder} is damaged: {len(names)} of its weights {fault}, such as "
                f"{min(names)}. Take config.json and model.safetensors from one and the same sound run."
            )
    return model


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Hide transformers' progress bar, and its table of the faults that become errors here."""
    verbosity, bars = transformers_logging.get_verbosity(), transformers_logging.is_progress_bar_enabled()
    transformers_logging.set_verbosity_error()
    transformers_logging.disable_progress_bar()
    try:
        yield
    except (SafetensorError, OSError, RuntimeError, ValueError, TypeError, KeyError) as error:
        raise TimeloomError(
            f"The checkpoint in {folder} is damaged ({error}). Copy or download it again."
        ) from error
    finally:
        transformers_logging.set_verbosity(verbosity)
        if bars:
            transformers_logging.enable_progress_bar()
