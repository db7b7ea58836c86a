"""The effects of covariates and of the calendar, fitted on a series' own past, around any forecaster."""

from timeloom.effects.events import Events
from timeloom.effects.forecasting import Explained, fit_history, forecast_with_effects
from timeloom.effects.history import MAX_COVARIATES, SOURCES, History

__all__ = [
    "MAX_COVARIATES",
    "SOURCES",
    "Events",
    "Explained",
    "History",
    "fit_history",
    "forecast_with_effects",
]
