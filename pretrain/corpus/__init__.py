"""The pretraining corpus: sources -> a share for each lane -> a pool -> windows -> batches."""

from typing import TYPE_CHECKING

from pretrain.corpus.config import CorpusConfig, SourceConfig, WindowShape
from timeloom.lazy import on_first_use

if TYPE_CHECKING:
    from pretrain.corpus.held_out import held_out_items
    from pretrain.corpus.stream import CorpusStream, validation_batches
    from pretrain.corpus.survey import survey_sources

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
    held_out_items="held_out",
    survey_sources="survey",
    validation_batches="stream",
)
