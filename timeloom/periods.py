"""How many steps of a series make an hour, a day, a week and a year."""

import re
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

HOUR, DAY, WEEK, YEAR = range(4)

Frequency: TypeAlias = str | pd.offsets.BaseOffset | timedelta | np.timedelta64

_DAYS = np.array([1 / 24, 1, 7, 365.25])
_WORKING_DAYS = np.array([1 / 24, 1, 5, 365.25 * 5 / 7])
_WORKING_HOURS = np.array([1, 8, 40, 365.25 * 40 / 7])
_MONTH = 365.25 / 12
# Stored data sets keep the spellings that pandas has dropped, such as "H", "T", "M" and "A-DEC".
_DAYS_IN_A_UNIT = {
    "ns|N": 1e-9 / 86400,
    "us|U": 1e-6 / 86400,
    "ms|L": 1e-3 / 86400,
    "s|S": 1 / 86400,
    "min|T": 1 / 1440,
    "h|H": 1 / 24,
    "d|D": 1,
    "w|W": 7,
    "SM[SE]?": _MONTH / 2,
    "C?B?M[SE]?|L?WOM": _MONTH,
    "B?Q[SE]?|REQ": 3 * _MONTH,
    "B?HY[SE]": 6 * _MONTH,
    "B?[YA][SE]?|RE": 12 * _MONTH,
}
_PERIODS_OF_A_UNIT = {unit: _DAYS / days for unit, days in _DAYS_IN_A_UNIT.items()} | {
    "B|C": _WORKING_DAYS,
    "c?bh|C?BH": _WORKING_HOURS,
}


def calendar_periods(frequency: Frequency | None) -> NDArray[np.float32]:
    """The steps in an hour, a day, a week and a year, (4,). Hourly data give 1, 24, 168 and 8766.

    `frequency` is a pandas frequency, or the time between two steps. Anything else gives zeros.
    """
    return _periods(frequency).astype(np.float32)


def _periods(frequency: Frequency | None) -> NDArray[np.float64]:
    if isinstance(frequency, timedelta | np.timedelta64):
        days = pd.Timedelta(frequency) / pd.Timedelta(days=1)
        return _DAYS / days if days > 0 else np.zeros(4)
    # Such as DateOffset(months=2), which has no short name. Every offset passes for an instance of it.
    if isinstance(frequency, pd.offsets.BaseOffset) and type(frequency).__name__ == "DateOffset":
        lengths = dict(frequency.kwds) or {"days": 1}
        months = 12 * lengths.pop("years", 0) + lengths.pop("months", 0)
        spans = {unit: count for unit, count in lengths.items() if unit.endswith("s")}
        return _periods(frequency.n * pd.Timedelta(days=spans.pop("days", 0) + months * _MONTH, **spans))
    name = frequency.freqstr if isinstance(frequency, pd.offsets.BaseOffset) else str(frequency)
    terms = re.findall(r"(\d*\.?\d+)?\s*([A-Za-z]+)", name.split("-")[0])  # "1h30min" has two.
    steps = [_of_unit(unit) / float(count or 1) for count, unit in terms if float(count or 1)]
    return 1 / np.reciprocal(steps).sum(axis=0) if steps and np.all(steps) else np.zeros(4)


def _of_unit(unit: str) -> NDArray[np.float64]:
    known = (periods for names, periods in _PERIODS_OF_A_UNIT.items() if re.fullmatch(names, unit))
    return next(known, np.zeros(4))
