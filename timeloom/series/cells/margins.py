"""Find the table in a sheet made for people: titles and units above it, totals and footnotes below."""

import re
from collections import Counter
from itertools import zip_longest

import numpy as np
import pandas as pd

from timeloom.errors import listed
from timeloom.series.options import Reading, counted
from timeloom.series.table import tidy
from timeloom.series.values.numbers import is_missing, looks_like_number
from timeloom.series.values.spellings import looks_like_date

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|totale|sum|summe|gesamt|average|mean|合計|合计|итого):?", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|[%°$€£].?|[kMG]?(Wh?|g|m|V|Pa)|.{1,3}/.{1,3}|units?|-|", re.I)
_COLUMNS_EXAMINED = 40
_MOST_FOOTNOTES = 20


def cell_kind(cell: str) -> str:
    """One of "empty", "number", "date" and "text"."""
    cell = tidy(cell)
    if is_missing(cell):
        return "empty"
    if looks_like_number(cell):
        return "number"
    return "date" if looks_like_date(cell) else "text"


def find_header(rows: list[list[str]], reading: Reading) -> tuple[list[str], int]:
    """The name of each column ("" if it has none) and the index of the first row of data."""
    options = reading.options
    filled = [at for at, row in enumerate(rows) if _filled(row)]
    if not filled:
        raise reading.error("it holds no rows of data.")
    first = filled[0] if options.skip_rows is not None and options.header is not None else None
    first = _first_data_row(rows, filled) if first is None else first
    above = [at for at in filled if at < first]
    body = [rows[at] for at in filled if at >= first]
    extent = max((at + 1 for row in body for at, cell in enumerate(row) if cell.strip()), default=0)

    header = None if options.header is False else _likeliest_header(rows, above, body)
    may_be_header = header is None and options.header is not False and body
    if may_be_header and (options.header or _is_numbered_header(body)):
        header, first = first, first + 1
    if titles := [" ".join(rows[at]).strip() for at in above if at != header]:
        reading.note(f"skipped {counted(len(titles), 'line')} above the data: {listed(titles)}.")
    if header is None:
        if options.header is None:
            reading.note(
                "no header, so columns are named column_1 and so on. If there is one, pass --header."
            )
        return [""] * max(extent, *map(len, body), 1), first
    if options.header is None and any(cell_kind(cell) == "number" for cell in rows[header][:5]):
        reading.note("the numbers in the first row are column names. If they are data, pass --no-header.")
    return rows[header], max(header, *above, 0) + 1


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _first_data_row(rows: list[list[str]], filled: list[int]) -> int:
    """The first row with numbers and dates where the later rows have them."""
    kinds = {at: [cell_kind(cell) for cell in rows[at][:_COLUMNS_EXAMINED]] for at in filled}
    usual = []
    for column in zip_longest(*(kinds[at] for at in filled[len(filled) // 2 :]), fillvalue="empty"):
        counts = Counter(kind for kind in column if kind != "empty")
        usual.append(counts.most_common(1)[0][0] if counts else "empty")
    typed = [at for at, kind in enumerate(usual) if kind in ("number", "date")]

    def is_data(row: int) -> bool:
        cells = [(rows[row][at], kinds[row][at], usual[at]) for at in typed if at < len(kinds[row])]
        agree = [kind == expected for _, kind, expected in cells if kind != "empty"]
        if dates := [(cell, kind) for cell, kind, expected in cells if expected == "date"]:
            # A mistyped or missing date beside numbers is a fault in the data, to be reported.
            dated = any(kind == "date" for _, kind in dates)
            return dated or (any(agree) and not re.match(r"\W*[^\W\d]", dates[0][0]) and row > filled[0])
        if not agree:
            return any(cell.strip() for cell, _, _ in cells)
        return agree[0] and 2 * sum(agree) >= len(agree)

    for row, following in zip_longest(filled, filled[1:]):
        # A title may hold a date or a number too, but it is shorter than a row, and data does not follow it.
        full = _filled(rows[row]) >= max(len(usual) - usual.count("empty"), 2) and rows[row][0][-1:] != ":"
        if is_data(row) and (full or following is None or is_data(following)):
            # Rows that only lack their values are data too, wherever they stand.
            while row - 1 in filled[1:] and _has_only_labels(kinds[row - 1], usual):
                row -= 1
            return row
    return filled[0] + 1


def _has_only_labels(kinds: list[str], usual: list[str]) -> bool:
    return (
        usual[0] == kinds[0] == "text"
        and len(kinds) == len(usual)
        and all(kind in ("empty", expected) for kind, expected in zip(kinds, usual, strict=True))
    )


def _likeliest_header(rows: list[list[str]], above: list[int], body: list[list[str]]) -> int | None:
    """The lowest row above the data that names most columns, each differently, and is not their units."""
    width = int(np.median([_filled(row) for row in body])) if body else 0

    def names_columns(row: list[str]) -> bool:
        # A blank corner is how an index is saved. A title fills the corner and nothing else.
        if 2 * len(row) <= width > 2:
            return False
        return _filled(row) >= min(2, width) or (len(row) == 2 and not row[0].strip())

    def merit(at: int) -> tuple[bool, int, int]:
        cells = [cell.strip() for cell in rows[at]]
        units = all(_UNIT.fullmatch(cell) for cell in cells[1:] or cells)
        return not units, min(len(set(cells) - {""}), width), at

    return max((at for at in above if names_columns(rows[at])), key=merit, default=None)


def _is_numbered_header(body: list[list[str]]) -> bool:
    """Whether the first row holds years, step numbers or sensor numbers, unlike the rows below it."""
    columns = [at for at, cell in enumerate(body[0]) if cell_kind(cell) == "number"][:_COLUMNS_EXAMINED]
    if len(body) < 2 or not columns or not all(re.fullmatch(r" *\d{1,15} *", body[0][at]) for at in columns):
        return False
    if any(cell_kind(cell) == "date" for cell in body[0][:_COLUMNS_EXAMINED]):
        return False
    top = np.array([int(body[0][at]) for at in columns])
    below = (
        pd.DataFrame([dict(enumerate(row)) for row in body[1:]])
        .reindex(columns=columns)
        .apply(pd.to_numeric, errors="coerce")
    )
    values = below.to_numpy(float)
    if len(set(top)) < len(top) or not np.isfinite(values).any():
        return False
    counts_up = (np.diff(top) == 1).all() and not (len(top) > 1 and (np.diff(values[0]) == 1).all())
    fractional = all("." in row[columns[0]] for row in body[1:] if len(row) > columns[0])
    if counts_up and (len(top) >= 4 or (top[0] == 0 and fractional) or (len(top) > 1 and top[0] > 1800)):
        return True
    low, high = below.min().to_numpy(float), below.max().to_numpy(float)
    distance = np.maximum(low - top, top - high)
    return len(top) > 1 and len(body) > 10 and bool(np.mean(distance > 3 * (high - low)) > 0.7)


def drop_margins(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Leave out the header where joined files repeat it, and the totals and footnotes below the data."""
    names = list(frame.columns)
    if frame.empty:
        return frame
    if worded := [at for at, name in enumerate(names[:_COLUMNS_EXAMINED]) if cell_kind(name) == "text"]:
        repeats = np.ones(len(frame), bool)
        for at in worded:
            repeats &= (frame.iloc[:, at] == names[at]).to_numpy(bool, na_value=False)
            if not repeats.any():
                break
        if repeats.any() and (len(worded) > 1 or not repeats[0]):
            reading.note(f"skipped the header where it is repeated, first on row {frame.index[repeats][0]}.")
            frame = frame[~repeats]

    footnotes: list[str] = []
    while len(frame) > 1 and len(footnotes) < _MOST_FOOTNOTES:
        cells = frame.iloc[-1, :_COLUMNS_EXAMINED].fillna("").tolist()
        if not _is_footnote(cells, frame):
            break
        footnotes.insert(0, " ".join(cells).strip())
        frame = frame.iloc[:-1]
    if footnotes:
        reading.note(f"skipped {counted(len(footnotes), 'line')} below the data: {listed(footnotes)}.")
    return frame


def _is_footnote(cells: list[str], frame: pd.DataFrame) -> bool:
    """Whether `cells`, the last row, begin with words that are no id, or with the word for a total."""
    kinds = [cell_kind(cell) for cell in cells]
    if "text" not in kinds:
        return False
    at = kinds.index("text")
    column = frame.iloc[:, at]
    if "date" in kinds or (column == cells[at]).sum() > 1:
        return False
    if _TOTAL.fullmatch(cells[at].strip()):
        return True
    dated = any(cell_kind(str(cell)) == "date" for cell in frame.iloc[0, :_COLUMNS_EXAMINED])
    among_ids = not dated and cell_kind(str(column.iloc[0])) == "text"
    worded = " " in cells[at].strip() or (len(cells) > 1 and not among_ids)
    return "number" not in kinds and worded
