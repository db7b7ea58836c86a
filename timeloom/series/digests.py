"""Recognise data again without keeping it."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from timeloom.series.containers import SeriesSet
from timeloom.series.split import Split


def digest_series(series: SeriesSet) -> str:
    digest = hashlib.sha256(repr((series.variates, series.covariates, series.known_covariates)).encode())
    for item in series.items:
        digest.update(repr(item.length).encode() + item.values.tobytes())
        digest.update(b"" if item.covariates is None else item.covariates.tobytes())
    return digest.hexdigest()[:16]


def mark_of(series: SeriesSet, split: Split) -> dict[str, Any]:
    """What tells the training part of `series` in a later file, which may have grown."""
    item = series.items[0]
    rows = split.parts(item.length).train.stop
    return {"column": series.variates[0], "rows": rows, "sha256": _digest(item.values[0, :rows])}


def marked_rows(series: SeriesSet, mark: Mapping[str, Any]) -> int:
    """How many of the first item's rows `mark` stands for. 0 if it is another file's."""
    if mark["column"] not in series.variates:
        return 0
    values = series.items[0].values[series.variates.index(mark["column"]), : mark["rows"]]
    return mark["rows"] if _digest(values) == mark["sha256"] else 0


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.nan_to_num(values.astype(float), nan=-1.0).tobytes()).hexdigest()[:16]
