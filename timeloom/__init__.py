"""Forecast time series with pretrained models."""

from typing import TYPE_CHECKING

from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from timeloom.evaluation import evaluate
    from timeloom.forecasters import Forecaster
    from timeloom.series import read_series

__all__ = ["Forecaster", "TimeloomError", "TimeloomWarning", "evaluate", "read_series"]
__getattr__ = on_first_use(__name__, Forecaster="forecasters", evaluate="evaluation", read_series="series")
