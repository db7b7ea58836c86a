"""An earlier home of the trainer that `fuse` now uses unasked."""

from fuse.zoo import train_member

__all__ = ["train_member"]
