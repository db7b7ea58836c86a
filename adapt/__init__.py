"""Fit a model to the user's data."""

from typing import TYPE_CHECKING

from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from adapt.adapting import adapt
    from adapt.correlation import cross_variate_correlation
    from adapt.scratch import train_from_scratch

__all__ = ["adapt", "cross_variate_correlation", "train_from_scratch"]
__getattr__ = on_first_use(
    __name__, adapt="adapting", cross_variate_correlation="correlation", train_from_scratch="scratch"
)
