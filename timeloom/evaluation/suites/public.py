"""Tasks of fev-bench and GIFT-Eval, each scored by its benchmark's own loss, and the published scores."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted, suggest
from timeloom.evaluation.metrics import ErrorSums
from timeloom.evaluation.scores import Detail
from timeloom.evaluation.suites.folder import FolderTask, forward_filled, read_as_it_is, read_csv, read_index
from timeloom.evaluation.tasks import Rolling
from timeloom.forecasters import Forecaster
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.method import Prediction, Request
from timeloom.forecasters.naive import SeasonalNaive
from timeloom.series import SeriesSet
from timeloom.series.panel import Panel

PUBLISHED = "published.csv"
BENCHES = {"fev": "fev-bench", "gift": "GIFT-Eval"}


@dataclass
class PublishedSeasonalNaive(SeasonalNaive):
    """As both benchmarks run it: gaps are filled first, so they count in the intervals too."""

    steps: int = 0  # The latest that it then reads, if not all.

    def forecast(self, batch: Panel, request: Request) -> Prediction:
        return super().forecast(batch.holding(forward_filled(batch.past)[..., -self.steps :]), request)


@dataclass(frozen=True, kw_only=True)
class PublicTask(FolderTask):
    """Its file is a long table, and a model is offered the whole past."""

    bench: str
    targets: tuple[str, ...]
    known: tuple[str, ...]
    past: tuple[str, ...]

    loss: ClassVar[str] = "loss"

    @property
    def baseline(self) -> Forecaster:
        return Forecaster(PublishedSeasonalNaive(1000 if self.bench == "fev" else 0))

    def read(self) -> Iterator[SeriesSet]:
        covariates = self.known + self.past
        try:
            table = pd.read_parquet(self.file, columns=["item_id", "timestamp", *self.targets, *covariates])
        except (OSError, ValueError) as error:
            raise TimeloomError(
                f"{self.file} is damaged, or lacks a column of index.csv ({error})."
            ) from None
        # With every number read as a target, no last row can be taken for a plan of the future.
        numbers = [*self.targets, *table[list(covariates)].select_dtypes("number")]
        series = read_as_it_is(table, id_column="item_id", timestamp_column="timestamp", target=numbers)
        columns = Columns(self.targets, covariates, self.known, series.categories)
        yield columns.arrange(replace(series, name=self.name))

    def protocols(self) -> list[Rolling]:
        if self.bench == "gift":
            return [Rolling(self.windows, self.earlier)]
        return [Rolling(1, self.earlier * self.windows + back) for back in range(self.windows)]

    def figures(self, details: Sequence[Detail]) -> dict[str, float]:
        figures = super().figures(details)
        if self.bench == "gift":
            return figures | {"loss": figures["crps"]}
        losses = [each.mean() for detail in details if len(each := _fev_losses(detail.by_series))]
        return figures | {"loss": fmean(losses or [math.nan])}


def _fev_losses(window: ErrorSums) -> np.ndarray:
    """Each target's scaled quantile loss in one window, over its steps and items."""
    points = (window.points * window.scaled_count).sum(axis=0)
    return (window.scaled_pinball * window.points).sum(axis=0)[points > 0] / points[points > 0]


def public_tasks(folder: Path, earlier: int = 0) -> list[PublicTask]:
    tasks = []
    for row in read_index(folder, "task", "bench", "file", "targets", "known", "past"):
        if row["bench"] not in BENCHES:
            raise TimeloomError(f"{folder}: the bench of {quoted(row['task'])} must be {listed([*BENCHES])}.")
        columns: Any = {
            part: tuple(filter(None, row[part].split("|"))) for part in ("targets", "known", "past")
        }
        settings = row["horizon"], row["windows"], row["season"], earlier
        tasks.append(PublicTask(row["task"], folder / row["file"], *settings, bench=row["bench"], **columns))
    return tasks


def read_published(file: Path, models: Sequence[str], tasks: Sequence[PublicTask]) -> pd.DataFrame:
    """The `absolute` loss of each of `models`, or else of all, on the benchmarks that it has entered."""
    table = read_csv(file, ("bench", "task")).drop_duplicates(["bench", "task"]).set_index(["bench", "task"])
    for model in models:
        if model not in table:
            raise TimeloomError(f"{file} has no model {quoted(model)}. {suggest(model, table.columns)}")
    wanted = pd.MultiIndex.from_tuples([(task.bench, task.name) for task in tasks], names=table.index.names)
    table = table[list(models) or table.columns].reindex(wanted).apply(pd.to_numeric, errors="coerce")
    rows = table.melt(var_name="model", value_name="absolute", ignore_index=False).reset_index()
    return rows[rows.groupby(["bench", "model"])["absolute"].transform("count") > 0].drop(columns="bench")
