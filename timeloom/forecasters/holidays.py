"""What a user gives as `holidays`: a region's code, or a table of dates and names."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from timeloom.effects import Events
from timeloom.errors import TimeloomError
from timeloom.forecasters.libraries import to_pandas

_CODE = re.compile(r"\s*[A-Za-z]{2,3}(-[^./\\]+)?\s*")
_NAME_COLUMN = re.compile(r"name|holiday|event|label|description", re.IGNORECASE)
_FORM = 'Give a code such as "US" or "DE-BY", or a table with a column of dates and one of names.'


def as_events(holidays: Any) -> Events | None:
    """From a code, a file, a data frame, a mapping of dates to names, or a list of dates."""
    if holidays is None or isinstance(holidays, Events):
        return holidays
    if isinstance(holidays, str | os.PathLike) and not Path(holidays).exists():
        if isinstance(holidays, str) and _CODE.fullmatch(holidays):
            return Events.of_region(holidays)
        raise TimeloomError(f'holidays: "{holidays}" is neither a file nor a code. {_FORM}')
    if isinstance(holidays, Mapping) and not holidays and getattr(holidays, "country", None):
        # A calendar of the holidays package, which fills itself only when it is asked about a year.
        return Events.of_region("-".join(filter(None, [holidays.country, holidays.subdiv])))  # type: ignore[attr-defined]
    return _read(holidays)


def _read(source: Any) -> Events:
    import pandas as pd

    from timeloom.series.axes.times import holds_dates, read_times
    from timeloom.series.options import Reading, ReadOptions
    from timeloom.series.reading import load_table

    source = to_pandas(source)
    is_file = isinstance(source, str | os.PathLike)
    if isinstance(source, Mapping):
        source = pd.DataFrame({"date": list(source), "name": list(source.values())})
    elif not is_file and not isinstance(source, pd.DataFrame | pd.Series):
        if not pd.api.types.is_list_like(source):
            raise TimeloomError(f"holidays cannot be {source!r}. {_FORM}")
        source = pd.DataFrame({"date": list(source)})
    reading = Reading(Path(source).name if is_file else "holidays", ReadOptions())
    table = load_table(source, reading)
    columns = list(table.values()) if isinstance(table, dict) else []
    if (dates := next(filter(holds_dates, columns), None)) is None:
        raise reading.error(f"it has no column of dates. {_FORM}")
    try:
        times = read_times(dates, reading)
    except TimeloomError as error:
        if "--date-format" not in str(error):
            raise
        raise reading.error("its dates could be read in several ways. Write them as 2024-12-25.") from None
    texts = [column for column in columns if column.is_text and not holds_dates(column)]
    named = max(texts, key=lambda column: bool(_NAME_COLUMN.search(column.name)), default=None)
    names = None if named is None else named.cells.fillna("event")
    return Events.of_dates(times.distinct.tz_localize(None).to_numpy()[times.codes], names)
