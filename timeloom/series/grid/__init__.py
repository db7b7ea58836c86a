"""Rows on a regular time grid."""

from timeloom.series.grid.calendars import Grid as Grid
