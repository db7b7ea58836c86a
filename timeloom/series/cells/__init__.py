"""Bytes as a table of named cells, without the titles and totals round it."""
