"""Columns of numbers that measure nothing: parts of the date, codes and row numbers."""

import re

import numpy as np
import pandas as pd

from timeloom.errors import listed
from timeloom.series.axes.ids import Items
from timeloom.series.axes.parts import roles_in_name
from timeloom.series.axes.times import Times
from timeloom.series.options import Reading
from timeloom.series.table import first_rows

_WORD = r"(?:^|.*[ _.-]|.*(?-i:(?<=[a-z])(?=[A-Z])))(?:{})(?: ?\(.*\))?"
_CODE = _WORD.format("id|code|cd|sku|zip|fips") + r"|key|.*_key"
_COUNTER = (
    _WORD.format("no|nr|nbr|num|number|index|idx|row|record|obs|seq|line|n|#|rownames|order|invoice") + r"\.?"
)
_SETTING = (
    r"\b(no|nr|nbr|number|station|stn|site|meter|account|lat|latitude|lon|long|lng|longitude|elev|elevation"
    r"|alt|altitude|duration|interval|unit|units?mult|mult|decimals|scale|version|status|flag|quality|coordinate"
    r"|offset|type|order)\b"
)
_TIME = r"date|stamp|epoch|unix|year|period|^time$"
# Each role's field of a date, and the length of its cycle.
_FIELDS = {"year": ("year", 100), "quarter": ("quarter", 4), "month": ("month", 12), "week": ("week", 52)}
_FIELDS |= {"day": ("day", 31), "day of year": ("dayofyear", 366), "weekday": ("weekday", 7)}
_FIELDS |= {"hour": ("hour", 24), "minute": ("minute", 60), "second": ("second", 60)}
_ROWS_EXAMINED = 20_000


def measured(values: dict[str, np.ndarray], items: Items, times: Times, reading: Reading) -> list[str]:
    """The columns worth forecasting. It takes both a name and the values to rule one out."""
    if len(values) < 2:
        return list(values)
    rows = np.arange(0, len(items.codes), max(len(items.codes) // _ROWS_EXAMINED, 1) | 1)
    own_first = first_rows(items.codes[rows], len(items.keys))[items.codes[rows]]
    ruled_out: dict[str, list[str]] = {}
    doubtful: dict[str, list[str]] = {}
    for name, column in values.items():
        some = column[rows]
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower()
        if _restates_time(name, some, times.codes[rows], times):
            kind, is_named = "part of the time", True
        elif re.fullmatch(_CODE, name, re.I) and not (np.nan_to_num(some) % 1).any():
            kind, is_named = "a code", True
        elif (
            (some == some[own_first]).all()
            and len(rows) > 2 * len(set(own_first[:3]))
            and _is_fixed(column, items)
        ):
            kind, is_named = "constant", bool(re.search(_SETTING, words))
        elif _counts_rows(column, items):
            kind, is_named = "a row number", bool(re.fullmatch(_COUNTER, name, re.I) or roles_in_name(name))
        elif re.fullmatch(r"(order|invoice|receipt|ticket|transaction|customer) (no|nr|num|number) ?", words):
            kind, is_named = "a code", True
        elif any(sure for _, sure in roles_in_name(name)) and not (some % 1).any():
            kind, is_named = "named like part of a date", False
        else:
            continue
        if is_named or some.any():
            (ruled_out if is_named else doubtful).setdefault(kind, []).append(name)
    unmeasured = {name for names in ruled_out.values() for name in names}
    if len(unmeasured) == len(values):
        doubtful, ruled_out, unmeasured = ruled_out, {}, set()
    for kind, names in ruled_out.items():
        reading.note(f"not forecast, being {kind}: {listed(names)}. --target chooses what is.")
    for kind, names in doubtful.items():
        reading.note(f"forecast, although {kind}: {listed(names)}. --target chooses what is.")
    return [name for name in values if name not in unmeasured]


def _is_fixed(column: np.ndarray, items: Items) -> bool:
    """Whether no series sees it change, and there are rows enough to tell."""
    firsts = column[first_rows(items.codes, len(items.keys))]
    return len(column) > 2 * len(firsts) and bool((column == firsts[items.codes]).all())


def _counts_rows(column: np.ndarray, items: Items) -> bool:
    if len(column) < 5 or abs(column[1] - column[0]) != 1:
        return False
    return bool((np.diff(column) == column[1] - column[0])[np.diff(items.codes) == 0].mean() > 0.99)


def _restates_time(name: str, values: np.ndarray, codes: np.ndarray, times: Times) -> bool:
    roles = [role for role, _ in roles_in_name(name) if role in _FIELDS]
    if 1700 < values[0] < 2100 and len(set(codes)) > 5 and isinstance(times.distinct, pd.DatetimeIndex):
        stamps = times.distinct[codes]
        if (np.abs(values - stamps.year - stamps.dayofyear / 365) < 0.1).all():
            return True  # A decimal year, under any name.
    if not (roles or re.search(_TIME, name, re.I)) or np.isnan(values).any():
        return False
    if not isinstance(times.distinct, pd.DatetimeIndex):
        sure = any(sure for _, sure in roles_in_name(name))
        changes = np.diff(values)
        return sure and not (values % 1).any() and np.mean((changes == 0) | (changes == 1)) > 0.7
    stamps = times.distinct[codes]
    for role in roles:
        field, cycle = _FIELDS[role]
        own = (stamps.isocalendar().week if role == "week" else getattr(stamps, field)).to_numpy(float)
        # Counting from 0, fiscal years and other zones' hours all shift a field by a constant, or by two.
        shifts = np.sort(np.unique((values - own) % cycle, return_counts=True)[1])[::-1]
        if (values == own).all() or (
            len(set(own)) > 2 and shifts[:2].sum() > 0.9 * len(own) and np.ptp(values)
        ):
            return True
    order = np.argsort(codes, kind="stable")
    rises, later = np.diff(values[order]), np.diff(codes[order]) > 0
    in_step = (rises[later] > 0).all() and not rises[~later].any()
    return bool(
        re.search(_TIME, name, re.I) and values.min() > 1500 and in_step and "per" not in name.split()
    )
