"""Keep one model's config inside another's, and build the model from it."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from modeling.base import ForecastModel
from modeling.foreign.model import ForeignModel
from modeling.gateformer.model import GateformerModel
from modeling.own_code import OwnClass
from modeling.patch_models.model import PatchTSMixerModel, PatchTSTModel
from modeling.portable import IS_INSTALLED, registered_class
from modeling.time_mosaic.model import TimeMosaicModel
from modeling.time_tracker.model import TimeTrackerModel

# Named here, their code is saved with the checkpoint, which then loads where nothing is registered.
PORTABLE = (TimeTrackerModel, GateformerModel, TimeMosaicModel, PatchTSTModel, PatchTSMixerModel)


def describe(model: ForecastModel) -> dict[str, Any]:
    dropped = ("auto_map", "own_code", "architectures", "transformers_version", "dtype")
    return {key: value for key, value in model.config.to_diff_dict().items() if key not in dropped}


def build_described(settings: dict[str, Any], *others: type[ForecastModel]) -> ForecastModel:
    """The model that `describe` gave `settings` of, with new weights."""
    if (model := described_class(settings, *others)) is None:
        raise ValueError(
            f'it holds a "{settings.get("model_class") or settings.get("model_type")}" model. Register that '
            "with AutoConfig and AutoModel first, or use timeloom's load_model(..., trust_remote_code=True)."
        )
    return model(model.config_class.from_dict(dict(settings)))


def described_class(settings: Mapping[str, Any], *others: type[ForecastModel]) -> Any:
    """A user's class, one of timeloom's or of `others`, one that is registered with `AutoModel`, or None."""
    kind, own = settings.get("model_type"), settings.get("model_class")
    if isinstance(own, OwnClass):
        return own.kind
    module, _, name = str(own).partition(".")
    if own and not IS_INSTALLED:
        return getattr(import_module(f".{module}", __package__), name)
    known: tuple[Any, ...] = (*PORTABLE, ForeignModel, *others)
    model = next((each for each in known if each.config_class.model_type == kind), registered_class(kind))
    is_forecaster = isinstance(model, type) and issubclass(model, ForecastModel)
    return model if is_forecaster and (not own or model.__name__ == name) else None
