"""One `Forecaster` over timeloom's checkpoints, statistical models and other people's models."""

from timeloom.forecasters.forecaster import Forecaster
from timeloom.forecasters.method import Prediction

__all__ = ["Forecaster", "Prediction"]
