"""Numbers that stand for a missing value: -9999, 999999, or the largest that a type can hold."""

import numpy as np

from timeloom.errors import listed
from timeloom.series.options import Reading, counted

_NINES = [round(10**digits - last, 2) for digits in range(2, 11) for last in (1, 0.1, 0.01)]
_LIMITS = [-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1]
_FILLS = [1e20, 1e30, 1e34, 1e35, 1e36, 9.969e36, 1e37, 1e38, 3.403e38]
_NEGATIVES = [-size for size in (*_NINES, *_FILLS, 999.25, 7777, 8888, 9.99e8)]
# 99.99 and 999 are prices.
_PLACEHOLDERS = np.array(_NEGATIVES + [nines for nines in _NINES if nines > 999] + _LIMITS + _FILLS)
_ROUNDING = 1e-3 * np.where(abs(_PLACEHOLDERS) < 1e19, 1, abs(_PLACEHOLDERS))  # As float32, or to 3 digits.
_LOWS, _HIGHS = _PLACEHOLDERS - _ROUNDING, _PLACEHOLDERS + _ROUNDING
_NEAR = 0.4  # A series whose other values reach this share of a placeholder may really have it.


def without_placeholders(
    columns: dict[str, np.ndarray], series: np.ndarray, reading: Reading
) -> dict[str, np.ndarray]:
    """The columns, with NaN for each placeholder that lies far from the rest of its series.

    `series` numbers the series of each row. A data frame keeps its placeholders unasked, with a warning: a
    program made it, and benchmarks hand theirs over with the placeholders that their scores include.
    """
    rule = reading.options.placeholders
    if rule == "keep":
        return columns
    found = {name: rows for name, values in columns.items() if (rows := _find(values, series)) is not None}
    if not found:
        return columns
    values = np.concatenate([columns[name][rows] for name, rows in found.items()])
    numbers = ", ".join(f"{number:.10g}" for number in np.unique(values)[:5])
    said = f"{numbers} in {listed(list(found))} ({counted(len(values), 'value')}), far from all else,"
    if rule is None and "format" not in reading.found:
        reading.warn(f'{said} may mark a gap. If so, pass placeholders="missing", and if not, "keep".')
        return columns
    reading.warn(f"{said} is read as missing. --placeholders keep keeps it.")
    return columns | {name: np.where(rows, np.nan, columns[name]) for name, rows in found.items()}


def _find(values: np.ndarray, series: np.ndarray) -> np.ndarray | None:
    within = (np.fmin.reduce(values) <= _HIGHS) & (np.fmax.reduce(values) >= _LOWS)
    known = np.zeros(len(values), bool)
    for lowest, highest in zip(_LOWS[within], _HIGHS[within], strict=True):
        known |= (values >= lowest) & (values <= highest)
    if not known.any():
        return None
    rest = np.where(known, np.nan, values)
    low, high = np.zeros((2, series.max() + 1))
    np.fmin.at(low, series, rest)
    np.fmax.at(high, series, rest)
    own, low, high = values[known], low[series[known]], high[series[known]]
    # With nothing but zeros beside it, 9999 is as likely the price of the one thing sold.
    is_far = np.where(own < 0, low > _NEAR * own, (high < _NEAR * own) & ((high > low) | (own > 1e19)))
    known[known] = is_far
    return known if is_far.any() else None
