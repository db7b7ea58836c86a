"""What one cell could mean as a date, in any common spelling."""

import re
import unicodedata
from datetime import date, timedelta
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
    r"|st|nd|rd|th|of|de|at|fy|cy|[年月日년월일]"
)
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ _])(?P<hour>\d\d?)(?=:| ?[ap]\.?m)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap](?=\.?m))?(?:\.?m\.?)?"
    rf" ?(?P<zone>{'|'.join(ZONE_HOURS)})? ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?(?: ?utc|\[.*\])?"
    r"(?= \d{4}$|$)"
)
_ISO = re.compile(
    r"[12]\d{3}-(0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])([ T]([01]\d|2[0-3])(:[0-5]\d){1,2}Z?)?", re.ASCII
)
_DAY_THEN_CLOCK = re.compile(r"([0-9/.-]{6,10})[ T]([0-9]{1,2}:.*)")
_COMPACT = re.compile(r"^(\d{8})[t _:]?(\d\d)(\d\d)?(\d\d)?(z?)$")
_DOTTED_CLOCK = re.compile(r"(?:(?<=\d{4} )|(?<=-\d\d[ t]))(\d\d)[.-](\d\d)[.-](\d\d)$")
_PERIOD_WORDS = dict.fromkeys(("quarter", "qtr", "quartal", "trimestre", "trim", "t", "k"), "q")
_PERIOD_WORDS |= {"week": "w", "wk": "w", "kw": "w", "mm": "m", "month": "m", "s": "h", "half": "h"}
ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_DATE_MARK = re.compile(r"(?: ?(?:\([a-z\d, ]{1,12}\)|\[[^\]]*\])|(?<=\d{4}) ?[pre]|(?<=\w\w\w) [pre])+$")
_LEAD_IN = re.compile(
    r"^((week|month|quarter|year) (of|end\w*|begin\w*|start\w*|commencing)|w/[bce]|as (of|at))\W+"
)
_BRACKETED = re.compile(r'[(\[]"?(\d{4}-[^,"]+)"?, ?"?(\d{4}-[^,"]+)"?[)\]]')
_INTERVAL = re.compile(
    r"(?<=\S) (?:[-–—/~]|to|bis) (?=\S)|(?<=\d)[–—](?=\d)|(?<=\d\d[-:]\d\d)(?:\.\d+)?Z?/(?=\d{4}-)"
    r"|(?<=[./]\d{4})-(?=\d\d?[./])|(?<=^\d{4}-\d\d-\d\d)[-_](?=\d{4}-)"
    r"|(?<=^\d{8})-(?=\d{8}$)|(?<=^[A-Za-z]{3})-(?=[A-Za-z]{3} \d{4}$)"
)
_QUARTER = re.compile(r"(?P<y>\d{4}|\d\d(?= q \d$)) q 0?(?P<q>\d)|(?:q (\d)|(\d) q) (\d{4}|\d\d)")
_SERIAL_NUMBER = re.compile(r"([#$€£]|at|de|nd|rd|st|th)[-_ ]?\d+")  # #1600 and DE-2019 are no years.
_TOTAL = re.compile(
    r"((grand|sub|annual|year(ly)?|month(ly)?|daily) ?)?"
    r"(totals?|totale|totaal|sum|summe|(ins)?gesamt|average|avg|mean|合計|合计|итого)|annual|year|ytd|all",
    re.I,
)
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
    if not text.isascii():
        text = re.sub("[¹²³⁰-⁹ᵃ-ᶻ]", "", text)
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
    offset = 60 * ZONE_HOURS[clock["zone"]] if clock["zone"] else None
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
    words = _words(day)
    if not 1 <= len(words) <= 4 or ":" in day or _SERIAL_NUMBER.fullmatch(day):
        return {}
    readings = {}
    for order in ORDERS:
        try:
            readings[order] = _read_day(words, order)
        except (ValueError, OverflowError):
            continue
    return readings


def _words(day: str) -> list[str]:
    words = re.findall(r"[0-9]+|[^\W\d_]+", _DATE_MARK.sub("", _LEAD_IN.sub("", day)))
    return [word for word in words if not _FILLER.fullmatch(word)]


def _read_day(words: list[str], order: str) -> date:
    text = _as_period(words)
    if match := re.fullmatch(r"((?:19|20)\d\d) (?:h ([12])|(?:d )?(\d{3}))", text):
        year = date(int(match[1]), 1, 1)
        day = year.replace(month=6 * int(match[2]) - 5) if match[2] else year + timedelta(int(match[3]) - 1)
        return day.replace(year=year.year if day.year == year.year else 0)
    if match := re.fullmatch(r"(\d{4}) w (\d\d?)(?: (\d))?", text):
        return date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := _QUARTER.fullmatch(text):
        quarter = int(match["q"] or match[3] or match[4])
        return date(full_year(match["y"] or match[5]), 3 * quarter - 2, 1)
    if match := re.fullmatch(r"(\d{4})(?:(?: m | )?(\d\d)(\d\d)?| (?:m )?(\d))?", text):
        return date(int(match[1]), int(match[2] or match[4] or 1), int(match[3] or 1))
    if match := re.fullmatch(r"(\d\d?) (\d{4})", text):
        return date(int(match[2]), int(match[1]), 1)

    numbers = [word for word in words if word not in _MONTH_NUMBERS]
    if len(numbers) == len(words) - 1:
        month = next(_MONTH_NUMBERS[word] for word in words if word in _MONTH_NUMBERS)
        if len(numbers) == 1:
            return date(full_year(numbers[0]), month, 1)
        first, last = numbers
        year_first = len(first) == 4 or (order == "ymd" and len(last) < 4 and words[1] in _MONTH_NUMBERS)
        its_year, its_day = (first, last) if year_first else (last, first)
        return date(full_year(its_year), month, int(its_day))
    parts = dict(zip("ymd" if len(words[0]) == 4 else order, words, strict=True))
    if len(parts["d"]) > 2 or len(parts["m"]) > 2:
        raise ValueError(text)
    return date(full_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _as_period(words: list[str]) -> str:
    """The words, with "Week 5 2024", "2024 T1" and "II 2024" put as "2024 w 5", "2024 q 1" and "2024 q 2"."""
    years = [word for word in words if len(word) == 4 and word.isdigit() and word[:2] in ("19", "20")]
    rest = [_PERIOD_WORDS.get(word, str(ROMAN.get(word, word))) for word in words if word not in years]
    if len(years) == 1 and len(words) == 2 and ROMAN.keys() & words:
        rest.append("q")
    if len(years) == 1 and len(rest) == 2 and (unit := max(rest)) in ("q", "w", "m", "h"):
        return f"{years[0]} {unit} {min(rest)}"
    return " ".join(words)


def period_length(text: str) -> int:
    """How many months a date's spelling covers: 12 for "2024", 3 for "2024 Q1", and 1 for any other."""
    period = _as_period(_words(split_clock(text).day))
    if len(period) == 4:
        return 12
    return 3 if "q" in period.split() else 6 if "h" in period.split() else 1


def first_year(text: str) -> int | None:
    """2019, for a year such as "2019/20", "2019-2020" or "FY2019"."""
    match = re.fullmatch(r"(?:[FC]Y ?)?((?:18|19|20)\d\d)(?: ?[-–/] ?(\d\d|\d{4}))?", text)
    follows = match and (not match[2] or str(int(match[1]) + 1).endswith(match[2]))
    return int(match[1]) if match and follows else None


def interval_start(text: str) -> str | None:
    """The start of an interval such as "01.01.2024 00:00 - 01:00" or "Jan 1 - Jan 7, 2024"."""
    if bracketed := _BRACKETED.fullmatch(text):
        return bracketed[1]
    if len(halves := _INTERVAL.split(text)) != 2:
        return None
    start, end = (re.sub(r" ?\([A-Z]{3,4}\)", "", half) for half in halves)
    first, last = split_clock(start), split_clock(end)
    if not last.day:  # Unless the start has a clock too, this is a date and its time: "31/01/2024 - 14:30".
        return start if ":" in start or not first.day else None
    if not (ends := day_readings(last.day)):
        return None
    if re.search(r"\d{4}|\d+\D\d+\D\d", first.day):
        return start if (day_readings(first.day) and not start.isdigit()) or len(start) == 8 else None
    if re.search(r"[^\W\d]", first.day):
        until = min(ends.values())
        for dated in (f"{start} {until.year}", f"{start} {until.year - 1}"):
            if (starts := day_readings(dated.lower())) and min(starts.values()) <= until:
                return dated
    return None


def interval_starts(texts: list[str]) -> list[str]:
    """A column's cells, with each interval cut to its start and each year such as 2019/20 to its first."""
    some = texts[:: max(len(texts) // 20, 1)] + texts[1:5]
    if all(map(first_year, some)) and all(years := list(map(first_year, texts))) and len(texts) > 1:
        return list(map(str, years))
    # "00:00-01:00" could be a time and its offset from UTC, but a column has few of those.
    ends = {match[1] for text in texts[:200] if (match := re.search(r"\d:\d\d-(\d\d?:\d\d)$", text))}
    if len(ends) > 6:
        return [re.sub(r"-\d\d?:\d\d$", "", text) for text in texts]
    return [interval_start(text) or text for text in texts] if any(map(interval_start, some)) else texts


def is_total(text: str) -> bool:
    """Whether a label is a word for a total, perhaps with its period: "Total", "2023 average"."""
    return len(text) < 80 and bool(_TOTAL.fullmatch(re.sub(r"\S*\d\S*|[:*.]", "", text).strip()))


def full_year(digits: str) -> int:
    """A year of two digits is the latest that is at most ten years ahead."""
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    latest = date.today().year + 10
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(name.lower().rstrip("."))


def looks_like_date(text: str) -> bool:
    if _ISO.fullmatch(text):
        return True
    if len(text) > 80 or not re.search(r"\d", text):
        return False
    text = interval_start(text) or text
    return bool(day_readings(split_clock(text).day) or first_year(text))
