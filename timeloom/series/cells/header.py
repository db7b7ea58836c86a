"""Find the columns' names among the rows above the data."""

import re
from itertools import zip_longest

import numpy as np
import pandas as pd

from timeloom.errors import listed
from timeloom.series.axes.parts import spelled_part
from timeloom.series.cells.shape import (
    COLUMNS_EXAMINED,
    Row,
    Shape,
    cell_kind,
    count_filled,
    counts_months,
    is_year,
)
from timeloom.series.options import Reading, counted

_UNIT = (
    r"[(\[].*[)\]]|[%°$€£].?|[kMG]?(Wh?|g|m|V|Pa)|\S{1,3}/\S{1,4}|-+|[mc]m|hPa|mb|ppm|EUR|USD|GBP|TS|RN"
    r"|(?i:units?|deg ?[CFT]?|volts?|days|hours|avg|smp|percent|number|(thousand|million|billion)s?)"
    r"|.*\d ?= ?100\b.*|in [^a-z]\S*"
)
_FORMAT = r"\d+[sdn]|[ymdh]{2,4}([-/:. ][ymdhs]{2,4})+|(float|int)\d*|integer|string|numeric|#[a-z_]+\+\S+"
_TIME_NAME = r"\W*(date|time|timestamp|date.?time|day|week|month|quarter|year|period|datum|fecha)\b.{0,12}"
_TITLE_KEY = r"(series )?(title|name|description|label):?"


def find_header(rows: list[Row], skipped: int, reading: Reading) -> tuple[list[str], int]:
    """The name of each column ("" if it has none) and the index of the first row of data."""
    options = reading.options
    filled = [at for at, row in enumerate(rows) if count_filled(row)]
    if not filled:
        raise reading.error("it holds no rows of data.")
    shape = Shape(rows, filled)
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
    cells = [cell.strip() for cell in row[1:] or row if cell.strip()]
    return 2 * sum(bool(re.fullmatch(_UNIT, cell)) for cell in cells[:COLUMNS_EXAMINED]) > len(
        cells[:COLUMNS_EXAMINED]
    )


def _is_formats(row: Row) -> bool:
    cells = [cell.strip() for cell in row[:COLUMNS_EXAMINED] if cell.strip()]
    return 2 * sum(bool(re.fullmatch(_FORMAT, cell, re.I)) for cell in cells) > len(cells)


def _is_title_of_one_series(row: Row, above: list[int], shape: Shape) -> bool:
    """Above a single series, a block of keys and their values looks like so many headers."""
    is_block = shape.width == 2 and len(above) > 3 and shape.usual[0] != "text"
    return is_block and bool(re.fullmatch(_TITLE_KEY, row[0].strip(), re.I))


def _likeliest_header(above: list[int], shape: Shape) -> int | None:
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

    candidates = [at for at in above if names_columns(at)]
    return max(candidates, key=merit) if len(candidates) > 1 else next(iter(candidates), None)


def _single(header: int, above: list[int], shape: Shape) -> list[str]:
    names = shape.rows[header]
    if _is_title_of_one_series(names, above, shape):
        return ["timestamp", *names[1:]]
    return names[1:] if names[0] == "#" and len(names) > len(shape.rows[shape.later[0]]) else names


def _levels(header: int, above: list[int], shape: Shape) -> list[int]:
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


def _joined(levels: list[int], shape: Shape) -> list[str]:
    width = max(len(shape.rows[at]) for at in (*levels, shape.later[0]))
    table = [
        [cell.strip() for cell in shape.rows[at]] + [""] * (width - len(shape.rows[at])) for at in levels
    ]
    for upper in table[:-1]:
        for at in range(shape.first_values + 1, width):  # A merged cell is saved in its first column.
            upper[at] = upper[at] or (upper[at - 1] if table[-1][at] else "")
    words = [list(dict.fromkeys(filter(None, column))) for column in zip(*table, strict=True)]
    return [" ".join(name[-1:] if at < shape.first_values else name) for at, name in enumerate(words)]


def _names_the_labels(row: Row, names: list[str], levels: int, shape: Shape) -> bool:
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
