"""Forecast time series with pretrained models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from timeloom.errors import TimeloomError, TimeloomWarning

if TYPE_CHECKING:
    from timeloom.evaluation import evaluate
    from timeloom.forecasters import Forecaster
    from timeloom.series import read_series

__all__ = ["Forecaster", "TimeloomError", "TimeloomWarning", "evaluate", "read_series"]

# Imported on first use, so that `timeloom --help` loads neither torch nor pandas.
_HOMES = {"Forecaster": "forecasters", "evaluate": "evaluation", "read_series": "series"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'timeloom' has no attribute {name!r}")
    return getattr(import_module(f"timeloom.{_HOMES[name]}"), name)
