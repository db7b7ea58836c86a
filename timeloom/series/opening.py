"""A file or standard input as bytes: decompressed, of a known format and, if text, in UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from timeloom.errors import listed, suggest
from timeloom.series import limits
from timeloom.series.options import Reading, counted

_SAVE_LONG = "Save one row for each series and time step"
_PIECE = 2**24
_KEPT_UNMEASURED = 2**28
_DECOMPRESSORS: dict[str, Callable[[io.BytesIO], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_SIGNATURES = {
    "parquet": rb"PAR1",
    "arrow": rb"ARROW1|FEA1|\xff\xff\xff\xff",  # The file format, which is Feather's too, and the stream.
    "workbook": rb"\xd0\xcf\x11\xe0",
    "zip": rb"PK\x03\x04",  # Or an .xlsx workbook, which only the list of members shows.
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "tsf": rb"(?:\xef\xbb\xbf)?(?:[ \t]*(?:#[^\n]*)?\r?\n)*+@(?i:relation|attribute|frequency)\b",
    "json": rb'(?:\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
}


def load_bytes(source: str | os.PathLike[str], reading: Reading) -> bytes:
    """The content of `source`, decompressed. A workbook, which is a zip archive too, stays whole."""
    data = _read_all(sys.stdin.buffer, reading) if source == "-" else _read_file(Path(source), reading)
    try:
        if (kind := format_of(data[:8])) == "zip":
            return _unzip(data, reading)
        if kind in _DECOMPRESSORS:
            return _decompressed(data, _DECOMPRESSORS[kind], reading)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise reading.error(f"it cannot be decompressed ({error}). Save or download it again.") from None
    return data


def _read_file(path: Path, reading: Reading) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir():
            raise reading.error("this is a folder. Give a file in it.")
        _check_size(path.stat().st_size, reading)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _read_all(file, reading)
    except FileNotFoundError:
        neighbours = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
        hint = suggest(path.name, neighbours) if neighbours else "Check the path."
        raise reading.error(f"there is no such file in {path.parent.resolve()}. {hint}") from None
    except OSError as error:
        raise reading.error(f"it cannot be opened ({error.strerror}).") from None


def _read_all(stream: Any, reading: Reading) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        _check_size(content.tell() + len(piece), reading)
        content.write(piece)
    return content.getvalue()


def _decompressed(data: bytes, decompress: Callable[[io.BytesIO], Any], reading: Reading) -> bytes:
    """Large content is measured before it is kept, so that refusing it takes no memory."""
    stream, start, size = decompress(io.BytesIO(data)), [], 0
    while piece := stream.read(_PIECE):
        _check_size(size := size + len(piece), reading)
        check_expansion(size, data, reading)
        if size <= _KEPT_UNMEASURED:
            start.append(piece)
    return b"".join(start) if size <= _KEPT_UNMEASURED else _read_all(decompress(io.BytesIO(data)), reading)


def _unzip(data: bytes, reading: Reading) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(size := sum(member.file_size for member in archive.infolist()), reading)
        check_expansion(size, data, reading)
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "xl/workbook.xml" in names:
            return data
        if len(names) != 1:
            raise reading.error(f"this archive holds {listed(names)}. Give one table, as CSV or .xlsx.")
        return archive.read(names[0])


def _check_size(size: int, reading: Reading) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise reading.error(
            f"it is past the limit of {limits.MAX_FILE_BYTES / 2**30:g} GiB, uncompressed. "
            "Divide it by series, or save it as Parquet."
        )


def check_expansion(size: float, compressed: bytes, reading: Reading) -> None:
    if size > max(limits.SMALL, limits.MAX_EXPANSION * len(compressed)):
        raise reading.error(
            f"it unpacks to over {limits.MAX_EXPANSION} times its size, which is past the limit. "
            "If it is a real table, save it as plain CSV."
        )


def check_table(rows: int, columns: int, reading: Reading, filled: float = math.inf) -> None:
    """Refuse a table before it is built. `filled` is the most cells that can have a value."""
    if columns > limits.MAX_COLUMNS:
        limit = f"{limits.MAX_COLUMNS:,} columns. {_SAVE_LONG}"
    elif rows > limits.MAX_ROWS or rows * columns > limits.MAX_VALUES:
        limit = f"{limits.MAX_ROWS:,} rows or {limits.MAX_VALUES:,} values. Divide it by series"
    elif rows * columns > max(limits.SMALL, limits.MAX_CELLS_PER_VALUE * filled):
        limit = f"{limits.MAX_CELLS_PER_VALUE} cells for each value. {_SAVE_LONG}"
    else:
        return
    raise reading.error(
        f"its {counted(rows, 'row')} of {counted(columns, 'column')} are past the limit of {limit}."
    )


def format_of(start: bytes) -> str:
    """One of the formats above, or "text", for content that begins with `start`. 64 KiB is enough."""
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, start)), "text")


def to_utf8(data: bytes, reading: Reading) -> bytes:
    if encoding := reading.options.encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise reading.error(f"it is not {encoding} text ({error}). Pass another --encoding.") from None
    elif not data.isascii():
        from bs4 import UnicodeDammit

        text = UnicodeDammit(data, user_encodings=["utf-8", "cp1252"])
        data = str(text.unicode_markup).encode()
        if (encoding := text.original_encoding) != "utf-8":
            reading.note(f"its text is taken to be {encoding}. If names look wrong, pass --encoding.")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > min(len(data), 4096) / 50:
        raise reading.error(
            "it is neither text, Parquet, Arrow nor an Excel workbook. Save it as one of those."
        )
    # Fixed-width exports pad with NUL, and old Windows programs end a file with Ctrl-Z.
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
