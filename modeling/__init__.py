"""The models. Importing this package registers them with transformers' Auto classes."""

from transformers import AutoConfig, AutoModel

from modeling.base import Forecast, ForecastConfig, ForecastModel
from modeling.gateformer.configuration import GateformerConfig
from modeling.gateformer.model import GateformerModel
from modeling.time_mosaic.configuration import TimeMosaicConfig
from modeling.time_mosaic.model import TimeMosaicModel
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.model import TimeTrackerModel

__all__ = [
    "ARCHITECTURES",
    "Forecast",
    "ForecastConfig",
    "ForecastModel",
    "GateformerConfig",
    "GateformerModel",
    "TimeMosaicConfig",
    "TimeMosaicModel",
    "TimeTrackerConfig",
    "TimeTrackerModel",
]

ARCHITECTURES: dict[str, type[ForecastModel]] = {
    "gateformer": GateformerModel,
    "time-mosaic": TimeMosaicModel,
    "time-tracker": TimeTrackerModel,
}

for _model in ARCHITECTURES.values():
    AutoConfig.register(_model.config_class.model_type, _model.config_class)
    AutoModel.register(_model.config_class, _model)
