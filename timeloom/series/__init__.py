"""A user's file or data frame as series on a regular time grid; splits over them.

reading.py goes through the folders in turn: cells, then layout, which uses axes, values and grid.
"""

from typing import TYPE_CHECKING

from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from timeloom.series.containers import Series, SeriesSet
    from timeloom.series.reading import read_series
    from timeloom.series.split import Split

__all__ = ["Series", "SeriesSet", "Split", "read_series"]
__getattr__ = on_first_use(
    __name__, Series="containers", SeriesSet="containers", Split="split", read_series="reading"
)
