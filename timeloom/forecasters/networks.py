"""The half of the loader that needs torch: read a network whole, or say what is wrong with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import CONFIG_MAPPING, AutoConfig, AutoModel
from transformers.utils import logging as transformers_logging

from modeling.base import ForecastConfig, ForecastModel
from modeling.foreign.model import FAMILIES, ForeignModel
from timeloom.errors import TimeloomError
from timeloom.forecasters.folders import is_chronos, read_config
from timeloom.forecasters.fusion.model import StepFusorConfig, StepFusorModel

AutoConfig.register(StepFusorConfig.model_type, StepFusorConfig)
AutoModel.register(StepFusorConfig, StepFusorModel)

# Through these, a config can have transformers fetch a kernel, import a package or open a pickle.
_UNSAFE_SETTINGS = (
    "_implementation",
    "_implementation_internal",
    "quantization_config",
    "transformers_weights",
)


def read_network(folder: Path, trust_remote_code: bool = False) -> ForecastModel:
    """One of timeloom's networks, or Chronos or TimesFM behind the same interface."""
    settings = read_config(folder)
    if is_chronos(settings):
        if type(inner := read_chronos(folder).model).__name__ not in FAMILIES:
            raise TimeloomError(f"{folder} holds a Chronos that can only forecast. Use Chronos-2 or Bolt.")
        return ForeignModel.around(inner)
    if settings["model_type"] == "timesfm":
        from transformers import TimesFmModelForPrediction

        _refuse_unsafe(settings, folder)
        return ForeignModel.around(_read_whole(TimesFmModelForPrediction, folder))
    config = build_config(folder, trust_remote_code)
    model = _read_whole(
        AutoModel, folder, config=config, trust_remote_code=not isinstance(config, ForecastConfig)
    )
    return model.eval()


def read_chronos(folder: Path) -> Any:
    """Its own pipeline, on the CPU."""
    try:
        from chronos import BaseChronosPipeline
    except ImportError:
        raise TimeloomError(f"{folder} holds a Chronos model. Run: pip install chronos-forecasting") from None
    _refuse_unsafe(read_config(folder), folder)
    with _reading(folder):
        return BaseChronosPipeline.from_pretrained(str(folder), trust_remote_code=False)


def build_config(folder: Path, trust_remote_code: bool) -> Any:
    settings = read_config(folder)
    kind, version = settings["model_type"], settings.get("format_version")
    if not trust_remote_code:
        _refuse_unsafe(settings, folder)
    try:
        if kind in CONFIG_MAPPING and issubclass(CONFIG_MAPPING[kind], ForecastConfig):
            return CONFIG_MAPPING[kind].from_dict(settings)
        if trust_remote_code and version is not None:
            return AutoConfig.from_pretrained(folder, trust_remote_code=True)
    except (ValueError, TypeError) as error:
        raise TimeloomError(f"{folder / 'config.json'} is not valid: {error}") from error
    if version is None:
        raise TimeloomError(f'{folder} holds a "{kind}" model, which is not a timeloom checkpoint.')
    raise TimeloomError(
        f'{folder} holds a "{kind}" model, which this timeloom does not have. Upgrade timeloom or, if you '
        "trust the code in that folder, run it with Forecaster.from_pretrained(..., trust_remote_code=True)."
    )


def _refuse_unsafe(settings: dict[str, Any], folder: Path) -> None:
    for key, value in settings.items():
        if isinstance(value, dict):
            _refuse_unsafe(value, folder)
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
