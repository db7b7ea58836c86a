"""Pretrain a model on a streamed corpus."""

from typing import TYPE_CHECKING

from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from pretrain.pretraining import pretrain

__all__ = ["pretrain"]
__getattr__ = on_first_use(__name__, pretrain="pretraining")
