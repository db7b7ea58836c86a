"""Fit a model to the user's data."""
