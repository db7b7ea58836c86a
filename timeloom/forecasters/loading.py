"""Load any of timeloom's checkpoints as a model."""

from pathlib import Path

from modeling.base import ForecastModel
from timeloom.forecasters.choosing import load_method
from timeloom.forecasters.folders import GATED, find_folder, read_config
from timeloom.forecasters.gated.folder import load_gated
from timeloom.forecasters.gated.model import GatedModel
from timeloom.forecasters.networks import load_checkpoint


def load_model(
    name_or_path: str | Path | None = None, *, revision: str | None = None, trust_remote_code: bool = False
) -> ForecastModel:
    """The bundled model, or the one in a folder or on the Hub: on the CPU, in float32 and evaluation mode.

    The checkpoint's own code runs only with `trust_remote_code`, and only if timeloom lacks its architecture.
    """
    folder = find_folder(name_or_path, revision, with_code=trust_remote_code)
    if read_config(folder)["model_type"] != GATED:
        return load_checkpoint(folder, trust_remote_code=trust_remote_code)
    return GatedModel(
        load_gated(folder, lambda each: load_method(each, "cpu", None, trust_remote_code)), folder
    )
