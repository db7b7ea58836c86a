"""Load a network's checkpoint whole, or say what is wrong with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import CONFIG_MAPPING, AutoConfig, AutoModel
from transformers.utils import logging as transformers_logging

from modeling.base import FORMAT_VERSION, ForecastConfig, ForecastModel
from timeloom.errors import TimeloomError
from timeloom.forecasters.folders import BUNDLED_FOLDERS, GATED, find_folder, read_config
from timeloom.forecasters.fused import attach_built_ins

# Through these, a config can have transformers fetch a kernel, import a package or open a pickle.
_UNSAFE_SETTINGS = (
    "_implementation",
    "_implementation_internal",
    "quantization_config",
    "transformers_weights",
)


def load_checkpoint(
    name_or_path: str | Path | None = None, *, revision: str | None = None, trust_remote_code: bool = False
) -> ForecastModel:
    """As `loading.load_model`, for a checkpoint that is one network."""
    folder = find_folder(name_or_path, revision, with_code=trust_remote_code)
    config = build_config(folder, trust_remote_code)
    with _reading(folder):
        model, report = AutoModel.from_pretrained(
            folder,
            config=config,
            dtype=torch.float32,
            use_safetensors=True,
            use_kernels=False,  # Else transformers may fetch kernels from the Hub once the model is on a GPU.
            trust_remote_code=not isinstance(config, ForecastConfig),
            ignore_mismatched_sizes=True,  # So that they are reported below, by name.
            output_loading_info=True,
        )
    _require_whole(model, report, folder)
    attach_built_ins(model)
    if folder in BUNDLED_FOLDERS.values():
        model.config.format_version = FORMAT_VERSION
    return model.eval()


def load_chronos(folder: Path, device: str) -> Any:
    try:
        from chronos import BaseChronosPipeline
    except ImportError:
        raise TimeloomError(f"{folder} holds a Chronos model. Run: pip install chronos-forecasting") from None
    _refuse_unsafe(read_config(folder), folder)
    with _reading(folder):
        pipeline = BaseChronosPipeline.from_pretrained(str(folder), trust_remote_code=False)
    pipeline.model.to(device)
    return pipeline


def load_timesfm(folder: Path) -> Any:
    from transformers import TimesFmModelForPrediction

    _refuse_unsafe(read_config(folder), folder)
    with _reading(folder):
        model, report = TimesFmModelForPrediction.from_pretrained(
            folder, dtype=torch.float32, use_safetensors=True, output_loading_info=True
        )
    _require_whole(model, report, folder)
    return model


def build_config(folder: Path, trust_remote_code: bool) -> Any:
    settings = read_config(folder)
    kind, version = settings["model_type"], settings.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise TimeloomError(
            f"{folder} has format version {version}, and this timeloom reads up to {FORMAT_VERSION}. "
            "Upgrade timeloom."
        )
    if kind == GATED:
        raise TimeloomError(
            f"{folder} holds a gated fusor, which is no single network. Forecast with it, or tune it with "
            "`timeloom fuse FILE --fusor`."
        )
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


def _require_whole(model: ForecastModel, report: dict[str, Any], folder: Path) -> None:
    """transformers fills what is missing with random numbers, which would forecast without complaint."""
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
