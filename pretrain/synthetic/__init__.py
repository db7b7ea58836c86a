"""Synthetic series, made a block at a time with no loop over series or time."""

from pretrain.synthetic.dated import generate_with_periods
from pretrain.synthetic.families import generate

__all__ = ["generate", "generate_with_periods"]
