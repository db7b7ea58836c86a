"""The result of a backtest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from timeloom.evaluation.metrics import ErrorSums


class Example(NamedTuple):
    """The forecast of one variate in its last window."""

    item: int
    variate: int
    origin: int
    point: np.ndarray  # (horizon,)
    deciles: np.ndarray  # (horizon, deciles)


class Detail(NamedTuple):
    """What a report needs beyond the averages. Windows run through one item after another."""

    errors: ErrorSums  # Of each window.
    by_series: ErrorSums  # (items, scored variates)
    related_windows: int  # How many windows in a row cannot be taken as independent.
    examples: list[Example]


@dataclass(frozen=True)
class Score:
    """One model at one horizon. A figure that the data leaves undefined is NaN.

    `mse` and `mae` are in units of each variate's standard deviation over its training part. `windows`
    counts those of one series (the longest), and `coverage` is the share of values in the 80% interval.
    """

    model: str
    horizon: int
    windows: int
    mse: float
    mae: float
    mase: float
    crps: float
    coverage: float
    protocol: str
    context: int | None
    season: int
    detail: Detail = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, which has null and no NaN."""
        return for_json({entry.name: getattr(self, entry.name) for entry in fields(self) if entry.repr})


def for_json(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has null, and no NaN."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in values.items()
    }


def format_figure(value: float, style: str = ".3f") -> str:
    if math.isnan(value):
        return "-"
    return format(value, style if abs(value) < 1e6 else ".2e")


def format_table(scores: Sequence[Score]) -> str:
    rows = [("model", "horizon", "windows", "MSE", "MAE", "MASE", "CRPS", "80% coverage")]
    for score in scores:
        mse, mae, mase = (format_figure(value) for value in (score.mse, score.mae, score.mase))
        crps, coverage = format_figure(score.crps, ".4f"), format_figure(score.coverage, ".0%")
        rows.append((score.model, str(score.horizon), str(score.windows), mse, mae, mase, crps, coverage))
    return align_columns(rows)


def align_columns(rows: Sequence[Sequence[str]]) -> str:
    """Names to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]).rstrip()
        for name, *figures in rows
    )
