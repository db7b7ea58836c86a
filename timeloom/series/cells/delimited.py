"""CSV and its kin, as a frame of text whose index is the row number."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from timeloom.errors import quoted
from timeloom.series.cells.header import cell_kind, find_header
from timeloom.series.cells.margins import MOST_FOOTNOTES, drop_margins
from timeloom.series.opening import check_table
from timeloom.series.options import Reading, counted

_SAMPLE_LINES = 120
_ONE_COLUMN = "\x1f"  # A delimiter that no file holds.


def read_delimited(data: bytes, reading: Reading, delimiter: str | None = None) -> pd.DataFrame:
    """Read UTF-8 `data`. Cells stay text, since "007" may be an id and "1.234" either of two numbers."""
    skipped = reading.options.skip_rows or 0
    lines = _first_lines(data, skipped)
    if not "".join(lines[skipped:]).strip():
        raise reading.error("it holds no rows of data.")
    try:
        delimiter = delimiter or reading.options.delimiter or _find_delimiter(lines[skipped:], reading)
        reader = _rows(lines[skipped:], delimiter)
        rows, ends = zip(*[(row, skipped + reader.line_num) for row in reader], strict=True)
    except csv.Error as error:
        raise reading.error(f"it is not a table ({error}). Look for an unclosed quote.") from None
    reading.usual_decimal = {",": ".", ";": ","}.get(delimiter)
    count = data.count(b"\n") or data.count(b"\r")
    check_table(count, max(map(len, rows)), reading, filled=len(data))
    names, first = find_header(list(rows), skipped, reading)
    above = ends[first - 1] if first else skipped
    body = memoryview(data)[len("".join(lines[:above]).encode()) :]
    if not len(body):
        raise reading.error("it holds no rows of data.")

    # Arrow is many times faster than the csv module, but takes only rows of one length, plainly quoted.
    unbalanced = b'"' in data and data.count(b'"') % 2 == 1
    plain = delimiter != " " and not unbalanced and f'{delimiter} "' not in "".join(lines)
    table = _parse(body, len(names), delimiter) if plain else None
    if table is None:
        if not any(names) and len({len(row) for row in rows[first:] if row}) > 2:
            # Ragged rows with no header: the longest may come late.
            names = [""] * max(line.count(delimiter) + 1 for line in _lines(data))
            check_table(count, len(names), reading, filled=len(data))
        even = _even_rows(bytes(body), names, delimiter, above, unbalanced, reading)
        if (table := _parse(memoryview(even), len(names), ",")) is None:
            raise reading.error("its rows cannot be told apart. Look for an unclosed quote.")
    frame = table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(names, axis=1)
    frame.index = pd.RangeIndex(above + 1, above + 1 + len(frame))
    return drop_margins(_drop_empty_rows(frame, table, reading), reading)


def _first_lines(data: bytes, skipped: int) -> list[str]:
    """Enough lines that the later half are data, however long the preamble."""

    def digits(text: bytes) -> float:
        return 1 - len(text.translate(None, b"0123456789")) / max(len(text), 1)

    typical = digits(data[len(data) * 3 // 4 :][:8192])
    for count in (_SAMPLE_LINES, 5 * _SAMPLE_LINES, 25 * _SAMPLE_LINES):
        lines = list(islice(_lines(data), skipped + count))
        middle = [line[:2000] for line in lines[skipped + count // 2 :][:10]]
        comments = any(line.startswith("#") for line in middle)
        if len(lines) < skipped + count or (not comments and digits("".join(middle).encode()) >= typical / 2):
            break
    return lines


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")


def _rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_delimiter(lines: list[str], reading: Reading) -> str:
    """The delimiter that divides most lines, and leaves the most of them as numbers and dates."""
    lines = [line[:2000] for line in lines if line.strip()]
    # Notes above and below have few digits, so the middle by digits lies in the table.
    digits = np.cumsum([0 if line[0] == "#" else len(re.findall("[0-9]", line)) for line in lines])
    middle = int(np.searchsorted(digits, digits[-1] / 2, side="right")) if digits[-1] else len(lines) // 2
    end = int(np.searchsorted(digits, digits[-1] * 0.9)) + 1 if digits[-1] else None
    body = lines[middle:end][:20] or lines[-1:]

    def understood(delimiter: str) -> int:
        rows = list(_rows(body, delimiter))
        if delimiter != _ONE_COLUMN and 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return -1
        return sum(len(cell) + 1 for row in rows for cell in row if cell_kind(cell) in ("number", "date"))

    delimiter = max("\t;|,", key=understood)
    if understood(delimiter) < 0:
        spaced = understood(" ") >= max(understood(_ONE_COLUMN), 1) and all(" " in b.strip() for b in body)
        delimiter = " " if spaced else _ONE_COLUMN
    elif delimiter == "," and _is_name_above_numbers(lines):
        delimiter = _ONE_COLUMN
        reading.note("read as one column of numbers with commas. If it has more, pass --delimiter ','.")
    if delimiter in "\t;| ":
        shown = {"\t": "tabs", " ": "spaces"}.get(delimiter, quoted(delimiter))
        reading.note(f"columns are separated by {shown}.")
        reading.found["format"] = f"text, separated by {shown}"
    return delimiter


def _is_name_above_numbers(lines: list[str]) -> bool:
    """Whether one name stands above rows such as 1,5, so that their commas are part of the numbers."""
    return "," not in lines[0] and cell_kind(lines[0]) == "text" and "text" not in map(cell_kind, lines[1:])


def _parse(body: memoryview, width: int, delimiter: str) -> pa.Table | None:
    """The rows as text, or None unless each has `width` cells."""
    names = [str(number) for number in range(width)]
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            arrow_csv.ReadOptions(column_names=names, block_size=2**24),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                check_utf8=False,
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=width > 1,  # In one column, "" is how a missing value is saved.
            ),
        )
    except pa.ArrowInvalid:
        return None


def _even_rows(
    body: bytes, names: list[str], delimiter: str, above: int, strict: bool, reading: Reading
) -> bytes:
    """The same rows as plain CSV, with short ones filled out and comments emptied."""
    text = io.StringIO()
    writer, width = csv.writer(text), len(names)
    short, comments, remarks, notes = [], [], [], []
    near_end, after_blank = above + body.count(b"\n") - MOST_FOOTNOTES, False
    number = above
    try:
        for number, row in enumerate(_rows(_lines(body), delimiter, strict), above + 1):
            if len(row) != width and row and re.match(r"#(\s|$)|//", row[0]):
                comments.append(number)
                row = []
            elif "".join(row[width:]).strip():
                kinds = list(map(cell_kind, row))
                is_words = not set(kinds) & {"number", "date"}
                if delimiter == " " and set(kinds[width:]) == {"text"} and "text" not in kinds[:width]:
                    remarks.append(number)
                elif kinds[0] == "text" and number > near_end and (after_blank or is_words):
                    notes.append(number)
                    row = [" ".join(row)]
                else:
                    header = number if is_words else number - 1 if number - 1 in notes else None
                    raise reading.error(_too_long(number, len(row), width, header))
            elif len(row) < width and any(names[len(row) :]) and "".join(row).strip():
                short.append(number)
            after_blank |= number > max(near_end, above + 2) and not "".join(row).strip()
            writer.writerow(row and row[:width] + [""] * (width - len(row)))
    except csv.Error as error:
        raise reading.error(f"row {number + 1} cannot be read ({error}). Close its quote.") from None
    if comments:
        reading.skip(f"skipped {counted(len(comments), 'comment')}, first on row {comments[0]}.")
    if remarks:
        reading.skip(f"left out the last words of {counted(len(remarks), 'row')}, first row {remarks[0]}.")
    if short:
        reading.note(f"the last cells are missing from {counted(len(short), 'row')}, first row {short[0]}.")
    return text.getvalue().encode()


def _too_long(row: int, cells: int, width: int, header: int | None) -> str:
    fault = f"row {row} has {cells} cells, and the table has {counted(width, 'column')}."
    if header is None:
        return f"{fault} Put quotes round cells that hold the delimiter."
    return f"{fault} If another table begins on row {header}, --skip-rows {header - 1} reads that one."


def _drop_empty_rows(frame: pd.DataFrame, table: pa.Table, reading: Reading) -> pd.DataFrame:
    empty = np.ones(len(frame), bool)
    for cells in table.columns:
        empty &= pc.utf8_is_space(cells).fill_null(True).to_numpy()
        if not empty.any():
            return frame
    filled = np.flatnonzero(~empty)
    if len(filled) and (inside := int(empty[filled[0] : filled[-1]].sum())):
        reading.skip(f"skipped {counted(inside, 'empty row')}. To mark a missing step, write NaN.")
    return frame[~empty]
