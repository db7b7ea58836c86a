"""Find the first row of data, by the kinds of its cells, and the columns' names above it."""

import re
from collections import Counter
from functools import lru_cache
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from timeloom.errors import listed
from timeloom.series.axes.parts import spelled_part
from timeloom.series.options import Reading, counted
from timeloom.series.table import tidy
from timeloom.series.values.numbers import is_letter_sign, is_missing, looks_like_number
from timeloom.series.values.spellings import first_year, is_total, looks_like_date

COLUMNS_EXAMINED = 40
Row = list[str]
_HEADING = re.compile(r"((?:1[7-9]|20)\d\d(?:[0-5]\d){0,2})(\.0|\*+| ?\(\w\)| ?\[.*\]| ?[pe])?")
_TYPED = ("number", "date")
_UNIT = (
    r"[(\[].*[)\]]|[%°$€£].?|[kMG]?(Wh?|g|m|V|Pa)|\S{1,3}/\S{1,4}|-+|[mc]m|hPa|mb|ppm|EUR|USD|GBP|TS|RN"
    r"|(?i:units?|deg ?[CFT]?|volts?|days|hours|avg|smp|percent|number|(thousand|million|billion)s?)"
    r"|.*\d ?= ?100\b.*|in [^a-z]\S*"
)
_FORMAT = r"\d+[sdn]|[ymdh]{2,4}([-/:. ][ymdhs]{2,4})+|(float|int)\d*|integer|string|numeric|#[a-z_]+\+\S+"
_TIME_NAME = r"\W*(date|time|timestamp|date.?time|day|week|month|quarter|year|period|datum|fecha)\b.{0,12}"
_TITLE_KEY = r"(series )?(title|name|description|label):?"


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


class TableShape:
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
        numbered = [at for at in self.typed if self.usual[at] == "number" and at >= self.by_year]
        self.first_values = min(numbered, default=0)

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
        while position and (row := filled[position - 1]) == filled[position] - 1 > self.filled[0]:
            if not self.has_only_labels(row):
                break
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
            is_data = count_filled(self.rows[at]) >= self.width and self._is_surely_data(at)
            in_a_row = in_a_row + 1 if is_data else 0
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
        cells = [c for at in self.later[-10:] if at > row for c in self.rows[at][self.first_values :][:10]]
        alike = [c.isdecimal() and len(c) < 9 and 0.9 * min(years) < int(c) < 1.1 * max(years) for c in cells]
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


def find_header(rows: list[Row], skipped: int, reading: Reading) -> tuple[list[str], int]:
    """The name of each column ("" if it has none) and the index of the first row of data."""
    options = reading.options
    filled = [at for at, row in enumerate(rows) if count_filled(row)]
    if not filled:
        raise reading.error("it holds no rows of data.")
    shape = TableShape(rows, filled)
    is_given = options.skip_rows is not None and options.header is not None
    first = filled[0] if is_given else shape.first_data_row(options.header is not False)
    above = [at for at in filled if at < first]
    body = [rows[at] for at in filled if at >= first]

    header = None if options.header is False else _likeliest_header(above, shape)
    if body and options.header is not False:
        words = None if header is None else rows[header]
        if (header is None and options.header) or _is_numbered_header(body, words):
            header, above, body = first, [*above, first], body[1:]
    used: list[int] = []
    if header is None:
        names = [""] * max([1, *map(len, body)])
        if options.header is None:
            reading.note(
                "no header, so columns are named column_1 and so on. If there is one, pass --header."
            )
    else:
        used = _levels(header, above, shape)
        names = _joined(used, shape) if len(used) > 1 else _single(header, above, shape)
        if body and len(used) > 1 and not names[0] and shape.has_only_labels(filled[len(above)]):
            above.append(filled[len(above)])
        if above[-1] > used[-1] and _names_the_labels(rows[above[-1]], names, len(used), shape):
            pairs = zip_longest(rows[above[-1]][: len(names)], names, fillvalue="")
            names, used = [own.strip() or name for own, name in pairs], [*used, above[-1]]
        if options.header is None and any(cell_kind(cell) == "number" for cell in rows[header][:5]):
            reading.note("the numbers in the header are column names. If they are data, pass --no-header.")
        first = above[-1] + 1
    if titles := [" ".join(rows[at]).strip() for at in above if at not in used]:
        reading.skip(f"skipped {counted(len(titles), 'line')} above the data: {listed(titles)}.")
    numbers = ", ".join(str(skipped + at + 1) for at in used)
    reading.found["header"] = f"row{'s' * (len(used) > 1)} {numbers}" if used else "none"
    return names, first


def _is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row[1:] or row if cell.strip()][:COLUMNS_EXAMINED]
    return 2 * sum(bool(re.fullmatch(_UNIT, cell)) for cell in cells) > len(cells)


def _is_formats(row: Row) -> bool:
    cells = [cell.strip() for cell in row[:COLUMNS_EXAMINED] if cell.strip()]
    return 2 * sum(bool(re.fullmatch(_FORMAT, cell, re.I)) for cell in cells) > len(cells)


def _is_title_of_one_series(row: Row, above: list[int], shape: TableShape) -> bool:
    """Above a single series, a block of keys and their values looks like so many headers."""
    is_block = shape.width == 2 and len(above) > 3 and shape.usual[0] != "text"
    return is_block and bool(re.fullmatch(_TITLE_KEY, row[0].strip(), re.I))


def _likeliest_header(above: list[int], shape: TableShape) -> int | None:
    """The lowest row above the data that names most columns, each differently, and is not their units."""
    rows, width = shape.rows, shape.width
    time = shape.dated[0] if shape.dated else 0
    length, comments = len(rows[shape.later[0]]), sum(rows[at][0].startswith("#") for at in above)

    def names_columns(at: int) -> bool:
        row = rows[at]
        if 2 * len(row) <= width > 2:
            return False
        if row[0].startswith("#") and (comments > 1 or len(row) != length):
            return at in above[-3:] and len(row) - (row[0] == "#") == length
        # A blank corner is how an index is saved. A title fills the corner and nothing else.
        return count_filled(row) >= min(2, width) or (len(row) == 2 and not row[0].strip())

    def merit(at: int) -> tuple[int, ...]:
        cells = [cell.strip() for cell in rows[at]]
        is_full = 2 * count_filled(cells) >= width
        is_near = is_full and at in above[-4:] and "date" not in map(cell_kind, cells[:2])
        return (
            not _is_formats(cells),
            is_near and bool(re.fullmatch(_TIME_NAME, "".join(cells[time : time + 1]), re.I)),
            _is_title_of_one_series(cells, above, shape),
            is_full and not _is_units(cells),
            min(len(set(cells) - {""}), width),
            at,
        )

    return max(filter(names_columns, above), key=merit, default=None)


def _single(header: int, above: list[int], shape: TableShape) -> list[str]:
    names = shape.rows[header]
    if _is_title_of_one_series(names, above, shape):
        return ["timestamp", *names[1:]]
    return names[1:] if names[0] == "#" and len(names) > len(shape.rows[shape.later[0]]) else names


def _levels(header: int, above: list[int], shape: TableShape) -> list[int]:
    """The header's rows: more than one, if one leaves columns alike, or gives months with no year."""
    rows, start = shape.rows, shape.first_values
    end = max(_end_of_values(rows[row]) for row in shape.later[:9])
    own = rows[header][start:end]

    def distinct(levels: list[int]) -> int:
        return len(set(_joined(levels, shape)[start:end]) - {""})

    levels = [header]
    for direction in (-1, 1):
        at = header + direction
        while at in above and abs(at - header) < 4 and not rows[at][0].startswith("#"):
            cells = [cell.strip() for cell in rows[at][start:] if cell.strip()]
            if not cells or _is_units(rows[at]) or _is_formats(rows[at]) or (not start and len(cells) == 1):
                break
            wider = sorted([*levels, at])
            gives_years = all(map(is_year, cells)) and (spelled_part("".join(own[:1])) or counts_months(own))
            if gives_years or (len(rows[at]) > 2 and distinct(wider) > distinct(levels)):
                levels = wider
            at += direction
    return levels


def _end_of_values(row: Row) -> int:
    return next((at + 1 for at in reversed(range(len(row))) if cell_kind(row[at]) == "number"), len(row))


def _joined(levels: list[int], shape: TableShape) -> list[str]:
    rows = shape.rows
    width = max(len(rows[at]) for at in (*levels, shape.later[0]))
    table = [[cell.strip() for cell in rows[at]] + [""] * (width - len(rows[at])) for at in levels]
    for upper in table[:-1]:
        for at in range(shape.first_values + 1, width):  # A merged cell is saved in its first column.
            upper[at] = upper[at] or (upper[at - 1] if table[-1][at] else "")
    words = [list(dict.fromkeys(filter(None, column))) for column in zip(*table, strict=True)]
    return [" ".join(name[-1:] if at < shape.first_values else name) for at, name in enumerate(words)]


def _names_the_labels(row: Row, names: list[str], levels: int, shape: TableShape) -> bool:
    """Under a header of several rows, pandas gives the names of the index a row of their own."""
    labels = shape.first_values
    if not count_filled(row[:labels]) or count_filled(row[labels:]) or row[0].startswith("#"):
        return False
    return levels > 1 or not names[0].strip() or bool(re.fullmatch(_TIME_NAME, row[0], re.I))


def _is_numbered_header(body: list[Row], words: Row | None) -> bool:
    """Whether the first row holds step numbers or sensor numbers, unlike the rows below it.

    `words` is the row above that would otherwise serve, unless it is a title and leaves columns unnamed.
    """
    columns = [at for at, cell in enumerate(body[0][:COLUMNS_EXAMINED]) if cell_kind(cell) == "number"]
    if len(body) < 2 or not columns or not all(re.fullmatch(r" *\d{1,15} *", body[0][at]) for at in columns):
        return False
    given = [word for word in (words or [])[columns[0] :] if word.strip()]
    is_named = 2 * len(set(given)) > len(columns) or (len(given) >= len(columns) and len(set(given)) > 1)
    if words and (len(columns) < 4 or is_named):
        return False
    if any(cell_kind(cell) == "date" for cell in body[0][:COLUMNS_EXAMINED]):
        return False
    top = np.array([int(body[0][at]) for at in columns])
    below = pd.DataFrame([dict(enumerate(row)) for row in body[1:]]).reindex(columns=columns)
    below = below.apply(pd.to_numeric, errors="coerce")
    values = below.to_numpy(float)
    if len(set(top)) < len(top) or not np.isfinite(values).any():
        return False
    counts_up = (np.diff(top) == 1).all() and not (len(top) > 1 and (np.diff(values[0]) == 1).all())
    fractional = all("." in row[columns[0]] for row in body[1:] if len(row) > columns[0])
    if counts_up and (len(top) >= 4 or (top[0] == 0 and fractional) or (len(top) > 1 and top[0] > 1800)):
        return True
    low, high = below.min().to_numpy(float), below.max().to_numpy(float)
    distance = np.maximum(low - top, top - high)
    return not words and len(top) > 1 and len(body) > 10 and bool(np.mean(distance > 3 * (high - low)) > 0.7)
