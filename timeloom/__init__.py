"""Forecast time series with pretrained models."""

from typing import TYPE_CHECKING

from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from adapt.adapting import adapt
    from adapt.scratch import train_from_scratch as train
    from fuse.auto import auto
    from fuse.fusion import fuse
    from pretrain.pretraining import pretrain
    from timeloom.evaluation import evaluate
    from timeloom.forecasters import Forecaster
    from timeloom.series import read_series

__all__ = ["Forecaster", "TimeloomError", "TimeloomWarning", "evaluate", "read_series"]
__all__ += ["adapt", "auto", "fuse", "pretrain", "train"]
__getattr__ = on_first_use(
    __name__,
    Forecaster="forecasters",
    evaluate="evaluation",
    read_series="series",
    pretrain="pretrain.pretraining:pretrain",
    train="adapt.scratch:train_from_scratch",
    adapt="adapt.adapting:adapt",
    fuse="fuse.fusion:fuse",
    auto="fuse.auto:auto",
)
