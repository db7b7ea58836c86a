"""What the rows of data look like, and so where they begin."""

import re
from collections import Counter
from functools import lru_cache
from itertools import islice, zip_longest

import numpy as np

from timeloom.series.table import tidy
from timeloom.series.values.marks import is_letter_sign, is_missing
from timeloom.series.values.numbers import looks_like_number
from timeloom.series.values.spellings import first_year, is_total, looks_like_date

COLUMNS_EXAMINED = 40
Row = list[str]
_HEADING = re.compile(r"((?:1[7-9]|20)\d\d(?:[0-5]\d){0,2})(\.0|\*+| ?\(\w\)| ?\[.*\]| ?[pe])?")
_TYPED = ("number", "date")


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """One of "empty", "number", "date" and "text"."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():
        return "number"
    cell = tidy(cell)
    if is_missing(cell):
        return "empty"
    if not re.match(r"\d{4}-\d\d", cell) and looks_like_number(cell):
        return "number"
    return "date" if looks_like_date(cell) else "text"


def count_filled(row: Row) -> int:
    return len(list(filter(str.strip, row)))


def is_year(cell: str) -> bool:
    return first_year(cell.strip()) is not None


def counts_months(cells: Row) -> bool:
    counts = [int(cell) for cell in cells if cell.strip().isdecimal() and len(cell) < 9]
    return len(counts) >= 12 and max(counts) == 12 and bool((np.diff(counts) % 12 == 1).all())


class Shape:
    """The usual kind of each column, judged by the later half of the rows that are most like data."""

    def __init__(self, rows: list[Row], filled: list[int]) -> None:
        self.rows, self.filled = rows, filled
        self.kinds = {at: [cell_kind(cell) for cell in rows[at][:COLUMNS_EXAMINED]] for at in filled}
        weights = list(map(self._weight, filled))
        middle = int(np.searchsorted(np.cumsum(weights), sum(weights) / 2, side="right"))
        least = np.median([weight for weight in weights[middle:] if weight] or [1]) / 2
        later = [at for at, weight in zip(filled[middle:], weights[middle:], strict=True) if weight >= least]
        self.later = later or filled[len(filled) // 2 :]
        self.usual = []
        for column in zip_longest(*(self.kinds[at] for at in self.later), fillvalue="empty"):
            counts = Counter(kind for kind in column if kind != "empty")
            self.usual.append(counts.most_common(1)[0][0] if counts else "empty")
        self.typed = [at for at, kind in enumerate(self.usual) if kind in _TYPED]
        self.dated = [at for at, kind in enumerate(self.usual) if kind == "date"]
        self.by_year = self.usual[0] == "number" and all(is_year(rows[at][0]) for at in self.later[:9])
        self.width = int(np.median([count_filled(rows[at]) for at in self.later]))
        # The columns before this one label the rows.
        self.first_values = next(
            (at for at in self.typed if self.usual[at] == "number" and at >= self.by_year), 0
        )

    def _weight(self, row: int) -> float:
        """Notes, keys with their values, and dates along a header have little say."""
        kinds = self.kinds[row]
        numbers, dates = kinds.count("number"), kinds.count("date")
        if self.rows[row][0].startswith("# ") or (dates > 2 and dates > numbers):
            return 0.01 * (numbers + dates)
        if count_filled(self.rows[row]) > 2:
            return numbers + dates
        is_footnote = kinds[:2] == ["number", "text"] and self.rows[row][1].count(" ") > 2
        return (numbers + dates) * (0 if is_footnote else 0.1 if kinds[0] == "text" else 1)

    def first_data_row(self, may_have_header: bool) -> int:
        """Find a row that is surely data, then go up through those that may be."""
        below = self._last_row_of_years() if may_have_header else -1
        filled = [at for at in self.filled if at > below]
        sure = list(islice(filter(self._is_surely_data, filled), 4))
        sure = sure or list(islice(filter(self._may_be_data, filled), 4))
        if not sure:
            return max(self.filled[0], below) + 1
        first = sure[0]
        for at in filled[filled.index(first) : filled.index(sure[-1])]:
            if at > first and self._ends_preamble(at, first):
                first = next(row for row in sure if row > at)
        position = filled.index(first)
        while position and self._may_be_data(row := filled[position - 1]) and not self._is_key(row):
            position -= 1
        while (
            position
            and (row := filled[position - 1]) == filled[position] - 1 > self.filled[0]
            and self.has_only_labels(row)
        ):
            position -= 1
        return filled[position]

    def _last_row_of_years(self) -> int:
        """Years along a header look like data, as do the numbers of months under them. -1 if none."""
        in_a_row = 0
        for at, following in zip(self.filled, self.filled[1:], strict=False):
            cells = [cell.strip() for cell in self.rows[at][self.first_values :][: 2 * COLUMNS_EXAMINED]]
            years = [int(year[1]) for cell in cells if (year := _HEADING.fullmatch(cell))]
            if years and len(years) == sum(cell_kind(cell) == "number" for cell in cells):
                if counts_months(self.rows[following][self.first_values :]):
                    return following
                if self._are_headings(years, at):
                    return at
            in_a_row = (
                in_a_row + 1 if count_filled(self.rows[at]) >= self.width and self._is_surely_data(at) else 0
            )
            if in_a_row > 2 or (in_a_row and at - 1 in self.kinds and self._is_names(at - 1)):
                break
        return -1

    def _are_headings(self, years: list[int], row: int) -> bool:
        steps = np.diff(list(dict.fromkeys(years)))  # They may come again for each thing measured.
        in_order = abs(np.sign(steps).mean()) > 0.6 if len(steps) > 1 else list(abs(steps)) == [1]
        if not in_order or (self.dated and self.kinds[row][self.dated[0]] == "date"):
            return False
        above = [cell.strip() for cell in self.rows[row - 1][self.first_values :]] if row else []
        if len(set(above) - {""}) >= len(years) and self._is_names(row - 1):
            return False
        cells = [
            cell for at in self.later[-10:] if at > row for cell in self.rows[at][self.first_values :][:10]
        ]
        alike = [
            cell.isdecimal() and len(cell) < 9 and 0.9 * min(years) < int(cell) < 1.1 * max(years)
            for cell in cells
        ]
        # Values may lie among the years, but do not count up as they do.
        counts_up = len(steps) > 2 and (steps == 1).all() and not all(alike)
        return bool(counts_up) or 3 * sum(alike) < len(alike)

    def _cells(self, row: int) -> list[tuple[str, str, str]]:
        """Each typed column's cell, its kind and the usual kind. A year is a date, and "x" is no value."""
        cells: list[tuple[str, str, str]] = []
        for at in self.typed:
            if at < len(self.kinds[row]):
                cell, kind, usual = self.rows[row][at], self.kinds[row][at], self.usual[at]
                if kind == "number" and usual == "date" and is_year(cell):
                    kind = "date"
                elif kind == "text" and at and row > self.filled[0] and is_letter_sign(cell.strip()):
                    kind = "empty" if "number" in self.kinds[row] or "date" in self.kinds[row] else kind
                cells.append((cell, kind, usual))
        return cells

    def _is_key(self, row: int) -> bool:
        first = self.rows[row][0].strip()
        is_span_of_years = len(self.rows[row]) == 2 < self.width / 2 and all(map(is_year, self.rows[row]))
        return is_span_of_years or (len(first) > 1 and first.endswith(":"))

    def _is_surely_data(self, row: int) -> bool:
        if count_filled(self.rows[row]) < min(3, self.width) or self._is_key(row):
            return False
        cells = self._cells(row)
        found = {kind for _, kind, _ in cells} - {"empty"}
        agrees = all(kind in ("empty", usual) for _, kind, usual in cells)
        return agrees and bool(found) and found == {self.usual[at] for at in self.typed}

    def _may_be_data(self, row: int) -> bool:
        cells, first = self._cells(row), self.rows[row][0]
        agree = [kind == usual for _, kind, usual in cells if kind != "empty"]
        is_a_total = row > self.filled[0] and all(agree[1:]) and len(agree) > 1 and is_total(cells[0][0])
        if is_a_total and not re.match("year|all", cells[0][0], re.I) and self._is_names(row - 1):
            return True
        if dates := [(cell, kind) for cell, kind, usual in cells if usual == "date"]:
            # A mistyped or missing date beside numbers is a fault in the data, to be reported.
            dated = any(kind == "date" for _, kind in dates)
            return dated or (any(agree) and not re.match(r"\W*[^\W\d]", dates[0][0]) and row > self.filled[0])
        if self.by_year and is_year(first):
            return True
        if not agree:
            return any(cell.strip() for cell, _, _ in cells)
        return agree[0] and 2 * sum(agree) >= len(agree)

    def _is_names(self, row: int) -> bool:
        if row not in self.kinds or count_filled(self.rows[row]) < self.width - 1:
            return False
        kinds = [kind for _, kind, usual in self._cells(row) if usual == "number"]
        return "number" not in kinds and 2 * kinds.count("empty") < len(kinds)

    def _ends_preamble(self, row: int, first: int) -> bool:
        """Whether a header stands here, so that the few rows like data above it only describe the table."""
        if not self._is_names(row) or self._may_be_data(row) or self.rows[row] in self.rows[:row]:
            return False
        is_set_apart = any(at not in self.kinds for at in range(first, row))
        return is_set_apart or not (self.dated or self._is_names(first - 1))

    def has_only_labels(self, row: int) -> bool:
        kinds = self.kinds[row]
        empty = all(kinds[at] == "empty" for at in self.typed if at < len(kinds))
        return self.usual[0] == kinds[0] == "text" and len(kinds) == len(self.usual) and empty
