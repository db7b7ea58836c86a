"""The models. Importing this package registers them with transformers' Auto classes."""

from transformers import AutoConfig, AutoModel

from modeling.base import Forecast, ForecastConfig, ForecastModel
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.model import TimeTrackerModel

__all__ = [
    "ARCHITECTURES",
    "Forecast",
    "ForecastConfig",
    "ForecastModel",
    "TimeTrackerConfig",
    "TimeTrackerModel",
]

ARCHITECTURES: dict[str, type[ForecastModel]] = {"time-tracker": TimeTrackerModel}

for _model in ARCHITECTURES.values():
    AutoConfig.register(_model.config_class.model_type, _model.config_class)
    AutoModel.register(_model.config_class, _model)
