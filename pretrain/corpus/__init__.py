"""The pretraining corpus: sources -> a share for each lane -> a pool -> windows -> batches."""

from typing import TYPE_CHECKING, Any

from pretrain.corpus.config import CorpusConfig, SourceConfig, WindowShape

if TYPE_CHECKING:
    from pretrain.corpus.stream import CorpusStream, validation_batches

__all__ = ["CorpusConfig", "CorpusStream", "SourceConfig", "WindowShape", "validation_batches"]


def __getattr__(name: str) -> Any:
    """Import the stream on first use, so that reading a recipe loads neither torch nor datasets."""
    if name not in __all__:
        raise AttributeError(name)
    from pretrain.corpus import stream

    return getattr(stream, name)
