"""Sums of forecasts over items and over time, and their reconciliation. Arrays only."""
