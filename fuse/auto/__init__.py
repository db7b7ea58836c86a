"""From a file to a forecast: backtest what the data and the time allow, and keep what it supports."""

from fuse.auto.running import auto

__all__ = ["auto"]
