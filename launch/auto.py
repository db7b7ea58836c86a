"""An earlier home of `timeloom.auto`."""

from fuse.auto import auto

__all__ = ["auto"]
