"""Find the series of a corpus that repeat scored data, whatever their scale, offset or sign."""

from pretrain.overlap.finding import find_overlap

__all__ = ["find_overlap"]
