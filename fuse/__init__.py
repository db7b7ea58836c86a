"""Blend several models into one checkpoint, with weights that follow each series."""

from typing import TYPE_CHECKING

from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from fuse.fusion import fuse, load_fused

__all__ = ["fuse", "load_fused"]
__getattr__ = on_first_use(__name__, fuse="fusion", load_fused="fusion")
