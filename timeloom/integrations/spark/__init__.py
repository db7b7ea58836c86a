"""Forecast a Spark frame where it lies. plan.py runs on the driver, and groups.py on the workers."""

from timeloom.integrations.spark.plan import forecast_lazily

__all__ = ["forecast_lazily"]
