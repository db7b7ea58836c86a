"""Keep one model's config inside another's, and build the model from it."""

from typing import Any

from transformers import CONFIG_MAPPING, AutoModel

from modeling.base import ForecastConfig, ForecastModel
from modeling.foreign.model import ForeignModel
from modeling.gateformer.model import GateformerModel
from modeling.patch_models.model import PatchTSMixerModel, PatchTSTModel
from modeling.time_mosaic.model import TimeMosaicModel
from modeling.time_tracker.model import TimeTrackerModel

# Named here, their code is saved with the checkpoint, which then loads where nothing is registered.
PORTABLE = (TimeTrackerModel, GateformerModel, TimeMosaicModel, PatchTSTModel, PatchTSMixerModel)


def describe(model: ForecastModel) -> dict[str, Any]:
    dropped = ("auto_map", "architectures", "transformers_version", "dtype")
    return {key: value for key, value in model.config.to_diff_dict().items() if key not in dropped}


def build_described(settings: dict[str, Any], *others: type[ForecastModel]) -> ForecastModel:
    """One of timeloom's models, one of `others`, or any `ForecastModel` registered with the Auto classes."""
    kind = settings.get("model_type")
    known: tuple[Any, ...] = (*PORTABLE, ForeignModel, *others)
    for model in known:
        if model.config_class.model_type == kind:
            return model(model.config_class.from_dict(dict(settings)))
    if kind not in CONFIG_MAPPING or not issubclass(CONFIG_MAPPING[kind], ForecastConfig):
        raise ValueError(f'it holds a "{kind}" model. Register that with AutoConfig and AutoModel first.')
    return AutoModel.from_config(CONFIG_MAPPING[kind].from_dict(dict(settings)), trust_remote_code=False)
