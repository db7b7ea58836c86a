"""Pretrain a model on a streamed corpus."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pretrain.pretraining import pretrain

__all__ = ["pretrain"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `--help` does not load torch.
    if name != "pretrain":
        raise AttributeError(f"module 'pretrain' has no attribute {name!r}")
    from pretrain.pretraining import pretrain

    return pretrain
