"""Forecasts that another tool has saved in a table. docs/fusion.md gives the format."""

from pathlib import Path

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError
from timeloom.series import Series, SeriesSet
from timeloom.training.windows import WindowSet


class SavedForecasts:
    def __init__(self, path: Path, files: int) -> None:
        self.path = path
        try:
            is_parquet = path.suffix == ".parquet"
            table = (
                pd.read_parquet(path) if is_parquet else pd.read_csv(path, dtype=str, keep_default_na=False)
            )
        except ValueError as error:
            raise TimeloomError(f"{path} is not a CSV or Parquet table of forecasts ({error}).") from None
        self._table = table
        self._require("cutoff", "predictions", *(["file"] if files > 1 else []))
        try:
            table["predictions"] = pd.to_numeric(table["predictions"].mask(table["predictions"] == ""))
        except ValueError as error:
            raise TimeloomError(
                f'{path}: "predictions" must hold numbers or empty cells ({error}).'
            ) from None

    def index(self, series: SeriesSet) -> pd.Series:
        """The forecasts of one file, by item, origin, variate and step ahead."""
        self._require(*series.id_columns, series.timestamp_column)
        table = self._table
        if "file" in table:
            table = table[table["file"] == Path(series.name).name]
        variates = np.zeros(len(table), int)
        if len(series.variates) > 1 or "target_name" in table:
            self._require("target_name")
            variates = pd.Index(series.variates).get_indexer(table["target_name"].astype(str))
        items, cutoffs, times = np.full((3, len(table)), -1)
        keys = table[list(series.id_columns)].astype(str)
        groups = keys.groupby(list(keys)).indices if series.id_columns else {(): np.arange(len(table))}
        for number, item in enumerate(series.items):
            key = tuple(map(str, item.key)) if series.id_columns else ()
            if (rows := groups.get(key[0] if len(key) == 1 else key)) is not None:
                items[rows] = number
                cutoffs[rows] = self._steps(table["cutoff"].iloc[rows], item)
                times[rows] = self._steps(table[series.timestamp_column].iloc[rows], item)
        known = (variates >= 0) & (cutoffs >= 0) & (times >= 0)
        if not known.any():
            raise TimeloomError(
                f"{self.path}: no row matches the ids, targets and times of {series.name}. "
                "Spell them as `timeloom forecast` does."
            )
        if (times <= cutoffs)[known].any():
            raise TimeloomError(
                f'{self.path}: a forecast is not later than its "cutoff", which must be the last time seen.'
            )
        places = pd.MultiIndex.from_arrays([items, cutoffs + 1, variates, times - cutoffs - 1])[known]
        if places.has_duplicates:
            raise TimeloomError(f"{self.path} has two forecasts for one cutoff, time and target. Keep one.")
        return pd.Series(table["predictions"].to_numpy(float)[known], places)

    def _require(self, *columns: str) -> None:
        if missing := [f'"{name}"' for name in columns if name not in self._table]:
            raise TimeloomError(
                f"{self.path} lacks {', '.join(missing)}. Saved forecasts have the columns of "
                '`timeloom forecast`, and a "cutoff" with the last time that each forecast saw.'
            )

    def _steps(self, cells: pd.Series, item: Series) -> np.ndarray:
        """Where each time lies in the item, or -1."""
        stamps = item.timestamps
        try:
            if not isinstance(stamps, pd.DatetimeIndex):
                return stamps.get_indexer(pd.to_numeric(cells))
            return stamps.get_indexer(pd.to_datetime(cells, format="ISO8601", utc=stamps.tz is not None))
        except (ValueError, TypeError):
            raise TimeloomError(
                f'{self.path}: "{cells.name}" must hold ISO dates such as 2024-01-31 13:00, or step numbers '
                "where the data has no dates."
            ) from None


def look_up(index: pd.Series, windows: WindowSet, numbers: np.ndarray) -> np.ndarray:
    """(windows, variates, horizon), NaN where the table has no row."""
    items, origins = windows.locate(numbers)
    shape = (len(numbers), windows.variates, windows.horizon)
    window, variate, step = np.indices(shape).reshape(3, -1)
    wanted = pd.MultiIndex.from_arrays([items[window], origins[window], variate, step])
    return index.reindex(wanted).to_numpy().reshape(shape)
