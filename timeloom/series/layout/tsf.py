"""The Monash archive's .tsf format: a header of @ lines, then a series a line."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, quoted
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.grid.frequency import grid_from, spelled_out
from timeloom.series.options import Reading


class TsfRecord(NamedTuple):
    attributes: dict[str, Any]  # Text, or a datetime where the header says "date".
    values: np.ndarray  # (time,) float64
    frequency: str | None  # As the header names it: "hourly", "10_minutes".


def read_tsf(path: str | Path, start: int = 0, stop: int | None = None) -> Iterator[TsfRecord]:
    """Yield the series whose lines begin from byte `start` to before `stop`, one in memory at a time."""

    def lines(file: BinaryIO) -> Iterator[bytes]:
        while (line := file.readline()) and line.strip() != b"@data":
            yield line
        yield line
        if start > file.tell():
            file.seek(start - 1)
            file.readline()
        while (stop is None or file.tell() < stop) and (line := file.readline()):
            yield line

    with Path(path).open("rb") as file:
        yield from parse_tsf(lines(file), f"{path}, from byte {start}" if start else str(path))


def parse_tsf(lines: Iterable[bytes], name: str) -> Iterator[TsfRecord]:
    kinds: dict[str, str] = {}
    frequency, in_data = None, False
    for number, raw in enumerate(lines, 1):
        line = raw.decode("utf-8-sig", "replace").strip()  # The archive's comments are in cp1252.
        if not line or line.startswith("#"):
            continue
        try:
            if in_data:
                yield _record(line, kinds, frequency)
                continue
            match line.split():
                case ["@attribute", attribute, kind]:
                    kinds[attribute] = kind
                case ["@frequency", named]:
                    frequency = named
                case ["@data"]:
                    in_data = True
                case [word, *_] if word == "@attribute" or not word.startswith("@"):
                    raise ValueError("expected a header line, or @data")
        except ValueError as error:
            fault = f"line {number} is not valid .tsf ({error})"
            raise TimeloomError(f"{name}: {fault}. Mend that line.") from None
    if not in_data:
        raise TimeloomError(f"{name}: this .tsf file has no @data line. Download it again.")


def _record(line: str, kinds: dict[str, str], frequency: str | None) -> TsfRecord:
    *cells, values = line.split(":")
    if len(cells) != len(kinds):
        raise ValueError(f"it has {len(cells)} attributes, and the header names {len(kinds)}")
    attributes = {
        attribute: datetime.strptime(cell, "%Y-%m-%d %H-%M-%S") if kind == "date" else cell
        for (attribute, kind), cell in zip(kinds.items(), cells, strict=True)
    }
    numbers = np.array(values.replace("?", "nan").split(","), dtype=float)
    return TsfRecord(attributes, np.where(np.isinf(numbers), np.nan, numbers), frequency)


def tsf_series(records: Iterable[TsfRecord], reading: Reading) -> SeriesSet:
    """The records as series of one variate, whose ids are the attributes that are not dates."""
    items: list[Series] = []
    id_columns: tuple[str, ...] = ()
    for attributes, values, frequency in records:
        ids = {name: cell for name, cell in attributes.items() if not isinstance(cell, datetime)}
        ids = ids or {"item_id": len(items) + 1}
        series, id_columns = Series(values[None], tuple(ids.values())), tuple(ids)
        start = next((cell for cell in attributes.values() if isinstance(cell, datetime)), None)
        if start and (step := reading.options.frequency or spelled_out(frequency or "")):
            grid, position = grid_from(pd.DatetimeIndex(np.array([start], "datetime64[us]")), step, reading)
            series = replace(series, grid=grid, start=position)
        elif start and not items:
            reading.note(f"the frequency {quoted(frequency)} is unknown, so start dates are left out.")
        items.append(series)
    if not items:
        raise reading.error("it holds no series.")
    return SeriesSet(items, ("target",), id_columns=id_columns)
