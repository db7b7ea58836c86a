"""The tasks of a YAML suite: any files that `evaluate` reads, each with its options."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from timeloom.errors import TimeloomError
from timeloom.evaluation.backtest import evaluate
from timeloom.evaluation.suites.cache import Result, fingerprint, fingerprint_files
from timeloom.recipes import load_recipe
from timeloom.series import SeriesSet, read_series

BASELINE = "seasonal-naive"
_PROTOCOL = ("split", "stride", "windows", "context_length", "scored")


@dataclass(frozen=True)
class SuiteEntry:
    """A file to score. The options are those of `evaluate`, and `read` holds those of `read_series`."""

    name: str
    file: str
    horizons: tuple[int, ...]
    continued_in: str | None = None  # A file with the next values of the same series, as M4 has.
    split: str | None = None
    stride: int = 1
    windows: int | None = None
    context_length: int | None = None
    season: int | None = None
    scored: tuple[str, ...] = ()
    read: dict[str, Any] = field(default_factory=dict)

    def read_from(self, data: Path) -> SeriesSet:
        options: dict[str, Any] = {"season": self.season, "placeholders": "keep"} | self.read
        series = read_series(data / self.file, **options)
        if self.continued_in is None:
            return series
        later = read_series(data / self.continued_in, **options)
        ids, later_ids = ([item.id for item in each.items] for each in (series, later))
        if (later_ids, later.variates) != (ids, series.variates):
            raise TimeloomError(
                f"{self.continued_in} must hold the series of {self.file}, in the same order."
            )
        joined = [
            replace(item, values=np.concatenate([item.values, rest.values], axis=-1))
            for item, rest in zip(series.items, later.items, strict=True)
        ]
        return replace(series, items=joined)


@dataclass(frozen=True)
class Suite:
    tasks: tuple[SuiteEntry, ...]


@dataclass(frozen=True)
class ListedTask:
    """One entry of a suite, at one of its horizons."""

    entry: SuiteEntry
    horizon: int
    data: Path

    loss: ClassVar[str] = "crps"
    baseline: ClassVar[Any] = BASELINE

    @property
    def name(self) -> str:
        return f"{self.entry.name} / {self.horizon}"

    @property
    def files(self) -> list[Path]:
        return [self.data / name for name in (self.entry.file, self.entry.continued_in) if name]

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint([fingerprint_files(self.files), asdict(self.entry) | {"horizons": [self.horizon]}])

    def score(self, model: Any, **options: Any) -> Result:
        series = self.entry.read_from(self.data)
        protocol = {name: getattr(self.entry, name) for name in _PROTOCOL}
        [score] = evaluate(series, model, self.horizon, **protocol | options)
        return score.to_dict() | {
            "covered": score.coverage,
            "known_covariates": bool(series.known_covariates),
        }


def listed_tasks(suite: str | Path, data: Path | None = None) -> list[ListedTask]:
    """`suite` is a file, or a name in configs/suites. Paths start from `data`, or else beside the file."""
    entries = load_recipe(Suite, str(suite), kind="suites").tasks
    if len({entry.name for entry in entries}) < len(entries):
        raise TimeloomError(f"{suite}: two tasks have the same name. Give each its own.")
    data = data or Path(suite).parent
    return [
        ListedTask(entry, horizon, data) for entry in entries for horizon in dict.fromkeys(entry.horizons)
    ]
