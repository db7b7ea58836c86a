"""Files with a whole series in a cell, as GluonTS and the Hub keep them: `start`, `freq` and `target`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from timeloom.errors import TimeloomError, listed, quoted, suggest
from timeloom.series.axes.times import read_times
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.grid.calendars import Grid, localized
from timeloom.series.grid.frequency import grid_from
from timeloom.series.options import Reading
from timeloom.series.packed import CATEGORY_SUFFIX, SHAPE_SUFFIX, named_variates
from timeloom.series.table import Column

_COVARIATES = re.compile(r"known|past|(past_)?(feat_dynamic_(real|cat)|dynamic_feat)")
_DESCRIPTIONS = re.compile(r".*(_names|\._np_shape)|(feat_static_.*|cat)")
_ID_NAMES = ("item_id", "id", "unique_id", "series_name")
_Lines = dict[str, np.ndarray]  # One row's variates or covariates, by name.


def list_columns(frame: pd.DataFrame) -> list[str]:
    if frame.empty:
        return []
    mixed = np.flatnonzero([kind.kind == "O" for kind in frame.dtypes])
    return [frame.columns[at] for at in mixed if isinstance(frame.iat[0, at], list | np.ndarray)]


def is_packed(frame: pd.DataFrame, lists: list[str]) -> bool:
    """Whether time is implied by a start. Lists that come with a list of stamps are a table, folded up."""
    cells = [frame[name].iloc[0] for name in lists if not _DESCRIPTIONS.fullmatch(str(name))]
    if not cells or any(map(_holds_stamps, cells)) or {"timestamp", "ds"} & set(lists):
        return False
    return "start" in frame or len(cells) < len(lists) or any(len(c) and np.ndim(c[0]) for c in cells)


def _holds_stamps(cell: Any) -> bool:
    """Dates as text, or as objects, do not convert to numbers."""
    try:
        np.asarray(list(cell[:1]), float)
    except (TypeError, ValueError):
        return True
    return len(cell) > 0 and isinstance(cell[0], np.datetime64)


def unfolded(frame: pd.DataFrame, lists: list[str], reading: Reading) -> pd.DataFrame:
    """A row for each entry of the lists."""
    if "start" in frame and "start" not in lists:
        frame = frame.drop(columns="start")  # The list of stamps says as much.
    if len(lists) == len(frame.columns) and len(frame) > 1:
        frame = frame.assign(item_id=frame.index)
    try:
        frame = frame.explode(lists).infer_objects()
        pd.util.hash_pandas_object(frame.head(), index=False)
    except (TypeError, ValueError):
        raise reading.error(
            f"the lists in {listed(lists)} are nested or of unequal length. Save one row for each time step."
        ) from None
    return frame


def series_from_lists(frame: pd.DataFrame, lists: list[str], reading: Reading) -> SeriesSet:
    """A cell is (time,) or (variates, time). Covariates that outlast their target are known in advance."""
    columns = [name for name in lists if not _DESCRIPTIONS.fullmatch(str(name))]
    rows = zip(*(_unpacked(frame, column, reading) for column in columns), strict=True)
    parts = [_divide(dict(zip(columns, row, strict=True)), at, reading) for at, row in enumerate(rows, 1)]
    id_columns, keys = _ids(frame, lists, reading)
    places = _places(frame, keys, reading)
    variates = tuple(parts[0][0])
    if any(tuple(targets) != variates for targets, _ in parts):
        reading.note("rows differ in their variates, so each variate is a series, with no covariates.")
        items = [
            Series(line[None], (*key, name), *place)
            for (targets, _), key, place in zip(parts, keys, places, strict=True)
            for name, line in targets.items()
        ]
        return SeriesSet(items, ("target",), id_columns=(*id_columns, "variate"))

    categories = _code_categories([beside for _, beside in parts])
    ahead = {name: 0 for _, beside in parts for name in beside}
    covariates, items = tuple(ahead), []
    for (targets, beside), key, place in zip(parts, keys, places, strict=True):
        item = Series(np.stack(list(targets.values())), key, *place)
        if covariates:
            block = np.full((len(covariates), max([item.length, *map(len, beside.values())])), np.nan)
            for line, name in zip(block, covariates, strict=True):
                given = beside.get(name, line[:0])
                line[: len(given)] = given
                ahead[name] += len(given) > item.length
            past, future = np.split(block, [item.length], axis=1)
            item = replace(item, covariates=past, future_covariates=future if future.size else None)
        items.append(item)
    reading.note("each row holds a whole series.")
    names = tuple(name.removesuffix(CATEGORY_SUFFIX) for name in covariates)
    known = tuple(name for name, count in zip(names, ahead.values(), strict=True) if count == len(items))
    return SeriesSet(
        items,
        variates,
        id_columns=id_columns,
        covariates=names,
        categories=categories,
        known_covariates=known,
    )


def _divide(columns: dict[str, _Lines], row: int, reading: Reading) -> tuple[_Lines, _Lines]:
    """A row's targets and its covariates. --target names a column, or one variate in it."""
    wanted = reading.options.target
    targets, beside = {}, {}
    for column, lines in columns.items():
        for name, line in lines.items():
            if (name in wanted or column in wanted) if wanted else not _COVARIATES.fullmatch(str(column)):
                targets[name] = line
            else:
                beside[name] = line
    for name in wanted:
        if name not in targets and name not in columns:
            advice = suggest(name, [*targets, *beside])
            raise reading.error(f"there is no column {quoted(name)} for --target. {advice}")
    if len(lengths := set(map(len, targets.values()))) > 1:
        raise reading.error(f"{listed(list(targets))} differ in length on row {row}. Choose with --target.")
    if not any(lengths):
        raise reading.error(f"row {row} holds no values to forecast. Delete it.")
    return targets, beside


def _unpacked(frame: pd.DataFrame, column: str, reading: Reading) -> list[_Lines]:
    """Each row's series in one column."""
    described = [name for name in (f"{column}_names", column + SHAPE_SUFFIX) if name in frame]
    try:
        # NumPy takes what Arrow does not: JSON's "NaN" in quotes, and one variate without its outer list.
        cells = [
            list(np.array(list(cell), float, ndmin=2)) if np.iterable(cell) else [] for cell in frame[column]
        ]
        table = {name: pa.array(frame[name], from_pandas=True) for name in described}
        rows = named_variates(pa.table(table | {column: pa.array(cells)}), column)
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise reading.error(
            f"column {quoted(column)} must hold lists of numbers, of one length in a row ({error})."
        ) from None
    marks = [np.inf, -np.inf, *pd.to_numeric(list(reading.options.missing), errors="coerce")]
    for line in (line for lines in rows for line in lines.values()):
        line[np.isin(line, marks)] = np.nan
    return rows


def _code_categories(rows: list[_Lines]) -> dict[str, tuple[str, ...]]:
    """Renumber the covariates whose names end in :cat from 0, and give each one's categories."""
    categories = {}
    for name in {name: None for lines in rows for name in lines if name.endswith(CATEGORY_SUFFIX)}:
        codes = np.unique(np.concatenate([lines[name] for lines in rows if name in lines]))
        codes = codes[~np.isnan(codes)]
        for lines in rows:
            if name in lines:
                lines[name] = np.where(np.isnan(lines[name]), np.nan, np.searchsorted(codes, lines[name]))
        categories[name.removesuffix(CATEGORY_SUFFIX)] = tuple(f"{code:.15g}" for code in codes)
    return categories


def _ids(frame: pd.DataFrame, lists: list[str], reading: Reading) -> tuple[tuple[str, ...], list[tuple]]:
    plain = [name for name in frame if name not in (*lists, "start", "end", "freq")]
    for name in reading.options.id_column:
        if name not in plain:
            raise reading.error(f"there is no column {quoted(name)} for --id-column. {suggest(name, plain)}")
    names = list(reading.options.id_column) or [name for name in _ID_NAMES if name in plain][:1]
    ids = frame[names or [name for name in plain if isinstance(frame[name].iloc[0], str)]]
    if ids.empty:
        ids = ids.assign(item_id=frame.index)
    elif ids.duplicated().any():
        reading.note(f"{listed(list(ids))} is the same on several rows, so the row's number joins it.")
        ids = ids.assign(row=frame.index)
    return tuple(ids), list(ids.itertuples(index=False, name=None))


def _places(frame: pd.DataFrame, keys: list[tuple], reading: Reading) -> list[tuple[Grid, int]]:
    """Each row's grid, and where on it the row starts. With no start or no step, steps are numbered."""
    numbered = [(Grid(), 0)] * len(frame)
    if "start" not in frame or ((starts := Column("start", frame["start"])).coded[0] < 0).any():
        reading.note("not every row has a start, so steps are numbered from 0.")
        return numbered
    own = frame["freq"] if "freq" in frame else pd.Series([getattr(s, "freqstr", "") for s in frame["start"]])
    steps = [reading.options.frequency or step for step in own.astype("string").fillna("")]
    if not all(steps):
        reading.note('"start" is left out, since no "freq" gives the time step. --frequency gives it.')
        return numbered
    times = read_times(starts, reading)
    if not isinstance(times.distinct, pd.DatetimeIndex):
        return [(Grid(), int(start)) for start in times.distinct[times.codes]]
    stamps = times.distinct
    if zone := reading.options.timezone:
        stamps = stamps.tz_convert(zone) if stamps.tz else localized(stamps, zone)
    rows = list(zip(times.codes.tolist(), steps, strict=True))
    try:
        places = {(code, step): grid_from(stamps[[code]], step, reading) for code, step in set(rows)}
    except TimeloomError:
        if reading.options.frequency:
            raise
        reading.note(f"a frequency in {listed(sorted(set(steps)))} is unknown, so steps are numbered from 0.")
        return numbered
    grids = [str(places[row][0]) for row in rows] if len(set(steps)) > 1 else [""]
    if others := ["/".join(map(str, keys[at])) for at, grid in enumerate(grids) if grid != grids[0]]:
        reading.warn(f"the step is {grids[0]}, but not in {listed(others)}. Each series keeps its own.")
    return [places[row] for row in rows]
