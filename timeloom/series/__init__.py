"""A user's file or data frame as series on a regular time grid; splits and windows over them.

Reading goes in four stages, which reading.py calls in turn:

    bytes to a table of cells   sources, encoding, formats, delimited, margins, table (and tsf)
    cells to values             numbers, spellings, dates, numbered
    columns to roles            times, ids, then columns or rows by the layout, and future
    rows to a grid              frequency, grid, placement, season
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from timeloom.series.containers import Series, SeriesSet
    from timeloom.series.reading import read_series
    from timeloom.series.split import Split

__all__ = ["Series", "SeriesSet", "Split", "read_series"]

# Imported on first use, so that the commands can declare their flags without loading pandas.
_HOMES = {"Series": "containers", "SeriesSet": "containers", "Split": "split", "read_series": "reading"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'timeloom.series' has no attribute {name!r}")
    return getattr(import_module(f"timeloom.series.{_HOMES[name]}"), name)
