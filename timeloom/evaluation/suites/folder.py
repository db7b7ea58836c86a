"""A suite folder: index.csv, a Parquet file for each of its rows, and other models' scores."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted, suggest
from timeloom.evaluation.metrics import ErrorSums
from timeloom.evaluation.scoring import score_task
from timeloom.evaluation.suites.cache import Result, fingerprint, fingerprint_files
from timeloom.evaluation.tasks import SuiteRolling, Task
from timeloom.forecasters.forecaster import as_forecaster
from timeloom.forecasters.method import Prediction, Request
from timeloom.forecasters.naive import SeasonalNaive, repeat_season
from timeloom.forecasters.options import ForecastOptions
from timeloom.series import SeriesSet, read_series
from timeloom.series.packed import read_items
from timeloom.series.panel import Panel

INDEX, REFERENCE = "index.csv", "reference.csv"
_SETTINGS = ("horizon", "windows", "season")


class FilledSeasonalNaive(SeasonalNaive):
    """The baseline of a suite folder, which repeats the last value seen over a gap."""

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        past, seen = batch.past, np.isfinite(batch.past)
        season = request.season if request.season and past.shape[-1] > request.season else 1
        steps = np.where(seen, np.arange(past.shape[-1]), seen.argmax(axis=-1, keepdims=True))
        filled = np.take_along_axis(past, np.maximum.accumulate(steps, axis=-1), axis=-1)
        point = filled[..., np.arange(request.horizon) % season - season]
        usual = repeat_season(past, season, request)
        return Prediction(point, usual.quantiles + (point - usual.point)[..., None])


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
    baseline: ClassVar[Any] = FilledSeasonalNaive()

    @cached_property
    def fingerprint(self) -> str:
        settings = [self.horizon, self.windows, self.season, self.earlier]
        return fingerprint([fingerprint_files([self.file]), settings])

    def read(self) -> Iterator[SeriesSet]:
        """The whole items, in a set for each frequency and choice of columns."""
        groups = defaultdict(list)
        for item in read_items(self.file):
            groups[item.freq, item.target_names, item.known_names, item.past_names].append(vars(item))
        for (_, _, known, _), rows in groups.items():
            series = read_series(pd.DataFrame(rows).map(lambda cell: list(cell) if np.ndim(cell) else cell))
            yield replace(series, name=self.name, known_covariates=series.covariates[: len(known)])

    def tasks(self, context_length: int | None = None, **options: Any) -> list[Task]:
        """One for each set of items that has a window."""
        protocol, checked = SuiteRolling(self.windows, self.earlier), ForecastOptions.of(**options)
        tasks = [
            Task(series, self.horizon, protocol, checked, context_length, season=self.season)
            for series in self.read()
        ]
        return [task for task in tasks if any(len(cuts.origins) for cuts in task.cuts)]

    def score(self, model: Any, **options: Any) -> Result:
        if not (tasks := self.tasks(**options)):
            return {}
        forecaster = as_forecaster(model)
        figures = ErrorSums.joined(score_task(task, forecaster).detail.errors for task in tasks).figures()
        known = any(task.series.known_covariates for task in tasks)
        return figures | {"covered": figures["coverage"], "known_covariates": known}


def folder_tasks(folder: Path, earlier: int = 0) -> list[FolderTask]:
    index = folder / INDEX
    if not index.is_file():
        raise TimeloomError(
            f"{folder} has no {INDEX}, so it is no suite. docs/benchmarking.md gives the layout."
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
        file = folder / f"{row['name']}.parquet"
        tasks.append(FolderTask(row["name"], file, horizon, windows, season, earlier))
    return tasks


def read_reference(file: Path, models: Sequence[str], tasks: Sequence[FolderTask]) -> pd.DataFrame:
    """A row for each of `models` and `tasks`, from the very windows that the tasks score."""
    table = read_csv(file, ("task", "model", "mase", "sql"))
    known = table["model"].unique()
    if "fingerprint" in table:
        table = table[table["fingerprint"].isin([task.fingerprint for task in tasks])]
    elif any(task.earlier for task in tasks):
        table = table[:0]
    table = table[table["model"].isin(models) & table["task"].isin([task.name for task in tasks])]
    for model in models:
        if model not in known:
            raise TimeloomError(f"{file} has no model {quoted(model)}. {suggest(model, known)}")
        scored = set(table["task"][table["model"] == model])
        if missing := [task.name for task in tasks if task.name not in scored]:
            raise TimeloomError(
                f"{file} has no score of {quoted(model)} on these windows of {listed(missing)}. "
                "Score that model with --csv FILE, and pass --reference-file FILE."
            )
    table = table.drop_duplicates(["task", "model"], keep="last")
    figures = table.reindex(columns=["mase", "sql", "covered", "negative"]).apply(
        pd.to_numeric, errors="coerce"
    )
    return table[["task", "model"]].join(figures)


def read_csv(path: Path, required: Sequence[str]) -> pd.DataFrame:
    """Every cell as text."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, skipinitialspace=True)
    except (OSError, ValueError) as error:
        raise TimeloomError(f"{path} could not be read ({error}). Give a CSV file in UTF-8.") from None
    if missing := [name for name in required if name not in table]:
        raise TimeloomError(f"{path} has no column {listed(missing)}. docs/benchmarking.md gives the layout.")
    return table.fillna("")
