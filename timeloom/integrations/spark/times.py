"""Spark's time stamps for the reader, and the forecast's in the type that the result's schema promised."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from timeloom.errors import TimeloomError, quoted


def in_zone(table: pa.Table, zone: str) -> pa.Table:
    """Spark holds instants. A day begins at the midnight of the session's zone."""
    fields = [
        field.with_type(pa.timestamp("us", zone)) if getattr(field.type, "tz", None) else field
        for field in table.schema
    ]
    return table.cast(pa.schema(fields))


def as_given(times: pd.Index, first: tuple[Any, Any], kind: pa.DataType, zone: str) -> pa.Array:
    """`first` is a series' first time as it was read, and as it was written."""
    is_dated = isinstance(times, pd.DatetimeIndex)
    if not pa.types.is_temporal(kind):
        return pa.array(np.asarray(_spelling(*first, times.name)(times) if is_dated else times)).cast(kind)
    if not is_dated:
        raise TimeloomError(f"Column {quoted(times.name)} holds text that is no date. Cast it to a number.")
    if not getattr(kind, "tz", None):
        times = times.tz_localize(None)
    elif times.tz is None:
        times = times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    return pa.array(times).cast(kind)


def _packed(times: pd.DatetimeIndex, parts: int) -> np.ndarray:
    """Such as 2024, 202401 and 20240131."""
    units = [times.year, times.month, times.day, times.hour, times.minute, times.second][:parts]
    return 100 ** np.arange(parts, dtype=np.int64)[::-1] @ np.array(units)


def _since_1970(times: pd.DatetimeIndex, unit: str) -> np.ndarray:
    return times.as_unit(unit).asi8


def _spelling(read: pd.Timestamp, written: float, name: str) -> Callable[[pd.DatetimeIndex], np.ndarray]:
    spellings = [partial(_packed, parts=parts) for parts in range(1, 7)]
    for spell in spellings + [partial(_since_1970, unit=unit) for unit in ("s", "ms", "us")]:
        if spell(pd.DatetimeIndex([read]))[0] == written:
            return spell
    raise TimeloomError(f"Column {quoted(name)} holds dates as numbers such as {written}. Cast it to a date.")
