"""The one loader: from a name, a folder or a Hub id to a model, or to the `Method` that runs it.

torch is imported only for a network that needs it.
"""

import os
import shutil
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from timeloom.errors import TimeloomError
from timeloom.forecasters.exported.runtime import Exported, load_bundled
from timeloom.forecasters.folders import find_folder, is_chronos, read_config
from timeloom.forecasters.foreign import Chronos, Predictor
from timeloom.forecasters.fusion.folder import FUSOR_TYPES, load_fusor
from timeloom.forecasters.fusion.members import Member
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.method import Method
from timeloom.forecasters.naive import Naive, SeasonalNaive
from timeloom.forecasters.statistical import STATISTICAL, Statistical
from timeloom.migrations import BUNDLED, BUNDLED_FOLDERS
from timeloom.namesakes import require_own
from timeloom.trust import trusting_code

if TYPE_CHECKING:
    from modeling.base import ForecastModel


def load_model(
    name_or_path: str | Path | None = None, *, revision: str | None = None, trust_remote_code: bool = False
) -> "ForecastModel":
    """Load any checkpoint as a torch model: on the CPU, in float32 and evaluation mode.

    Args:
        name_or_path: A built-in model's name, a checkpoint's folder or a Hub id. By default, "bundled".
            Chronos-2, Chronos-Bolt, TimesFM and TTM come behind the same interface.
        revision: A branch, tag or commit on the Hub.
        trust_remote_code: Run the checkpoint's own code, if it holds a class that timeloom lacks.

    Returns:
        A model whose `forecast` takes (batch, variates, time), and gives `point` (batch, variates, horizon)
        and `quantiles` (batch, variates, horizon, levels).

    Example:
        >>> import torch
        >>> load_model("bundled").forecast(torch.randn(4, 1, 300), prediction_length=24).point.shape
        torch.Size([4, 1, 24])
    """
    with trusting_code(trust_remote_code):
        folder = find_folder(name_or_path, revision)
        if read_config(folder)["model_type"] not in FUSOR_TYPES:
            return _read_network(folder, "cpu")
        fusor: Any = load_method(folder, "cpu")
    require_own("modeling")
    from timeloom.forecasters.fusion.assembly import as_model

    return as_model(fusor) if isinstance(fusor, StepFusor) else fusor.model


def load_method(
    name_or_path: str | Path | None,
    device: str | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
    members: Mapping[str, Member] | None = None,
) -> Method:
    """What `Forecaster` runs: a baseline by its name, an exported file, or whatever `load_model` takes.

    `members` supply or replace those of a fused checkpoint.
    """
    match name_or_path:
        case "seasonal-naive":
            return SeasonalNaive()
        case "naive":
            return Naive()
        case str() if name_or_path in STATISTICAL:
            return Statistical(name_or_path)
        case "linear":
            raise TimeloomError(
                "The linear model has to be fitted: use Forecaster.fit_linear(context, horizon)."
            )
    if (file := Path(name_or_path or "").expanduser()).suffix.lower() == ".onnx" and not file.is_dir():
        return _load_exported(file, device)
    is_bundled = (name_or_path or BUNDLED) in BUNDLED_FOLDERS
    with trusting_code(trust_remote_code):
        return _load_folder(
            find_folder(name_or_path, revision), device or _best_device(), is_bundled, members
        )


def _load_folder(folder: Path, device: str, is_bundled: bool, members: Mapping[str, Member] | None) -> Method:
    settings, read_network = read_config(folder), partial(_read_network, folder, device)
    if settings["model_type"] in FUSOR_TYPES:
        return load_fusor(folder, settings, partial(load_method, device=device), read_network, members)
    if is_bundled and str(device) == "cpu" and (method := load_bundled(folder)):
        return method
    if is_chronos(settings):
        require_own("modeling")
        from timeloom.forecasters.networks import read_chronos

        (pipeline := read_chronos(folder)).model.to(device)
        return Chronos(pipeline)
    return as_method(read_network())


def _read_network(folder: Path, device: str) -> "ForecastModel":
    require_own("modeling")
    from timeloom.forecasters.networks import read_network

    return read_network(folder).to(device)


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
    if isinstance(getattr(model, "step_fusor", None), Method):
        return model.step_fusor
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
