"""Fit a model to the user's data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adapt.adapting import adapt
    from adapt.correlation import cross_variate_correlation
    from adapt.scratch import train_from_scratch

__all__ = ["adapt", "cross_variate_correlation", "train_from_scratch"]

# Imported on first use, so that `--help` does not load torch.
_HOMES = {"adapt": "adapting", "cross_variate_correlation": "correlation", "train_from_scratch": "scratch"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'adapt' has no attribute {name!r}")
    return getattr(import_module(f"adapt.{_HOMES[name]}"), name)
