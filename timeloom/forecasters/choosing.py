"""Moved to timeloom.forecasters.loading."""

from timeloom.forecasters.loading import as_method, load_method

__all__ = ["as_method", "load_method"]
