"""Forecast one group of series on a worker. Those that fail get NaN, and the rest go on."""

import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from timeloom.errors import TimeloomError, collect_warnings, listed, quoted
from timeloom.forecasters.calls import FrameCall
from timeloom.forecasters.libraries import from_arrow
from timeloom.series import SeriesSet
from timeloom.series.grid.calendars import localized
from timeloom.series.table import tidy

AHEAD, GROUP = "is_ahead", "group"
Items = tuple[int, ...]

_loaded: dict[str, FrameCall] = {}  # A worker's process outlives its tasks, and keeps the latest model.


@dataclass(frozen=True)
class GroupColumns:
    """The user's names for the columns of a group, and for those of its result."""

    ids: Sequence[str]
    past: Sequence[str]  # The time comes first, here and in `future`.
    future: Sequence[str]
    targets: Sequence[str]
    figures: Sequence[str]
    time_type: pa.DataType
    zone: str  # The session's, in which Spark shows its time stamps.

    @staticmethod
    def fields(part: str, names: Sized) -> list[str]:
        return [f"{part}{place}" for place in range(len(names))]

    @property
    def id_fields(self) -> list[str]:
        return self.fields("id", self.ids)


def forecast_group(
    rows: pa.Table, layout: GroupColumns, key: str, pickled: bytes, report: Callable[[list[str]], None]
) -> pa.Table:
    if key not in _loaded:
        _loaded.clear()
        _loaded[key] = pickle.loads(pickled)  # What the user's own driver sent.
    group = _Group.of(rows, layout, _loaded[key])
    with collect_warnings() as said:
        parts = list(group.forecast())
    report([*group.describe_failures(), *dict.fromkeys(map(str, said))])
    result, text = pa.concat_tables(parts), rows[GROUP].type  # A session may want large strings.
    fields = [each.with_type(text) if each.type == pa.string() else each for each in result.schema]
    return result.cast(pa.schema(fields))


@dataclass(eq=False)
class _Group:
    call: FrameCall
    layout: GroupColumns
    keys: pa.Table  # A row for each item.
    past: pd.DataFrame  # Its one id column is a categorical, whose codes are the items.
    future: pd.DataFrame | None
    failures: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: pa.Table, layout: GroupColumns, call: FrameCall) -> "_Group":
        """Sorted, so that the order in which rows arrived has no say."""
        by_id = [(name, "ascending") for name in layout.id_fields]
        by_time = [(name, "ascending") for name in ("past0", "future0") if name in rows.schema.names]
        rows = rows.sort_by(by_id + by_time)
        keys = rows.group_by(layout.id_fields).aggregate([([], "count_all")]).sort_by(by_id)
        labels = _labels(list(zip(*(keys[name].to_pylist() for name in layout.id_fields), strict=True)))
        items, is_ahead = np.repeat(np.arange(len(keys)), keys["count_all"]), rows[AHEAD].to_numpy()

        def frame(part: str, names: Sequence[str], chosen: np.ndarray) -> pd.DataFrame:
            table = rows.select(layout.fields(part, names)).rename_columns(list(names)).filter(chosen)
            cells = from_arrow(_in_zone(table, layout.zone))
            cells.insert(0, layout.ids[0], pd.Categorical.from_codes(items[chosen], labels))
            return cells

        future = frame("future", layout.future, is_ahead) if layout.future else None
        return cls(call, layout, keys.select(layout.id_fields), frame("past", layout.past, ~is_ahead), future)

    def forecast(self) -> Iterator[pa.Table]:
        """Series that cannot be read are set aside first, so that the others still make one batch."""
        read = lru_cache(maxsize=1)(self._read)
        every = tuple(range(len(self.keys)))
        readable = tuple(item for items, _ in self._sift(every, read) for item in items)
        yield self._to_table(self._undated(()), None)
        for items, frame in self._sift(readable, lambda items: self.call.run(read(items))):
            left_out = np.setdiff1d(items, self.labels.get_indexer(frame.iloc[:, 0].unique())).tolist()
            self.failures |= dict.fromkeys(left_out, "it has ended, or was left out in reading.")
            yield self._to_table(frame, read(items))
        for item in sorted(self.failures):
            series = self._times_alone(item)
            frame = series.future_frame(self.call.horizon) if series else self._undated((item,))
            yield self._to_table(frame, series)

    @property
    def labels(self) -> pd.Index:
        return self.past.iloc[:, 0].cat.categories

    def describe_failures(self) -> Iterator[str]:
        by_reason = defaultdict(list)
        for item, reason in sorted(self.failures.items()):
            by_reason[reason].append(self.labels[item])
        return (f"The forecast is NaN for {listed(names)}: {reason}" for reason, names in by_reason.items())

    def _sift(self, items: Items, work: Callable[[Items], Any]) -> Iterator[tuple[Items, Any]]:
        """Do `work` on all of `items` at once, or else on halves until each one that fails stands alone."""
        if not items:
            return
        try:
            result = work(items)
        except Exception as error:  # A user's own model may raise anything.
            reason = str(error) if isinstance(error, TimeloomError) else repr(error)
        else:
            yield items, result
            return
        if len(items) == 1:
            self.failures[items[0]] = reason.removeprefix("the data frame: ")
        else:
            yield from self._sift(items[: len(items) // 2], work)
            yield from self._sift(items[len(items) // 2 :], work)

    def _read(self, items: Items) -> SeriesSet:
        future = None if self.future is None else _rows_of(self.future, items)
        return self.call.read(_rows_of(self.past, items), future, id_column=self.layout.ids[0])

    def _times_alone(self, item: int) -> SeriesSet | None:
        """A series that failed may still have a grid, on which its NaN can be dated."""
        rows = _rows_of(self.past, (item,)).iloc[:, :2].dropna()
        rows[list(self.layout.targets)] = 0.0
        try:
            with collect_warnings():
                series = self.call.read(rows, id_column=self.layout.ids[0], duplicates="first")
                series.items[0].future_timestamps(self.call.horizon)
        except TimeloomError:
            return None
        return series

    def _undated(self, items: Items) -> pd.DataFrame:
        rows = product(self.labels[list(items)], [None], self.layout.targets, range(self.call.horizon))
        return pd.DataFrame([row[:3] for row in rows], columns=[self.layout.ids[0], "", "target_name"])

    def _to_table(self, frame: pd.DataFrame, series: SeriesSet | None) -> pa.Table:
        """With the ids as Spark gave them. A frame with no predictions gets NaN."""
        layout, items = self.layout, self.labels.get_indexer(frame.iloc[:, 0])
        if series is None:
            times = pa.nulls(len(frame), layout.time_type)
        else:
            rows = _rows_of(self.past, (self.labels.get_loc(series.items[0].key[0]),))
            first = series.items[0].timestamps[0], rows.iloc[:, 1].min()
            times = _as_given(pd.Index(frame.iloc[:, 1]), first, layout.time_type, layout.zone)
        # A covariate that this group has no values of added nothing.
        absent = np.asarray(frame.get("predictions", np.full(len(frame), np.nan))) * 0
        figures = [np.asarray(frame.get(" ".join(tidy(name).split()), absent)) for name in layout.figures]
        names = pa.array(frame["target_name"], pa.string())
        columns = [*self.keys.take(items).columns, times, names, *map(pa.array, figures)]
        return pa.table(columns, layout.fields("c", columns))


def _labels(keys: list[tuple[Any, ...]]) -> list[str]:
    """What messages call each item. The reader must tell them apart, though it ignores outer spaces."""
    labels = [tidy("/".join(map(str, key))) for key in keys]
    return labels if len(set(labels) - {""}) == len(keys) else list(map(ascii, keys))


def _rows_of(frame: pd.DataFrame, items: Items) -> pd.DataFrame:
    return frame[frame.iloc[:, 0].cat.codes.isin(items)].reset_index(drop=True)


def _in_zone(table: pa.Table, zone: str) -> pa.Table:
    """Spark holds instants. A day begins at the midnight of the session's zone."""
    fields = [
        field.with_type(pa.timestamp("us", zone)) if getattr(field.type, "tz", None) else field
        for field in table.schema
    ]
    return table.cast(pa.schema(fields))


def _as_given(times: pd.Index, first: tuple[Any, Any], kind: pa.DataType, zone: str) -> pa.Array:
    """`first` is a series' first time as it was read, and as it was written."""
    is_dated = isinstance(times, pd.DatetimeIndex)
    if not pa.types.is_temporal(kind):
        return pa.array(np.asarray(_spelling(*first, times.name)(times) if is_dated else times)).cast(kind)
    if not is_dated:
        raise TimeloomError(f"Column {quoted(times.name)} holds text that is no date. Cast it to a number.")
    if not getattr(kind, "tz", None):
        times = times.tz_localize(None)
    elif times.tz is None:
        times = localized(times, zone)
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
