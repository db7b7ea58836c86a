"""From a name, a folder or an object to the `Method` that runs it."""

import os
import shutil
from pathlib import Path
from typing import Any

from timeloom.errors import TimeloomError
from timeloom.forecasters.exported.bundled import load_bundled
from timeloom.forecasters.exported.method import Exported
from timeloom.forecasters.folders import BUNDLED, GATED, find_folder, read_config
from timeloom.forecasters.foreign import Chronos, Predictor
from timeloom.forecasters.gated.folder import load_gated
from timeloom.forecasters.method import Method
from timeloom.forecasters.naive import Naive, SeasonalNaive
from timeloom.forecasters.statistical import Statistical
from timeloom.namesakes import require_own


def load_method(
    name_or_path: str | Path | None, device: str | None, revision: str | None, trust_remote_code: bool
) -> Method:
    """A baseline by its name, an exported file, or a checkpoint. Only a checkpoint imports torch."""
    match name_or_path:
        case "seasonal-naive":
            return SeasonalNaive()
        case "naive":
            return Naive()
        case "ets" | "theta":
            return Statistical(name_or_path)
        case "linear":
            raise TimeloomError(
                "The linear model has to be fitted: use Forecaster.fit_linear(context, horizon)."
            )
    if (file := Path(name_or_path or "").expanduser()).suffix.lower() == ".onnx" and not file.is_dir():
        return _load_exported(file, device)
    folder = find_folder(name_or_path, revision, with_code=trust_remote_code)
    settings = read_config(folder)
    if settings["model_type"] == GATED:
        return load_gated(folder, lambda member: load_method(member, device, None, trust_remote_code))
    device = device or _best_device()
    if name_or_path in (None, BUNDLED) and str(device) == "cpu" and (method := load_bundled(folder)):
        return method

    require_own("modeling")
    from timeloom.forecasters.networks import load_checkpoint, load_chronos

    if "format_version" not in settings and {"chronos_config", "chronos_pipeline_class"} & set(settings):
        return Chronos(load_chronos(folder, device))
    return as_method(load_checkpoint(folder, trust_remote_code=trust_remote_code).to(device))


def _best_device() -> str:
    """torch is asked only where a GPU's driver shows. Apple's GPUs lack the float64 that models scale in."""
    has_driver = any(Path("/dev", name).exists() for name in ("nvidiactl", "kfd", "dxg", "nvhost-gpu"))
    if not (has_driver or shutil.which("nvidia-smi")) or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "cpu"
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def _load_exported(file: Path, device: str | None) -> Method:
    if not file.is_file():
        raise TimeloomError(f'There is no file "{file}". `timeloom export` writes one.')
    if str(device or "cpu") != "cpu":
        raise TimeloomError(f'{file} runs on the CPU. For "{device}", give the checkpoint\'s folder.')
    return Exported(file)


def as_method(model: Any) -> Method:
    """Tell a model's kind without importing torch or chronos to ask."""
    if isinstance(model, Method):
        return model
    if isinstance(getattr(model, "gated", None), Method):
        return model.gated
    if hasattr(model, "forecast") and hasattr(model, "mixes_variates"):
        from timeloom.forecasters.checkpoint import Checkpoint

        return Checkpoint(model)
    if any(kind.__name__ == "BaseChronosPipeline" for kind in type(model).__mro__):
        return Chronos(model)
    if callable(getattr(model, "predict", None)):
        return Predictor(model)
    raise TimeloomError(
        f"A {type(model).__name__} cannot forecast. Give a model or an object with "
        "predict(context, prediction_length); for a name or a folder, use Forecaster.from_pretrained."
    )
