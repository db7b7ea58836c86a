"""The pretraining corpus: sources -> a share for each lane -> a pool -> windows -> batches."""

from typing import TYPE_CHECKING

from pretrain.corpus.config import CorpusConfig, SourceConfig, WindowShape
from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from pretrain.corpus.sets.reading import held_out_items
    from pretrain.corpus.sources import survey_sources
    from pretrain.corpus.stream import CorpusStream, validation_batches

__all__ = [
    "CorpusConfig",
    "CorpusStream",
    "SourceConfig",
    "WindowShape",
    "held_out_items",
    "survey_sources",
    "validation_batches",
]
__getattr__ = on_first_use(
    __name__,
    CorpusStream="stream",
    held_out_items="sets.reading",
    survey_sources="sources",
    validation_batches="stream",
)
