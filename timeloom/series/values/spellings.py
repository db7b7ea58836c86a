"""What one cell could mean as a date, in any common spelling."""

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import NamedTuple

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
ORDERS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}


class Moment(NamedTuple):
    day: str
    seconds: float  # Since midnight.
    offset: int | None  # Minutes ahead of UTC.


def split_clock(text: str) -> Moment:
    """Take the time of day and the zone out of a date."""
    # A long column has few distinct times of day, so in the usual spellings each is parsed once.
    if (usual := _DAY_THEN_CLOCK.fullmatch(text)) and not (clock := _split_clock(usual[2])).day:
        return Moment(usual[1], clock.seconds, clock.offset)
    return _split_clock(text)


@lru_cache(maxsize=4096)
def _split_clock(text: str) -> Moment:
    text = " ".join(unicodedata.normalize("NFKC", text).lower().lstrip("'").split())
    if compact := _COMPACT.match(text):
        text = "{} {}:{}:{}{}".format(*compact.groups("00"))
    text = _DOTTED_CLOCK.sub(r"\1:\2:\3", text)
    clock = _CLOCK.search(text)
    if not clock:
        return Moment(text, 0, None)
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    if hour > 24 or minute > 59:
        return Moment(text, 0, None)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = 60 * _ZONE_HOURS[clock["zone"]] if clock["zone"] else None
    if clock["offset"]:
        digits = clock["offset"][1:].replace(":", "")
        hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
        if hours > 23:
            return Moment(text, 0, None)
        offset = (60 * hours + minutes) * (-1 if clock["offset"][0] == "-" else 1)
    seconds = 3600 * hour + 60 * minute + float((clock["second"] or "0").replace(",", "."))
    return Moment(text[: clock.start()] + text[clock.end() :], seconds, offset)


@lru_cache(maxsize=4096)
def day_readings(day: str) -> dict[str, date]:
    """The date that `day` means in each order of day, month and year that can read it."""
    words = [word for word in re.findall(r"[0-9]+|[^\W\d_]+", day) if not _FILLER.fullmatch(word)]
    if not 1 <= len(words) <= 4 or ":" in day:
        return {}
    readings = {}
    for order in ORDERS:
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
    return len(text) < 64 and bool(day_readings(split_clock(text).day))
