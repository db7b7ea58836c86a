"""Parquet, Arrow, JSON, workbooks and data frames, as frames whose index is the row number."""

import csv
import io
import json
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from timeloom.errors import TimeloomError, listed, quoted, suggest
from timeloom.series import limits
from timeloom.series.cells.delimited import read_delimited
from timeloom.series.opening import check_expansion, check_table
from timeloom.series.options import Reading

_TEXT = {kind: pd.ArrowDtype(kind) for kind in (pa.string(), pa.large_string())}


def read_frame(source: Any, reading: Reading) -> pd.DataFrame:
    """Take a pandas frame or series, or whatever converts itself to one, as Polars and Arrow do."""
    frame = _narrowed(source).to_pandas() if hasattr(source, "to_pandas") else source
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("target" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise TimeloomError(f"read_series takes a path or a data frame, not {type(source).__name__}.")
    frame, index = frame.copy(deep=False), frame.index
    if any(index.names) or not pd.api.types.is_numeric_dtype(index):
        for level in reversed(range(index.nlevels)):
            entries = index.get_level_values(level)
            dated = isinstance(entries, pd.DatetimeIndex | pd.PeriodIndex)
            name = entries.name or ("timestamp" if dated else f"level_{level}")
            if name not in frame.columns:
                frame.insert(0, name, entries)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    for at, kind in enumerate(frame.dtypes):
        if kind.kind in "MO" and (stamps := _as_stamps(frame.iloc[:, at])) is not None:
            frame.isetitem(at, stamps.array)
    return frame


def _narrowed(source: Any) -> Any:
    """A polars frame with its integers of 128 bits, which Arrow lacks, as their digits."""
    wide = [name for name, kind in getattr(source, "collect_schema", dict)().items() if "Int128" in str(kind)]
    return source.cast(dict.fromkeys(wide, str)) if wide else source


def _as_stamps(cells: pd.Series) -> pd.Series | None:
    """Stamps held by Arrow, as categories or as objects, in the type of pandas that keeps their zone."""
    kind = cells.dtype
    if isinstance(kind, pd.ArrowDtype) and kind.kind == "M":
        return pa.array(cells).to_pandas(date_as_object=False)
    if path := getattr(getattr(kind, "tz", None), "_filename", None):
        with suppress(KeyError, ValueError):  # One of dateutil's, which not every release of pandas can use.
            return cells.dt.tz_convert(ZoneInfo(path.rpartition("zoneinfo/")[2]))
    if isinstance(kind, pd.CategoricalDtype) and kind.categories.dtype.kind == "M":
        return cells.astype(kind.categories.dtype)
    are_objects = kind.kind == "O" and len(cells) and isinstance(cells.iloc[0], datetime)
    return cells.infer_objects() if are_objects else None


def read_parquet(data: bytes, reading: Reading) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_table(file.metadata.num_rows, file.metadata.num_columns, reading)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        chunks = (group.column(at) for group in groups for at in range(group.num_columns))
        check_expansion(sum(c.num_values + c.total_uncompressed_size for c in chunks), data, reading)
        texts = {field.name for field in file.schema_arrow if field.type in _TEXT}
        table = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read()
        for at in [at for at, name in enumerate(table.column_names) if name in texts]:
            # Text is stored once for many rows, and stays so where it would swell.
            lengths = (pc.max(pc.binary_length(chunk.dictionary)).as_py() or 0 for chunk in table[at].chunks)
            if max(lengths, default=0) * len(table) < 2**28:
                table = table.set_column(at, table.column_names[at], table[at].cast(pa.large_string()))
        return _from_arrow(table, reading)
    except (pa.ArrowException, OSError) as error:
        raise reading.error(f"this Parquet file is damaged ({error}). Save or download it again.") from None


def read_arrow(data: bytes, reading: Reading) -> pd.DataFrame:
    """Arrow's file format, which Feather shares, or its stream format, which `datasets` saves."""
    from pyarrow import feather

    try:
        check_expansion(_unpacked_size(data), data, reading)
        source = pa.BufferReader(data)
        table = pa.ipc.open_stream(source).read_all() if data[0] == 0xFF else feather.read_table(source)
        check_table(table.num_rows, table.num_columns, reading)
        check_expansion(table.num_rows * table.num_columns, data, reading)  # Nulls and runs take no space.
        table.validate(full=True)
        return _from_arrow(table, reading)
    except (pa.ArrowException, OSError) as error:
        raise reading.error(f"this Arrow file is damaged ({error}). Save or download it again.") from None


def _unpacked_size(data: bytes) -> float:
    """Of Arrow's compressed buffers, which pyarrow tells only by loading them.

    Each begins on a multiple of 8 bytes with its unpacked size, and then the signature of LZ4 or zstd.
    """
    words = np.frombuffer(data, "<u4", len(data) // 8 * 2).reshape(-1, 2)
    starts = np.flatnonzero((words[1:, 0] == 0x184D2204) | (words[1:, 0] == 0xFD2FB528))
    sizes = words[starts[words[starts + 1, 1] > 0]] @ [1.0, 2.0**32]
    return float(sizes[sizes < 2**40].sum())  # Any other is a value that looks like a signature.


def _from_arrow(table: pa.Table, reading: Reading) -> pd.DataFrame:
    return read_frame(table.to_pandas(types_mapper=_TEXT.get, date_as_object=False), reading)


def read_json(data: bytes, reading: Reading) -> pd.DataFrame:
    """An object a line, or one array of objects. Nested keys become names such as "sensor.value"."""
    text = data.decode()
    decoder, blank = json.JSONDecoder(), re.compile(r"\s*")
    records: list[Any] = []
    at = 0
    try:
        while (at := blank.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            records += value if isinstance(value, list) else [value]
    except (ValueError, RecursionError) as error:
        raise reading.error(f"it is not valid JSON ({error}). Mend or delete that line.") from None
    if not all(isinstance(record, dict) for record in records):
        raise reading.error('each JSON record must be an object, such as {"date": "2024-01-31", "y": 3}.')
    nested = [isinstance(cell, dict) for cell in records[0].values()]
    if by_column := len(records) == 1 and all(nested):  # As pandas saves by default.
        entries = list(records[0].values())
    else:
        entries = list(map(_flattened, records)) if any(nested) else records
    shape = len(entries), len(set().union(*entries))
    check_table(*(shape[::-1] if by_column else shape), reading, filled=sum(map(len, entries)))
    frame = pd.DataFrame(records[0]).rename_axis("index") if by_column else pd.DataFrame(entries)
    return read_frame(frame, reading)


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    pending = [("", record)]
    for prefix, inner in pending:
        flat |= {prefix + key: cell for key, cell in inner.items() if not isinstance(cell, dict)}
        pending += [(f"{prefix}{key}.", cell) for key, cell in inner.items() if isinstance(cell, dict)]
    return flat


def read_workbook(data: bytes, reading: Reading) -> pd.DataFrame:
    """Read the named sheet, or the fullest, as the CSV file that it would save as."""
    try:
        sheets = _sheets(data)
        if (wanted := reading.options.sheet) is not None and wanted not in sheets:
            raise reading.error(f"there is no sheet {quoted(wanted)}. {suggest(wanted, sheets)}")
        texts = _as_csv(sheets if wanted is None else {wanted: sheets[wanted]}, data, reading)
    except TimeloomError:
        raise
    except Exception as error:  # The libraries raise whatever their XML and zip parsers do.
        raise reading.error(f"this workbook cannot be read ({error}). Save it again, or as CSV.") from None
    chosen = max(texts, key=lambda name: len(texts[name]))
    if others := [name for name, text in texts.items() if text.strip() and name != chosen]:
        reading.note(f"read sheet {quoted(chosen)}, and not {listed(others)}. --sheet chooses another.")
    return read_delimited(texts[chosen], reading, delimiter=",")


def _sheets(data: bytes) -> dict[str, Iterable[Sequence[Any]]]:
    if not data.startswith(b"PK"):
        frames = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False)
        return {name: frame.to_numpy().tolist() for name, frame in frames.items()}
    from openpyxl import load_workbook

    # They concern styles and extensions, which play no part here.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.(reader|styles|worksheet)\.")
    sheets = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs write a wrong size, which would cut the table short.
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in sheets}


def _as_csv(sheets: dict[str, Iterable[Sequence[Any]]], data: bytes, reading: Reading) -> dict[str, bytes]:
    texts, cells = {}, 0
    for name, rows in sheets.items():
        text = io.StringIO()
        writer, width = csv.writer(text), 0
        for number, row in enumerate(rows, 1):
            cells += max(len(row), 20)
            if number > limits.MAX_SHEET_ROWS or cells > limits.MAX_SHEET_CELLS:
                raise reading.error(
                    f"sheet {quoted(name)} is past the limit of {limits.MAX_SHEET_ROWS:,} rows, or of "
                    f"{limits.MAX_SHEET_CELLS:,} cells in all. Delete its empty rows and columns."
                )
            # Formatting alone can stretch a row to the sheet's last column.
            end = max((at + 1 for at, cell in enumerate(row) if cell is not None), default=0)
            width = min(max(width, end), 256)
            writer.writerow([*row[:end], *[None] * (width - end)] if end else ())
            check_expansion(text.tell(), data, reading)  # A long text is stored once for all its cells.
        texts[name] = text.getvalue().encode()
    return texts
