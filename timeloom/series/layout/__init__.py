"""A table as series, whichever way round it is laid out."""
