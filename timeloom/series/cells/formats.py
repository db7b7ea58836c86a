"""Parquet, Arrow, JSON, workbooks and data frames, as frames whose index is the row number."""

import csv
import io
import json
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from timeloom.errors import TimeloomError, listed, quoted, suggest
from timeloom.series import limits
from timeloom.series.cells.delimited import read_delimited
from timeloom.series.options import Reading


def read_frame(source: Any, reading: Reading) -> pd.DataFrame:
    """Take a pandas frame or series, or whatever converts itself to one, as Polars and Arrow do."""
    frame = source.to_pandas() if hasattr(source, "to_pandas") else source
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("target" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise TimeloomError(f"read_series takes a path or a data frame, not {type(source).__name__}.")
    index = frame.index
    if any(index.names) or not pd.api.types.is_numeric_dtype(index):
        frame = frame.copy(deep=False)
        for level in reversed(range(index.nlevels)):
            entries = index.get_level_values(level)
            dated = isinstance(entries, pd.DatetimeIndex | pd.PeriodIndex)
            name = entries.name or ("timestamp" if dated else f"level_{level}")
            if name not in frame.columns:
                frame.insert(0, name, entries)
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame


def read_parquet(data: bytes, reading: Reading) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        metadata = parquet.read_metadata(pa.BufferReader(data))
        if metadata.num_rows * metadata.num_columns > limits.MAX_VALUES:
            raise reading.error(f"it is past the limit of {limits.MAX_VALUES:,} values. Divide it by series.")
        return _from_arrow(parquet.ParquetFile(pa.BufferReader(data)).read(), reading)
    except (pa.ArrowException, OSError) as error:
        raise reading.error(f"this Parquet file is damaged ({error}). Save or download it again.") from None


def read_arrow(data: bytes, reading: Reading) -> pd.DataFrame:
    """Arrow's file format, which Feather shares, or its stream format, which `datasets` saves."""
    from pyarrow import feather

    try:
        source = pa.BufferReader(data)
        table = pa.ipc.open_stream(source).read_all() if data[0] == 0xFF else feather.read_table(source)
        table.validate(full=True)
        return _from_arrow(table, reading)
    except (pa.ArrowException, OSError) as error:
        raise reading.error(f"this Arrow file is damaged ({error}). Save or download it again.") from None


def _from_arrow(table: pa.Table, reading: Reading) -> pd.DataFrame:
    text = {kind: pd.ArrowDtype(kind) for kind in (pa.string(), pa.large_string())}
    return read_frame(table.to_pandas(types_mapper=text.get, date_as_object=False), reading)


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
    frame = pd.DataFrame(records)
    nested = [isinstance(cell, dict) for cell in records[0].values()]
    if len(records) == 1 and all(nested):  # An object for each column, as pandas saves by default.
        frame = pd.DataFrame(records[0]).rename_axis("index")
    elif any(nested):
        frame = pd.json_normalize(records)
    return read_frame(frame, reading)


def read_workbook(data: bytes, reading: Reading) -> pd.DataFrame:
    """Read the named sheet, or the fullest, as the CSV file that it would save as."""
    try:
        sheets = _sheets(data)
        if (wanted := reading.options.sheet) is not None and wanted not in sheets:
            raise reading.error(f"there is no sheet {quoted(wanted)}. {suggest(wanted, sheets)}")
        texts = {name: _as_csv(rows) for name, rows in sheets.items() if wanted in (None, name)}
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


def _as_csv(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    writer, width = csv.writer(text), 0
    for row in rows:
        # Formatting alone can stretch a row to the sheet's last column.
        end = max((at + 1 for at, cell in enumerate(row) if cell is not None), default=0)
        width = min(max(width, end), 256)
        writer.writerow([*row[:end], *[None] * (width - end)] if end else ())
    return text.getvalue().encode()
