"""Dates in any common spelling. Where a column can be read in two ways, neither is chosen blindly."""

import re
import unicodedata
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from timeloom.series.options import Reading, quoted
from timeloom.series.table import Column

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any start of three letters or more counts.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari jänner",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
    r"|st|nd|rd|th|of|de|at|[年月日년월일]"
)
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ _])(?P<hour>\d\d?)(?=:| ?[ap]\.?m)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap](?=\.?m))?(?:\.?m\.?)?"
    rf" ?(?P<zone>{'|'.join(_ZONE_HOURS)})? ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?(?: ?utc|\[.*\])?"
    r"(?= \d{4}$|$)"
)
_DAY_THEN_CLOCK = re.compile(r"([0-9/.-]{6,10})[ T]([0-9]{1,2}:.*)")
_COMPACT = re.compile(r"^(\d{8})[t _]?(\d\d)(\d\d)?(\d\d)?(z?)$")
_DOTTED_CLOCK = re.compile(r"(?:(?<=\d{4} )|(?<=-\d\d[ t]))(\d\d)[.-](\d\d)[.-](\d\d)$")
_ORDERS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}


class _Moment(NamedTuple):
    day: str
    seconds: float  # Since midnight.
    offset: int | None  # Minutes ahead of UTC.


def split_clock(text: str) -> _Moment:
    """Take the time of day and the zone out of a date."""
    # A long column has few distinct times of day, so in the usual spellings each is parsed once.
    if (usual := _DAY_THEN_CLOCK.fullmatch(text)) and not (clock := _split_clock(usual[2])).day:
        return _Moment(usual[1], clock.seconds, clock.offset)
    return _split_clock(text)


@lru_cache(maxsize=4096)
def _split_clock(text: str) -> _Moment:
    text = " ".join(unicodedata.normalize("NFKC", text).lower().lstrip("'").split())
    if compact := _COMPACT.match(text):
        text = "{} {}:{}:{}{}".format(*compact.groups("00"))
    text = _DOTTED_CLOCK.sub(r"\1:\2:\3", text)
    clock = _CLOCK.search(text)
    if not clock:
        return _Moment(text, 0, None)
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    if hour > 24 or minute > 59:
        return _Moment(text, 0, None)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = 60 * _ZONE_HOURS[clock["zone"]] if clock["zone"] else None
    if clock["offset"]:
        digits = clock["offset"][1:].replace(":", "")
        hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
        if hours > 23:
            return _Moment(text, 0, None)
        offset = (60 * hours + minutes) * (-1 if clock["offset"][0] == "-" else 1)
    seconds = 3600 * hour + 60 * minute + float((clock["second"] or "0").replace(",", "."))
    return _Moment(text[: clock.start()] + text[clock.end() :], seconds, offset)


@lru_cache(maxsize=4096)
def _readings(day: str) -> dict[str, date]:
    """The date that `day` means in each order of day, month and year that can read it."""
    words = [word for word in re.findall(r"[0-9]+|[^\W\d_]+", day) if not _FILLER.fullmatch(word)]
    if not 1 <= len(words) <= 4 or ":" in day:
        return {}
    readings = {}
    for order in _ORDERS:
        try:
            readings[order] = _read_day(words, order)
        except (ValueError, OverflowError):
            continue
    return readings


def _read_day(words: list[str], order: str) -> date:
    text = " ".join(words)
    if match := re.fullmatch(r"(\d{4}) w (\d\d?)(?: (\d))?", text):
        return date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := re.fullmatch(r"(?P<y>\d{4}) q (?P<q>\d)|(?:q (\d)|(\d) q) (\d{4}|\d\d)", text):
        quarter = int(match["q"] or match[3] or match[4])
        return date(_year(match["y"] or match[5]), 3 * quarter - 2, 1)
    if match := re.fullmatch(r"(\d{4})(?:(?: m | )?(\d\d)(\d\d)?| (?:m )?(\d))?", text):
        return date(int(match[1]), int(match[2] or match[4] or 1), int(match[3] or 1))
    if match := re.fullmatch(r"(\d\d?) (\d{4})", text):
        return date(int(match[2]), int(match[1]), 1)

    numbers = [word for word in words if word not in _MONTH_NUMBERS]
    if len(numbers) == len(words) - 1:
        month = next(_MONTH_NUMBERS[word] for word in words if word in _MONTH_NUMBERS)
        if len(numbers) == 1:
            return date(_year(numbers[0]), month, 1)
        first, last = numbers
        year_first = len(first) == 4 or (order == "ymd" and len(last) < 4 and words[1] in _MONTH_NUMBERS)
        return date(_year(first), month, int(last)) if year_first else date(_year(last), month, int(first))
    parts = dict(zip("ymd" if len(words[0]) == 4 else order, words, strict=True))
    if len(parts["d"]) > 2 or len(parts["m"]) > 2:
        raise ValueError(text)
    return date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _year(digits: str) -> int:
    """A year of two digits is the latest that is at most ten years ahead."""
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    latest = date.today().year + 10
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(name.lower().rstrip("."))


def looks_like_date(text: str) -> bool:
    return len(text) < 64 and bool(_readings(split_clock(text).day))


def read_dates(column: Column, reading: Reading) -> pd.DatetimeIndex:
    """The date of each distinct cell of a column, in the order of `column.coded`."""
    codes, labels = column.coded
    if isinstance(labels, pd.DatetimeIndex):
        return labels.as_unit("us")
    texts = [str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in labels]
    if reading.options.date_format:
        return _read_with_format(texts, column, reading)
    try:
        return pd.DatetimeIndex(pa.array(texts).cast(pa.timestamp("us")).to_numpy())
    except pa.ArrowInvalid:
        pass  # Not plain ISO 8601.

    days, seconds, offsets = zip(*map(split_clock, texts), strict=True)
    which, distinct = pd.factorize(np.array(days, dtype=object))
    readings = [_readings(day) for day in distinct]
    clock = np.round(np.array(seconds) * 1e6).astype("timedelta64[us]")
    choices = {
        order: np.array([found.get(order) for found in readings], "datetime64[D]")[which] + clock
        for order in _ORDERS
    }
    unread = min((np.isnat(stamps) for stamps in choices.values()), key=np.sum)
    if unread.any():
        raise reading.error(
            f"{column.cite(unread[codes])}, which is not a date like the others. Correct it, "
            "or give the spelling with --date-format, such as '%d/%m/%Y %H:%M'."
        )
    possible = {order: stamps for order, stamps in choices.items() if not np.isnat(stamps).any()}
    return _with_zone(_choose_order(possible, texts, column, reading), offsets, column, reading)


def _choose_order(
    possible: dict[str, np.ndarray], texts: list[str], column: Column, reading: Reading
) -> np.ndarray:
    """Choose among readings that all give valid dates only if one alone gives evenly spaced ones."""
    first = next(iter(possible.values()))
    if len(possible) == len(_ORDERS) and all((stamps == first).all() for stamps in possible.values()):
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
            one, other = (order for order in _ORDERS if order in (best, rivals[0]))
            raise reading.error(
                f"the dates in column {quoted(column.name)} could be {_ORDERS[one]} or {_ORDERS[other]} "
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
        if match[0].isalpha() and match[0].lower() not in _MONTH_NUMBERS:
            return "%z" if match[0] == "Z" else match[0]
        field = next(fields, "")
        return "%b" if match[0].isalpha() else "%Y" if field == "y" and len(match[0]) == 4 else f"%{field}"

    bare, zones = re.subn(r"(:\d\d ?)[-+]\d\d:?\d\d$", r"\1", example)
    return re.sub(r"\d+|[A-Za-z]+", code, bare) + "%z" * zones


def _read_with_format(texts: list[str], column: Column, reading: Reading) -> pd.DatetimeIndex:
    """A format for the day alone also serves cells that go on to a time of day."""
    spelling = str(reading.options.date_format)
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
    return _with_zone(np.array(stamps, "datetime64[us]"), tuple(offsets), column, reading)


def _with_zone(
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
    if np.ptp(minutes) and not reading.options.timezone:
        if not np.ptp(local - local.astype("datetime64[D]")):
            reading.note("the offset from UTC changes and the time of day does not, so dates are local.")
            return pd.DatetimeIndex(local)
        reading.note(
            f"the offset from UTC changes. Times are given in {zone}, unless --timezone names a zone."
        )
    return pd.DatetimeIndex(local - minutes.astype("timedelta64[m]")).tz_localize("UTC").tz_convert(zone)
