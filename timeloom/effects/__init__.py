"""The effects of exogenous covariates and of the calendar, fitted in context around any forecaster."""

from timeloom.effects.batches import SOURCES
from timeloom.effects.covariates import MAX_COVARIATES, usual_value
from timeloom.effects.events import Events
from timeloom.effects.pipeline import Adjusted, Explained, Scope, remove_effects
from timeloom.effects.plans import check_plan

__all__ = [
    "MAX_COVARIATES",
    "SOURCES",
    "Adjusted",
    "Events",
    "Explained",
    "Scope",
    "check_plan",
    "remove_effects",
    "usual_value",
]
