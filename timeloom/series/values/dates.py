"""A column of dates, with its time zone or week numbers. An ambiguous spelling is refused."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa

from timeloom.errors import quoted
from timeloom.series.options import Reading
from timeloom.series.table import Column
from timeloom.series.values.spellings import ORDERS, day_readings, interval_starts, month_number, split_clock

# A zone for each widely used pair of an offset and a rule for summer time, with the names it goes by.
_ZONES = {
    "Europe/Berlin": "CET|CEST|MEZ|MESZ",
    "Europe/London": "BST|WET",
    "Europe/Helsinki": "EET|EEST",
    "America/New_York": "ET|EPT|EDT|Eastern",
    "America/Chicago": "CT|CPT|CDT",
    "America/Denver": "MPT|MDT",
    "America/Los_Angeles": "PT|PPT|PDT|Pacific",
    "America/Halifax": "ADT",
    "Australia/Sydney": "AEDT",
    "Australia/Adelaide": "ACDT",
    "Pacific/Auckland": "NZDT",
    "America/Sao_Paulo": "BRST",
    "America/Santiago": "CLST",
    "Asia/Jerusalem": "IDT",
}
ZONES = tuple(_ZONES)
# The weekday on which a week starts (Monday is 0), and the day of January that always lies in week 1.
_COUNTS = {
    "ISO weeks, from Monday": (0, 4),
    "epidemiological weeks, from Sunday": (6, 4),
    "weeks from the one that holds 1 January": (0, 1),
    "weeks from the first Monday of January": (0, 7),
}


def read_dates(column: Column, reading: Reading) -> pd.DatetimeIndex:
    """The date of each distinct cell of a column, in the order of `column.coded`."""
    codes, labels = column.coded
    if isinstance(labels, pd.DatetimeIndex):
        return labels.as_unit("us")
    texts = labels.tolist()
    if labels.inferred_type != "string":
        texts = [str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in texts]
    if reading.options.date_format:
        return _read_with_format(texts, column, reading)
    try:
        return pd.DatetimeIndex(pa.array(texts).cast(pa.timestamp("us")).to_numpy())
    except pa.ArrowInvalid:
        pass  # Not plain ISO 8601.

    if (starts := interval_starts(texts)) != texts:
        reading.note(f"the periods in column {quoted(column.name)} are dated by their start.")
        texts = starts
    days, seconds, offsets = zip(*map(split_clock, texts), strict=True)
    which, distinct = pd.factorize(np.array(days, dtype=object))
    readings = [day_readings(day) for day in distinct]
    clock = np.round(np.array(seconds) * 1e6).astype("timedelta64[us]")
    choices = {
        order: np.array([found.get(order) for found in readings], "datetime64[D]")[which] + clock
        for order in ORDERS
    }
    unread = min((np.isnat(stamps) for stamps in choices.values()), key=np.sum)
    if unread.mean() > 0.5:
        raise reading.error(
            f"{column.cite(unread[codes])}, which is not a date in a known spelling. "
            "Give the spelling in strptime's codes with --date-format."
        )
    if unread.any():
        raise reading.error(f"{column.cite(unread[codes])}, which is not a date like the others. Correct it.")
    if lacks_year(texts):
        raise reading.error(f"{column.cite(codes == 0)}, with no year. Add the year to each date.")
    possible = {order: stamps for order, stamps in choices.items() if not np.isnat(stamps).any()}
    return with_offsets(_choose_order(possible, texts, column, reading), offsets, column, reading)


def lacks_year(texts: list[str]) -> bool:
    """Whether cells such as "Jan 15" count days. "Jan 15" is otherwise January 2015."""
    cells = [re.fullmatch(r"([^\W\d]{3,})\W+(\d\d?)|(\d\d?)\W+([^\W\d]{3,})", text) for text in texts[:40]]
    if not all(cells) or len(cells) < 4:
        return False
    days = np.array([int(cell[2] or cell[3]) for cell in cells if cell])
    months = np.array([month_number(cell[1] or cell[4]) or 0 for cell in cells if cell])
    same_month = months[1:] == months[:-1]
    return bool(days.max() <= 31 and months.all() and same_month.mean() > 0.5 and not same_month.all())


def _choose_order(
    possible: dict[str, np.ndarray], texts: list[str], column: Column, reading: Reading
) -> np.ndarray:
    """Choose among readings that all give valid dates only if one alone gives evenly spaced ones."""
    first = next(iter(possible.values()))
    if len(possible) == len(ORDERS) and all((stamps == first).all() for stamps in possible.values()):
        order = None
    elif reading.date_order in possible:
        order = reading.date_order
    else:
        if "ymd" in possible:
            # Nearly every 31/12/23 could be 2031-12-23, but rows would not then be in order.
            ordered = {order: stamps for order, stamps in possible.items() if _is_ordered(stamps)}
            possible = ordered or possible
        best, *others = sorted(possible, key=lambda order: _emptiness(possible[order]))
        rivals = [order for order in others if (possible[order] != possible[best]).any()]
        if rivals and not _emptiness(possible[rivals[0]]) > 4 * _emptiness(possible[best]) < 8:
            example = texts[int(np.argmax(possible[best] != possible[rivals[0]]))]
            one, other = (order for order in ORDERS if order in (best, rivals[0]))
            raise reading.error(
                f"the dates in column {quoted(column.name)} could be {ORDERS[one]} or {ORDERS[other]} "
                f"({example}). Pass --date-format '{_format_of(example, one)}' "
                f"or '{_format_of(example, other)}'."
            )
        order = reading.date_order = best
    stamps = possible[order] if order else first
    if order or not re.search(r"\d{4}", texts[0]):
        example = f"{quoted(texts[-1])} is {stamps[-1].astype('datetime64[D]')}"
        reading.note(f"in column {quoted(column.name)}, {example}. If it is not, pass --date-format.")
    return stamps


def _is_ordered(stamps: np.ndarray) -> bool:
    return bool((stamps[1:] >= stamps[:-1]).all() or (stamps[1:] <= stamps[:-1]).all())


def _emptiness(stamps: np.ndarray) -> float:
    """The mean gap over the median gap: 1 for evenly spaced dates."""
    gaps = np.diff(np.unique(stamps)).astype(float)
    return float(gaps.mean() / np.median(gaps)) if len(gaps) else 1.0


def _format_of(example: str, order: str) -> str:
    """The --date-format that reads `example` in this order."""
    twelve_hours = re.search(r"[ap]m\b", example, re.I)
    fields = iter([*order, "I" if twelve_hours else "H", *"MSf"])

    def code(match: re.Match[str]) -> str:
        if match[0].lower() in ("am", "pm"):
            return "%p"
        if match[0].isalpha() and not month_number(match[0]):
            return "%z" if match[0] == "Z" else match[0]
        field = next(fields, "")
        return "%b" if match[0].isalpha() else "%Y" if field == "y" and len(match[0]) == 4 else f"%{field}"

    bare, zones = re.subn(r"(:\d\d ?)[-+]\d\d:?\d\d$", r"\1", example)
    return re.sub(r"\d+|[A-Za-z]+", code, bare) + "%z" * zones


def _read_with_format(texts: list[str], column: Column, reading: Reading) -> pd.DatetimeIndex:
    """A format for the day alone also serves cells that go on to a time of day."""
    spelling = str(reading.options.date_format)
    try:
        datetime.strptime(texts[0], spelling)
    except (ValueError, re.error):
        texts = interval_starts(texts)
    stamps, offsets = [], []
    for code, text in enumerate(texts):
        try:
            try:
                stamp = datetime.strptime(text, spelling)
                ahead = stamp.utcoffset()
                offset = None if ahead is None else ahead // timedelta(minutes=1)
            except ValueError:
                day, seconds, offset = split_clock(text)
                stamp = datetime.strptime(day, re.split(r"[ T]*%[HI]", spelling)[0])
                stamp += timedelta(seconds=seconds)
        except (ValueError, re.error):
            raise reading.error(
                f"{column.cite(column.coded[0] == code)}, which does not fit --date-format '{spelling}'."
            ) from None
        stamps.append(stamp.replace(tzinfo=None))
        offsets.append(offset)
    return with_offsets(np.array(stamps, "datetime64[us]"), tuple(offsets), column, reading)


def with_offsets(
    local: np.ndarray, offsets: tuple[int | None, ...], column: Column, reading: Reading
) -> pd.DatetimeIndex:
    minutes = np.array(offsets, float)
    if np.isnan(minutes).all():
        return pd.DatetimeIndex(local)
    if np.isnan(minutes).any():
        raise reading.error(
            f"{column.cite(np.isnan(minutes)[column.coded[0]])}, with no time zone, "
            "while other rows have one. Write them all one way."
        )
    zone = timezone(timedelta(minutes=minutes[np.argmax(local)]))
    instants = pd.DatetimeIndex(local - minutes.astype("timedelta64[m]")).tz_localize("UTC")
    if np.ptp(minutes) and not reading.options.timezone:
        on_the_wall, in_utc = (len(pd.unique(t - t.astype("M8[D]"))) for t in (local, instants.values))
        keeps_hours = on_the_wall < min(in_utc, len(local) / 3)
        fitting = (name for name in ZONES if (instants.tz_convert(name).tz_localize(None) == local).all())
        if keeps_hours and on_the_wall > 1 and (named := next(fitting, None)):
            reading.note(f"the offset from UTC changes as in {named}. --timezone names another zone.")
            return instants.tz_convert(named)
        if keeps_hours or on_the_wall == 1:
            reading.note("the offset from UTC changes and the times of day do not, so times are local.")
            return pd.DatetimeIndex(local)
        reading.note(
            f"the offset from UTC changes. Times are given in {zone}, unless --timezone names a zone."
        )
    return instants.tz_convert(zone)


def zone_named_in(names: Iterable[str]) -> str | None:
    words = set(re.findall("[A-Za-z]+", " ".join(names)))
    return next((zone for zone, known in _ZONES.items() if words & set(known.split("|"))), None)


def week_starts(year: np.ndarray, week: np.ndarray, reading: Reading) -> np.ndarray:
    """The first day of each week, by the count that gives no two weeks one date and leaves fewest out."""
    year, week = year.astype(np.int64), week.astype(np.int64)
    weeks = len(pd.unique(year * 100 + week))

    def starts(count: str) -> np.ndarray:
        weekday, day = _COUNTS[count]
        anchor = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + day - 1
        return (anchor - (anchor + 3 - weekday) % 7 + 7 * (week - 1)).astype("M8[D]")

    def faults(count: str) -> tuple[int, int]:
        days = np.unique(starts(count)).astype(np.int64)
        return weeks - len(days), int(np.ptp(days)) // 7 + 1 - len(days)

    counts = list(_COUNTS)
    # Only a week 0 or 53 shows the count. Tables of 52 weeks a year are as ISO as any.
    count = counts[-1] if week.min() == 0 else min(counts[:3], key=faults) if week.max() == 53 else counts[0]
    reading.note(f"week numbers are read as {count}.")
    return starts(count)
