"""A source as named columns, before any of them has a meaning."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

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


def _are_tidy(cells: pd.Index) -> bool:
    """Whether all are plain text that needs no tidying, which Arrow tells far sooner than a loop."""
    try:
        texts = pa.array(cells, pa.large_string()) if len(cells) > 100 else None
    except (pa.ArrowException, TypeError, ValueError):
        return False
    if texts is None or not pc.all(pc.string_is_ascii(texts)).as_py():
        return False
    return texts.equals(pc.utf8_trim_whitespace(texts)) and pc.min(pc.binary_length(texts)).as_py() > 0


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pd.Series  # Indexed by the row numbers that the user sees.
    made_of: tuple[str, ...] = ()  # The table's columns, if this one joins several.

    @property
    def names(self) -> tuple[str, ...]:
        return self.made_of or (self.name,)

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
        codes = codes.astype(np.int32)
        if not self.is_text:
            return codes, cells
        if _are_tidy(cells):
            return codes, cells.astype(object)
        labels = [(tidy(cell) or None) if isinstance(cell, str) else cell for cell in cells.tolist()]
        merged, distinct = pd.factorize(pd.Index(labels, dtype=object, tupleize_cols=False))
        return (codes if len(distinct) == len(cells) else np.append(merged, -1)[codes]), distinct

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from the whole length of the column, enough to tell what it holds."""
        stride = max(len(self.cells) // 40, 1)
        if isinstance(self.cells.dtype, pd.ArrowDtype) and self.is_text:
            spread = pa.array(self.cells.array).take(np.arange(0, len(self.cells), stride))
            cells = spread.drop_null().to_pylist()
        else:
            cells = self.cells.iloc[::stride].dropna().tolist()
        if len(cells) < min(len(self.cells), 20):
            filled = self.cells.dropna()
            cells = filled.iloc[:: max(len(filled) // 40, 1)].tolist()
        return [text for cell in cells if (text := tidy(cell)[:200])]

    def filled_down(self) -> "Column":
        """Each empty cell takes the value above it, as a merged cell shows it."""
        above = np.maximum.accumulate(np.where(self.coded[0] < 0, 0, np.arange(len(self.cells))))
        return Column(self.name, self.cells.iloc[above].set_axis(self.cells.index))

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
    copies: Counter[str] = Counter()
    for number, (label, cells) in enumerate(frame.items(), 1):
        parts = label if isinstance(label, tuple) else (label,)
        stem = name = " ".join(" ".join(map(tidy, parts)).split()) or f"column_{number}"
        while name in table:
            copies[stem] += 1
            name = f"{stem}_{copies[stem] + 1}"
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


def keep_rows(table: Table, kept: np.ndarray) -> Table:
    return {name: Column(name, column.cells[kept]) for name, column in table.items()}


def combinations(columns: Sequence[Column], rows: int) -> tuple[np.ndarray, int]:
    """Number the distinct combinations of `columns` in order of appearance, and count them."""
    if len(columns) == 1 and (columns[0].coded[0] >= 0).all():
        return columns[0].coded[0], len(columns[0].coded[1])
    codes, count = np.zeros(rows, np.int64), 1
    for column in columns:
        own, labels = column.coded
        codes, distinct = pd.factorize(codes * (len(labels) + 1) + own + 1)
        count = len(distinct)
    return codes, count


def category_codes(column: Column, known: tuple[str, ...] = ()) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's index among the categories (NaN if empty), and those: `known`, and then the new ones."""
    codes, labels = column.coded[0], list(map(str, column.coded[1]))
    categories = known + tuple(sorted(set(labels) - set(known)))
    return np.append(pd.Index(categories).get_indexer(labels), np.nan)[codes], categories


def first_rows(codes: np.ndarray, count: int) -> np.ndarray:
    """Where each of `count` codes first comes."""
    rows = np.zeros(count, int)
    starts = np.flatnonzero(np.diff(codes, prepend=codes[:1] - 1))[::-1]  # Few, where rows come in runs.
    rows[codes[starts]] = starts
    return rows


def find_column(table: Table, name: object, flag: str, reading: Reading) -> Column:
    wanted = " ".join(tidy(name).split())
    if wanted not in table:
        raise reading.error(f"there is no column {quoted(name)} for {flag}. {suggest(wanted, table)}")
    return table[wanted]
