"""A source as named columns, before any of them has a meaning."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted, suggest
from timeloom.series.options import Reading

# The name that a column with none is given, here and by pandas.
UNNAMED = re.compile(r"column_\d+|Unnamed: \d+")


def tidy(text: object) -> str:
    """Text without the differences that nobody can see."""
    text = str(text)
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFC", text))
        text = text.replace("\u00a0", " ")
    return text.strip()


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pd.Series  # Indexed by the row numbers that the user sees.

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind not in "biufM"

    @cached_property
    def coded(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's index among the distinct cells (-1 if empty), and those cells.

        Long files repeat their ids and dates, so whatever is slow is done once for each distinct cell.
        """
        try:
            codes, cells = pd.factorize(self.cells)
        except (TypeError, NotImplementedError):  # Lists and mappings, which only count as text.
            codes, cells = pd.factorize(self.cells.map(str, na_action="ignore"))
        if not self.is_text:
            return codes, cells
        labels = [(tidy(cell) or None) if isinstance(cell, str) else cell for cell in cells.tolist()]
        merged, distinct = pd.factorize(pd.Index(labels, dtype=object, tupleize_cols=False))
        return (codes if len(distinct) == len(cells) else np.append(merged, -1)[codes]), distinct

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from the whole length of the column, enough to tell what it holds."""
        cells = self.cells.iloc[:: max(len(self.cells) // 40, 1)].dropna()
        if len(cells) < min(len(self.cells), 20):
            cells = self.cells.dropna()
            cells = cells.iloc[:: max(len(cells) // 40, 1)]
        return [text for cell in cells.tolist() if (text := tidy(cell))]

    def cite(self, faulty: np.ndarray) -> str:
        """Say where the first of the `faulty` rows is, and what it holds."""
        at = int(np.argmax(faulty))
        cell = self.cells.iloc[at]
        holds = "is empty" if pd.isna(cell) is True or not tidy(cell) else f"holds {quoted(cell)}"
        return f"row {self.cells.index[at]} of column {quoted(self.name)} {holds}"


Table = dict[str, Column]


def to_table(frame: pd.DataFrame, reading: Reading) -> Table:
    """Give each column a name of its own, and leave out those with neither a name nor a cell."""
    if frame.empty:
        raise reading.error("it holds no rows of data.")
    table: Table = {}
    renamed = []
    for number, (label, cells) in enumerate(frame.items(), 1):
        parts = label if isinstance(label, tuple) else (label,)
        stem = name = " ".join(" ".join(map(tidy, parts)).split()) or f"column_{number}"
        copy = 1
        while name in table:
            copy += 1
            name = f"{stem}_{copy}"
        if name != stem:
            renamed.append(name)
        column = Column(name, cells)
        if not UNNAMED.fullmatch(name) or column.sample:
            table[name] = column
    if not table:
        raise reading.error("it holds no rows of data.")
    if renamed:
        reading.note(f"columns that repeat a name are called {listed(renamed)}.")
    return table


def find_column(table: Table, name: object, flag: str, reading: Reading) -> Column:
    wanted = " ".join(tidy(name).split())
    if wanted not in table:
        raise reading.error(f"there is no column {quoted(name)} for {flag}. {suggest(wanted, table)}")
    return table[wanted]
