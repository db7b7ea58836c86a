"""Regular time grids, and which of them a column of stamps lies on."""

from timeloom.series.grid.calendars import Grid as Grid
