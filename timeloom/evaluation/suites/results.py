"""What a benchmark found: each task's scores, their means, and how sure each difference is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from timeloom.evaluation.suites.saved import FORMAT_VERSION, for_json
from timeloom.evaluation.suites.tables import format_tables

_RESAMPLES = 10_000
_FEWEST_TASKS = 4


@dataclass(frozen=True, eq=False)
class Benchmark:
    """`scores` has a row for each task and model, with `mase` and the quantile loss over seasonal naive's.

    `loss` names that column: "sql" for a folder, "crps" for a YAML suite. `record` says what was run.
    """

    scores: pd.DataFrame
    loss: str
    record: dict[str, Any]

    def __str__(self) -> str:
        return format_tables(self.scores, self.summary(), self.comparisons(), self.loss)

    def summary(self) -> pd.DataFrame:
        """For each group of tasks and each model: the geometric means, the mean shares and the time."""
        rows = [
            {
                "group": group,
                "model": model,
                "tasks": len(own),
                **{name: _geometric_mean(own[name].to_numpy()) for name in (self.loss, "mase")},
                **{name: own[name].mean() for name in ("covered", "negative")},
                **{name: own[name].sum(min_count=1) for name in ("seconds", "cpu_seconds")},
            }
            for group, scores in self._groups()
            for model, own in scores.groupby("model", sort=False)
        ]
        return pd.DataFrame(rows)

    def comparisons(self) -> pd.DataFrame:
        """Each model that was run over each later one: the `ratio`, and its 95% interval `low` to `high`."""
        rows = []
        for group, scores in self._groups():
            for metric in (self.loss, "mase"):
                table = scores.pivot(index="task", columns="model", values=metric)
                for model, other in combinations(scores["model"].unique(), 2):
                    if model in self.record["model_fingerprints"]:
                        pair = {"group": group, "metric": metric, "model": model, "other": other}
                        rows.append(pair | _compare(table[model] / table[other]))
        return pd.DataFrame(rows)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        tables = {"scores": self.scores, "summary": self.summary(), "comparisons": self.comparisons()}
        rows = {name: [for_json(row) for row in table.to_dict("records")] for name, table in tables.items()}
        return {"format_version": FORMAT_VERSION, **self.record, **rows}

    def _groups(self) -> Iterator[tuple[str, pd.DataFrame]]:
        yield "all", self.scores
        known = self.scores["known_covariates"]
        if known.any() and not known.all():
            yield "known covariates", self.scores[known]
            yield "the rest", self.scores[~known]


def ratio_interval(ratios: np.ndarray, confidence: float = 0.95) -> tuple[float, float]:
    """Bounds on the geometric mean of one ratio for each task, by resampling the tasks.

    The percentiles are moved outwards as Student's t would move them, or few tasks would give too
    narrow an interval (Hesterberg's expanded percentile interval).
    """
    count = len(ratios)
    if count < _FEWEST_TASKS or not (np.isfinite(ratios) & (ratios > 0)).all():
        return math.nan, math.nan
    means = np.random.default_rng(0).choice(np.log(ratios), (_RESAMPLES, count)).mean(axis=1)
    tail = special.ndtr(math.sqrt(count / (count - 1)) * special.stdtrit(count - 1, (1 - confidence) / 2))
    low, high = np.exp(np.quantile(means, [tail, 1 - tail]))
    return float(low), float(high)


def _compare(ratios: pd.Series) -> dict[str, Any]:
    low, high = ratio_interval(ratios.to_numpy())
    worst = ratios.fillna(math.inf).idxmax()
    return {
        "ratio": _geometric_mean(ratios.to_numpy()),
        "low": low,
        "high": high,
        "wins": int((ratios < 1).sum()),
        "tasks": len(ratios),
        "worst_task": worst,
        "worst_ratio": ratios[worst],
    }


def _geometric_mean(values: np.ndarray) -> float:
    """NaN if any is: a model gains nothing by failing at a task."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.exp(np.log(values).mean()))
