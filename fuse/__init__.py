"""Blend several models into one checkpoint, with weights that follow each window."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fuse.checkpoint import load_fused
    from fuse.fusion import fuse

__all__ = ["fuse", "load_fused"]

# Imported on first use, so that `--help` does not load torch.
_HOMES = {"fuse": "fusion", "load_fused": "checkpoint"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fuse' has no attribute {name!r}")
    return getattr(import_module(f"fuse.{_HOMES[name]}"), name)
