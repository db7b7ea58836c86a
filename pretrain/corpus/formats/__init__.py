"""A reader for each file format. Each can read any one of a file's parts without the others."""

from collections.abc import Iterator
from dataclasses import dataclass

from pretrain.corpus.blocks import Block
from pretrain.corpus.storage import StoredFile


@dataclass(frozen=True)
class Shard:
    """A file of series."""

    file: StoredFile

    def check(self) -> None:
        """Raise what reading would if the file lacks the wanted columns, from as few bytes as can tell."""

    def least_part_bytes(self) -> int | None:
        """The fewest bytes that can be decoded on their own, or None if only the whole file can."""
        return 1

    def read(self, part: int, parts: int) -> Iterator[Block]:
        """One of `parts` disjoint parts, which together hold every value."""
        raise NotImplementedError
