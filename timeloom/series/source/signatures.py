"""Kept until the corpus reads `timeloom.series.opening`."""

from timeloom.series.opening import format_of as format_of
