"""Write a forecast as CSV that is safe to open in a spreadsheet, or as Parquet."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from timeloom.errors import TimeloomError
from timeloom.files import replacing

# A spreadsheet runs a cell that opens so. It may also split a line at semicolons or tabs, quoted or not.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])(?![+-]?[\d.]+$)")
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".json", ".jsonl", ".html", ".png", ".zip", ".tar")


def check_forecast_path(path: str | Path) -> None:
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise TimeloomError(f"{path}: a forecast is written as .csv, .csv.gz, .tsv or .parquet.")


def write_forecast(forecast: pd.DataFrame, path: str | Path | None = None) -> None:
    """Write to `path` in the format that its name gives, or else as CSV to standard output."""
    if path is None:
        _write_csv(forecast, sys.stdout, ",")
        return
    check_forecast_path(path)
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    with replacing(path) as temporary:
        if suffixes[-1:] == [".parquet"]:
            forecast.to_parquet(temporary, index=False)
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
