"""The former names of `exogenous`, until their last importer has moved."""

from dataclasses import replace
from typing import Any

from timeloom.effects import Adjusted as FittedItems
from timeloom.effects import Scope, remove_effects
from timeloom.forecasters import exogenous
from timeloom.forecasters.exogenous import join_forecasts as gathered

__all__ = ["FittedItems", "gathered"]


def forecast_panel(
    method: Any, panel: Any, request: Any, limit: Any, use: Any = None, explain: Any = False
) -> Any:
    return exogenous.forecast_panel(method, _using(panel, use), request, limit, explain)


def readable(method: Any, panel: Any, request: Any, use: Any) -> Any:
    panel = exogenous.readable(method, _using(panel, use), request)
    return panel, panel.effects != "none"


def _using(panel: Any, use: Any) -> Any:
    return panel if use is None else replace(panel, effects="all" if use else "none")


def warn_of_remarks(*_: Any) -> None:
    pass


def with_effects(run: Any, panel: Any, request: Any, calendar: bool) -> Any:
    return exogenous.with_effects(run, panel, request, Scope(calendar=calendar))


def each_fitted(run: Any, panel: Any, request: Any, calendar: bool, **options: Any) -> Any:
    return remove_effects(run, panel, request, Scope(calendar=calendar), **options)
