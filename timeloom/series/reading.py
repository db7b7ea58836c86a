"""Read a file or a data frame as series."""

from pathlib import Path
from typing import Any

import pandas as pd

from timeloom.series.containers import Series, SeriesSet


def read_series(source: str | Path | pd.DataFrame, *, future: Any = None, **options: Any) -> SeriesSet:
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    numbers = frame.select_dtypes("number")
    return SeriesSet([Series(numbers.to_numpy(float).T.copy())], tuple(numbers), options.get("season", 24))
