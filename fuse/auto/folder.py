"""The output folder of `auto`: which data may go on in it, and writing all of a run or none."""

import json
import shutil
from contextlib import suppress
from functools import cache
from html import escape
from pathlib import Path

import numpy as np

from fuse.auto.plan import BacktestPlan
from fuse.auto.report import AutoResult, title_of, write_report
from fuse.auto.search import ModelSearch
from fuse.fusion import write_fused
from modeling.fusor.model import EnsembleModel
from timeloom.errors import TimeloomError, quoted
from timeloom.files import write_json
from timeloom.forecasters.folders import find_folder
from timeloom.forecasters.fusion.members import digest, model_files
from timeloom.forecasters.writing import write_forecast
from timeloom.migrations import BUNDLED
from timeloom.series import Series, SeriesSet
from timeloom.series.digests import digest_series
from timeloom.series.grid.calendars import Grid
from timeloom.training.checkpoint import publishing, write_checkpoint

SEEN = ".seen.json"  # For each item: how many rows of each variate were read, and their digest.


def require_extension(folder: Path, series: SeriesSet) -> None:
    """Refuse data that is not what the folder's run saw, with or without later rows and further items."""
    if not (report := folder / "report.html").is_file():
        return
    try:
        seen = dict(json.loads((folder / SEEN).read_bytes()))
    except (OSError, ValueError, TypeError):  # With no record, the file's name is all that there is to go by.
        is_alike = f"<h1>{escape(title_of(series))}</h1>".encode() in report.read_bytes()
        fault = None if is_alike else "that was a file of another name"
    else:
        items = {item.id: item for item in series.items}
        marks = {key: _mark(items[key], mark[0]) for key, mark in seen.items() if key in items}
        key = next((key for key in seen if marks.get(key) != seen[key]), None)
        which = f" of {quoted(key)}" if key else ""
        fault = None if key is None else f"its earlier rows{which} are missing or changed"
    if fault:
        raise TimeloomError(
            f"{folder} holds a run that would be lost, on data that {series.name} does not extend: {fault}. "
            "Choose another --output, or delete that folder."
        )


def candidates_folder(output: Path, plan: BacktestPlan, time_limit: float) -> Path:
    """Named after all that training depends on."""
    settings = plan.horizon, time_limit, plan.split, plan.series.season, digest_series(plan.series)
    return output / "candidates" / digest(settings, *model_files(find_folder(BUNDLED)))[:12]


def write_run(folder: Path, series: SeriesSet, result: AutoResult, search: ModelSearch | None) -> None:
    """Nothing of an earlier run is replaced or removed until all of this one is on the disk."""
    with publishing(folder) as stage:
        write_forecast(result.forecast, stage / "forecast.csv")
        write_json(stage / "metrics.json", result.metrics())
        write_json(stage / SEEN, {item.id: _mark(item, _rows_read(item)) for item in series.items})
        write_report(stage / "report.html", series, result, search)
        if isinstance(result.model, EnsembleModel):
            write_fused(stage / "model", result.model, [], {"chosen_by_auto": result.winner})
        else:
            write_checkpoint(result.model, stage / "model", metrics={"chosen_by_auto": result.winner})
    for stale in set(folder.glob("candidates/" + "[0-9a-f]" * 12)) - {search and search.saves}:
        with suppress(OSError):
            shutil.rmtree(stale)


def _rows_read(item: Series) -> list[int]:
    """Up to each variate's last value: a column that lags behind the others may be filled in later."""
    return (np.isfinite(item.values) * np.arange(1, item.length + 1)).max(-1).tolist()


def _mark(item: Series, rows: list[int]) -> list:
    lines = np.where(np.isnan(item.values), np.nan, item.values + 0.0)  # One spelling of NaN, and of zero.
    values = (line[:count] for line, count in zip(lines, rows, strict=False))
    return [rows, digest(_first_times(item.grid, item.start), *values)[:16]]


@cache
def _first_times(grid: Grid, start: int) -> list[str]:
    return list(map(str, grid.stamps(start + np.arange(2))))
