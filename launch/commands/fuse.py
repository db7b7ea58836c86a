"""Blend several models into one, with weights that follow each window."""

from fuse.run import add_fusing_flags as add_arguments
from fuse.run import run

__all__ = ["add_arguments", "run"]
