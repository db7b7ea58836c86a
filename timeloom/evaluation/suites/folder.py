"""The tasks of a suite folder: index.csv, and a Parquet file for each of its rows."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted
from timeloom.evaluation.suites.entrants import Entrant
from timeloom.evaluation.suites.fingerprints import fingerprint, fingerprint_files
from timeloom.evaluation.suites.layout import read_items
from timeloom.evaluation.suites.losses import score_deciles, seasonal_naive
from timeloom.evaluation.suites.windows import Window, alike_windows, cut_windows, to_frames
from timeloom.forecasters.folders import BASELINES
from timeloom.forecasters.quantiles import DECILES

INDEX = "index.csv"
_SETTINGS = ("horizon", "windows", "season")


@dataclass(frozen=True)
class FolderTask:
    """`earlier=1` scores the windows just before the last ones, 2 those before them, and so on."""

    name: str
    file: Path
    horizon: int
    windows: int
    season: int
    earlier: int = 0

    loss: ClassVar[str] = "sql"

    @cached_property
    def fingerprint(self) -> str:
        settings = [self.horizon, self.windows, self.season, self.earlier]
        return fingerprint([fingerprint_files([self.file]), settings])

    def score_baseline(self) -> dict[str, Any]:
        windows = self._cut()
        scores = score_deciles(((each, seasonal_naive(each, self.season)) for each in windows), self.season)
        return scores | {"known_covariates": any(window.item.known_names for window in windows)}

    def score(self, entrant: Entrant) -> dict[str, Any]:
        forecaster, groups = entrant.forecaster, alike_windows(self._cut())
        # A pretrained model has only the time stamps to go by. A baseline is defined by its season.
        options: dict[str, Any] = {"season": self.season} if entrant.name in BASELINES else {}
        options |= entrant.options
        forecasts: list[tuple[Window, np.ndarray]] = []
        seconds = cpu_seconds = 0.0
        for windows in groups:
            targets = list(windows[0].item.target_names)
            frames = to_frames(windows, options.get("use_covariates") is not False)
            began, began_cpu = time.perf_counter(), time.process_time()
            frame = forecaster.predict_df(*frames, prediction_length=self.horizon, target=targets, **options)
            seconds += time.perf_counter() - began
            cpu_seconds += time.process_time() - began_cpu
            forecasts += _deciles_by_window(frame, windows)
        return score_deciles(forecasts, self.season) | {"seconds": seconds, "cpu_seconds": cpu_seconds}

    def _cut(self) -> list[Window]:
        skipped = self.earlier * self.windows
        items = read_items(self.file)
        return [window for item in items for window in cut_windows(item, self.horizon, self.windows, skipped)]


def folder_tasks(folder: Path, earlier: int = 0) -> list[FolderTask]:
    index = folder / INDEX
    if not index.is_file():
        raise TimeloomError(
            f"{folder} has no {INDEX}, so it is not a suite. docs/benchmarking.md gives the layout."
        )
    tasks = []
    for row in read_csv(index, ("name", *_SETTINGS)).to_dict("records"):
        for setting in _SETTINGS:
            if not (row[setting].isdecimal() and int(row[setting])):
                raise TimeloomError(
                    f"{index}: the {setting} of {quoted(row['name'])} is {quoted(row[setting])}. "
                    "Give a whole number of 1 or more."
                )
        horizon, windows, season = (int(row[setting]) for setting in _SETTINGS)
        tasks.append(
            FolderTask(row["name"], folder / f"{row['name']}.parquet", horizon, windows, season, earlier)
        )
    return tasks


def read_csv(path: Path, required: Sequence[str]) -> pd.DataFrame:
    """Every cell as text."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, skipinitialspace=True)
    except (OSError, ValueError) as error:
        raise TimeloomError(f"{path} could not be read ({error}). Give a CSV file in UTF-8.") from None
    if missing := [name for name in required if name not in table]:
        raise TimeloomError(f"{path} has no column {listed(missing)}. docs/benchmarking.md gives the layout.")
    return table.fillna("")


def _deciles_by_window(frame: pd.DataFrame, windows: Sequence[Window]) -> Iterator[tuple[Window, np.ndarray]]:
    """Each window's (variates, horizon, deciles), whatever the order of the frame's rows."""
    targets = windows[0].item.target_names
    variates = pd.Index(targets).get_indexer(frame["target_name"])
    order = np.lexsort((frame["timestamp"], variates, frame["item_id"].astype(int)))
    deciles = frame[[str(level) for level in DECILES]].to_numpy(float)[order]
    return zip(windows, deciles.reshape(len(windows), len(targets), -1, len(DECILES)), strict=True)
