"""A user's file or data frame as series on a regular time grid; splits over them.

Reading goes in four stages, which reading.py calls in turn:

    bytes to a table of cells   sources, encoding, formats, delimited, margins, table (and tsf)
    cells to values             numbers, spellings, dates, numbered
    columns to roles            times, ids, then columns or rows by the layout, and future
    rows to a grid              frequency, grid, placement, season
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
