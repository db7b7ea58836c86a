"""A suite folder: index.csv, a Parquet file for each of its rows, and other models' scores."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted, suggest
from timeloom.evaluation.metrics import ErrorSums
from timeloom.evaluation.scores import Detail
from timeloom.evaluation.scoring import score_task
from timeloom.evaluation.suites.cache import Result, fingerprint, fingerprint_files
from timeloom.evaluation.tasks import Rolling, SuiteRolling, Task
from timeloom.forecasters.forecaster import Forecaster, as_forecaster
from timeloom.forecasters.method import Prediction, Request
from timeloom.forecasters.naive import SeasonalNaive, repeat_season
from timeloom.forecasters.options import ForecastOptions
from timeloom.series import SeriesSet
from timeloom.series.packed import read_items
from timeloom.series.panel import Panel
from timeloom.series.reading import read_with, start_reading

INDEX, REFERENCE = "index.csv", "reference.csv"
_SETTINGS = ("horizon", "windows", "season")


class FilledSeasonalNaive(SeasonalNaive):
    """The baseline of a suite folder, which repeats the last value seen over a gap."""

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        season = request.season if request.season and batch.past.shape[-1] > request.season else 1
        point = forward_filled(batch.past)[..., np.arange(request.horizon) % season - season]
        usual = repeat_season(batch.past, season, request)
        return Prediction(point, usual.quantiles + (point - usual.point)[..., None])


def forward_filled(values: np.ndarray) -> np.ndarray:
    """Along the last axis. A gap at the start takes the first value."""
    seen = np.isfinite(values)
    steps = np.where(seen, np.arange(seen.shape[-1]), seen.argmax(axis=-1, keepdims=True))
    return np.take_along_axis(values, np.maximum.accumulate(steps, axis=-1), axis=-1)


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

    @property
    def baseline(self) -> Forecaster:
        return Forecaster(FilledSeasonalNaive())

    @property
    def files(self) -> list[Path]:
        return [self.file]

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint([fingerprint_files(self.files), astuple(self)[2:]])

    def read(self) -> Iterator[SeriesSet]:
        """The whole items, in a set for each frequency and choice of columns."""
        groups = defaultdict(list)
        for item in read_items(self.file):
            groups[item.freq, item.target_names, item.known_names, item.past_names].append(vars(item))
        for (_, _, known, _), rows in groups.items():
            table = pd.DataFrame(rows).map(lambda cell: list(cell) if np.ndim(cell) else cell)
            series = read_as_it_is(table)
            yield replace(series, name=self.name, known_covariates=series.covariates[: len(known)])

    def protocols(self) -> list[Rolling]:
        return [SuiteRolling(self.windows, self.earlier)]

    def tasks(self, context_length: int | None = None, **options: Any) -> list[Task]:
        """Those that have a window. The options are those of a forecast."""
        tasks = [
            Task(
                series, self.horizon, protocol, ForecastOptions.of(**options), context_length, (), self.season
            )
            for series in self.read()
            for protocol in self.protocols()
        ]
        return [task for task in tasks if any(len(cuts.origins) for cuts in task.cuts)]

    def score(self, model: Any, **options: Any) -> Result:
        if not (tasks := self.tasks(**options)):
            return {}
        forecaster = as_forecaster(model)
        figures = self.figures([score_task(task, forecaster).detail for task in tasks])
        known = any(task.series.known_covariates for task in tasks)
        return figures | {"covered": figures["coverage"], "known_covariates": known}

    def figures(self, details: Sequence[Detail]) -> dict[str, float]:
        return ErrorSums.joined(detail.errors for detail in details).figures()


def folder_tasks(folder: Path, earlier: int = 0) -> list[FolderTask]:
    return [
        FolderTask(
            row["name"],
            folder / f"{row['name']}.parquet",
            row["horizon"],
            row["windows"],
            row["season"],
            earlier,
        )
        for row in read_index(folder, "name")
    ]


def read_index(folder: Path, name: str, *others: str) -> list[Any]:
    """The rows of index.csv, with their settings as numbers. `name` is the column that names a task."""
    if not (index := folder / INDEX).is_file():
        raise TimeloomError(f"{folder} has no {INDEX}, so it is no suite. See docs/benchmarking.md.")
    rows = read_csv(index, (name, *_SETTINGS, *others)).to_dict("records")
    for row, setting in product(rows, _SETTINGS):
        if not (row[setting].isdecimal() and int(row[setting])):
            raise TimeloomError(
                f"{index}: the {setting} of {quoted(row[name])} is {quoted(row[setting])}. "
                "Give a whole number of 1 or more."
            )
        row[setting] = int(row[setting])
    return rows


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


def read_as_it_is(table: pd.DataFrame, **options: Any) -> SeriesSet:
    """With placeholders left in, and none of the advice that a user's own file would get."""
    return read_with(table, None, start_reading(table, options | {"placeholders": "keep"}).trial())


def read_csv(path: Path, required: Sequence[str]) -> pd.DataFrame:
    """Every cell as text."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, skipinitialspace=True)
    except (OSError, ValueError) as error:
        raise TimeloomError(f"{path} could not be read ({error}). Give a CSV file in UTF-8.") from None
    if missing := [name for name in required if name not in table]:
        raise TimeloomError(f"{path} has no column {listed(missing)}. docs/benchmarking.md gives the layout.")
    return table.fillna("")
