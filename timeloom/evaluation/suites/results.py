"""What a benchmark found: each task's scores, their means, and how sure each difference is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from timeloom.evaluation.scores import align_columns, for_json, format_figure
from timeloom.evaluation.suites.cache import FORMAT_VERSION

_RESAMPLES = 10_000
_FEWEST_TASKS = 4


@dataclass(frozen=True, eq=False)
class Benchmark:
    """`scores` has a row for each task and model, with `mase` and the quantile loss over seasonal naive's.

    `loss` names that column: "sql" for a folder, "crps" for a YAML suite, and "loss" for public tasks. The
    column `absolute` has it undivided. `record` says what was run.
    """

    scores: pd.DataFrame
    loss: str
    record: dict[str, Any]

    def __str__(self) -> str:
        tables = [_task_table(self.scores, self.loss), _summary_table(self.summary(), self.loss)]
        if len(comparisons := self.comparisons()):
            tables.append(_comparison_table(comparisons))
        return "\n\n".join(tables)

    def summary(self) -> pd.DataFrame:
        """For each group of tasks and each model: the geometric means, the mean shares and the time."""
        rows = [
            {"group": group, "model": model, "tasks": len(own), **overall(own, self.loss)}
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
                    if model in self.record["model_fingerprints"] and table[other].notna().any():
                        pair = {"group": group, "metric": metric, "model": model, "other": other}
                        rows.append(pair | _compare(table[model] / table[other]))
        return pd.DataFrame(rows)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        tables = {"scores": self.scores, "summary": self.summary(), "comparisons": self.comparisons()}
        rows = {name: [for_json(row) for row in table.to_dict("records")] for name, table in tables.items()}
        return {"format_version": FORMAT_VERSION, **self.record, **rows}

    def _groups(self) -> Iterator[tuple[str, pd.DataFrame]]:
        if "bench" in self.scores:  # Each has its own loss.
            yield from self.scores.groupby("bench", sort=False)
            return
        yield "all", self.scores
        known = self.scores["known_covariates"]
        if known.any() and not known.all():
            yield "known covariates", self.scores[known]
            yield "the rest", self.scores[~known]


def overall(scores: pd.DataFrame, loss: str) -> dict[str, float]:
    """One model's figures over all its tasks."""
    return {
        **{name: _geometric_mean(scores[name].to_numpy()) for name in (loss, "mase")},
        **{name: scores[name].mean() for name in ("covered", "negative")},
        **{name: scores[name].sum(min_count=1) for name in ("seconds", "cpu_seconds")},
    }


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


def _task_table(scores: pd.DataFrame, loss: str) -> str:
    models, is_public = list(scores["model"].unique()), "bench" in scores
    title = "Each benchmark's own loss" if is_public else f"{loss.upper()} over seasonal naive's"
    rows = [[f"{title} (80% coverage)", *models]]
    for task, own in scores.groupby("task", sort=False):
        cells = [
            (format_figure(row["absolute"], ".4f") if is_public else format_figure(row[loss]))
            + f" ({row['covered']:.0%})" * pd.notna(row["covered"])
            for row in own.set_index("model").reindex(models).to_dict("records")
        ]
        rows.append([f"{task}{' +' if own['known_covariates'].any() else ''}", *cells])
    note = "\n+ has covariates known ahead" if scores["known_covariates"].any() else ""
    return align_columns(rows) + note


def _summary_table(summary: pd.DataFrame, loss: str) -> str:
    styles = {loss: ".3f", "mase": ".3f", "covered": ".1%", "negative": ".1%"}
    styles |= dict.fromkeys(("seconds", "cpu_seconds"), ".1f")
    rows = [["tasks", "model", loss.upper(), "MASE", "80% coverage", "negative", "seconds", "CPU seconds"]]
    for row in summary.to_dict("records"):
        figures = [format_figure(row[name], style) for name, style in styles.items()]
        rows.append([f"{row['group']} ({row['tasks']})", row["model"], *figures])
    return align_columns(rows)


def _comparison_table(comparisons: pd.DataFrame) -> str:
    rows = [["tasks", "models", "score", "ratio", "95% interval", "better on", "worst task"]]
    for row in comparisons.itertuples():
        interval = "-" if pd.isna(row.low) else f"{format_figure(row.low)} to {format_figure(row.high)}"
        worst = f"{row.worst_task} {format_figure(row.worst_ratio)}"
        figures = [format_figure(row.ratio), interval, f"{row.wins} of {row.tasks}", worst]
        rows.append([row.group, f"{row.model} / {row.other}", row.metric.upper(), *figures])
    return align_columns(rows)
