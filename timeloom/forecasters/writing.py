"""Write a forecast as CSV or a workbook that is safe to open in a spreadsheet, or as Parquet."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from timeloom.errors import TimeloomError, quoted
from timeloom.files import replacing
from timeloom.forecasters.frames import CUMULATIVE

# A spreadsheet runs a cell that opens so. It may also split a line at semicolons or tabs, quoted or not.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])(?![+-]?[\d.]+$)")
_OTHER_FORMATS = (".xls", ".xlsm", ".ods", ".json", ".jsonl", ".html", ".png", ".zip", ".tar")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LETTERS = 2**20 - 1, 2**14, 2**15 - 1  # Excel's limits, less the header.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def check_forecast_path(path: str | Path, rows: int = 0, columns: int = 0) -> None:
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise TimeloomError(f"{path}: a forecast is written as .csv, .csv.gz, .tsv, .parquet or .xlsx.")
    if Path(path).suffix.lower() == ".xlsx" and (rows > _SHEET_ROWS or columns > _SHEET_COLUMNS):
        raise TimeloomError(
            f"{path}: a sheet holds {_SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} columns, and the forecast of "
            f"{rows:,} rows does not fit. Write .csv or .parquet."
        )


def write_forecast(forecast: pd.DataFrame, path: str | Path | None = None) -> None:
    """Write to `path` in the format that its name gives, or else as CSV to standard output."""
    if forecast.attrs.get(CUMULATIVE):
        forecast = forecast.assign(**{CUMULATIVE + "_" * (CUMULATIVE in forecast): "yes"})
    if path is None:
        _write_csv(forecast, sys.stdout, ",")
        return
    check_forecast_path(path, *forecast.shape)
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    with replacing(path) as temporary:
        if suffixes[-1:] == [".parquet"]:
            forecast.to_parquet(temporary, index=False)
        elif suffixes[-1:] == [".xlsx"]:
            _write_workbook(forecast, temporary)
        else:
            _write_csv(forecast, temporary, "\t" if ".tsv" in suffixes else ",")


def _write_csv(forecast: pd.DataFrame, target: Any, separator: str) -> None:
    safe = forecast.copy(deep=False)
    for name in forecast.select_dtypes(["object", "string", "category"]):
        safe[name] = forecast[name].map({value: _as_text(value) for value in forecast[name].unique()})
    safe.columns = [_as_text(name) for name in forecast.columns]
    safe.to_csv(target, index=False, sep=separator, float_format="%.12g", lineterminator="\n")


def _as_text(value: Any) -> Any:
    """Put an apostrophe before what would be taken for a formula."""
    return _FORMULA.sub(r"\1'", re.sub(r"\r\n?", "\n", value)) if isinstance(value, str) else value


def _write_workbook(forecast: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet("forecast")
    for place, (name, cells) in enumerate(forecast.items(), 1):
        widest = 10 if cells.dtype.kind == "f" else max(map(len, cells.drop_duplicates().map(str)), default=0)
        if widest > _CELL_LETTERS:
            raise TimeloomError(f"Column {quoted(name)} has text that is too long for a sheet. Write .csv.")
        sheet.column_dimensions[get_column_letter(place)].width = min(max(widest, len(str(name))) + 4, 50)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(forecast.shape[1])}{len(forecast) + 1}"
    sheet.append(list(_cells(sheet, pd.Series(forecast.columns.astype(str)))))
    for row in zip(*(_cells(sheet, cells) for _, cells in forecast.items()), strict=True):
        sheet.append(row)
    book.save(path)


def _cells(sheet: Any, column: pd.Series) -> Iterator[Any]:
    """Dates by the local clock, as a sheet has no zones. What it would round or run is written as text."""
    from openpyxl.cell import WriteOnlyCell

    if column.dtype.kind == "M":
        column = column.dt.tz_localize(None)
        if not column.dt.year.between(1901, 9999).all():
            column = column.astype(str)
        elif (column == column.dt.normalize()).all():
            column = column.dt.date
    for value, is_missing in zip(column, column.isna(), strict=True):
        if isinstance(value, str) or (isinstance(value, int) and abs(value) >= 10**15):
            cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value)))
            cell.data_type, cell.number_format = "s", "@"
            yield cell
        else:
            yield None if is_missing else value
