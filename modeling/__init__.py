"""The models. Importing this package registers them with transformers' Auto classes."""

from transformers import AutoConfig, AutoModel

from modeling.adapted.model import AdaptedModel
from modeling.base import Forecast, ForecastConfig, ForecastModel
from modeling.dual_weaver.model import DualWeaverModel
from modeling.foreign.model import ForeignModel
from modeling.fusor.baselines import LinearModel, SeasonalNaiveModel
from modeling.fusor.model import FusorModel
from modeling.gateformer.model import GateformerConfig, GateformerModel
from modeling.patch_models.model import PatchTSMixerModel, PatchTSTModel
from modeling.time_mosaic.model import TimeMosaicConfig, TimeMosaicModel
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.model import TimeTrackerModel

__all__ = [
    "ARCHITECTURES",
    "AdaptedModel",
    "DualWeaverModel",
    "Forecast",
    "ForecastConfig",
    "ForecastModel",
    "FusorModel",
    "GateformerConfig",
    "GateformerModel",
    "TimeMosaicConfig",
    "TimeMosaicModel",
    "TimeTrackerConfig",
    "TimeTrackerModel",
]

ARCHITECTURES: dict[str, type[ForecastModel]] = {
    "gateformer": GateformerModel,
    "patchtsmixer": PatchTSMixerModel,
    "patchtst": PatchTSTModel,
    "time-mosaic": TimeMosaicModel,
    "time-tracker": TimeTrackerModel,
}

# These are built around trained models or fitted in closed form, so a recipe cannot name them.
_OTHERS: tuple[type[ForecastModel], ...] = (
    AdaptedModel,
    DualWeaverModel,
    ForeignModel,
    FusorModel,
    LinearModel,
    SeasonalNaiveModel,
)

if __name__ == "modeling":  # A checkpoint's copy of this file must not take the installed classes' place.
    for _model in (*ARCHITECTURES.values(), *_OTHERS):
        AutoConfig.register(_model.config_class.model_type, _model.config_class)
        AutoModel.register(_model.config_class, _model)
