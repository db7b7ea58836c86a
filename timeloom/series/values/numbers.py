"""Numbers as people write them: 1.234,5 and $1,234.50, (12) and 7%, with the marks of statistical tables."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from timeloom.errors import listed, quoted
from timeloom.series.options import Reading, counted, repeated_flag
from timeloom.series.table import Column

_PLAIN_MISSING = ("NA", "null", "NULL")
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MAGNITUDES = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9}

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽₺₪฿₫₱¢]|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|INR|SEK|NOK|DKK|PLN|BRL|kr\.?|zł|Kč"
_UNIT = r"[%‰円元]|°[CF]?|[kMG]?Wh?|[kmµ]?g|[kcm]m|ms|[kMGT]B|(?<= )(?:m|s|h|min|[lLV]|ml|Hz|units|pcs)"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+(])? ?"
    r"(?P<digits>\d(?:[\d.,' ]*[\d.])?|[.,]\d+)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<minus>-)?\)? ?(?P<after>{_CURRENCY}|{_UNIT})?\)?",
    re.ASCII,
)
# The digits that are valid with each decimal mark. Groups of two are India's.
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ])(\d{3}\2)*\d{3}|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ])(\d{3}\2)*\d{3})(,\d+)?"),
}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|nan|NaN", re.ASCII)
_BARE = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_SIMPLE = re.compile(r"-?\d+(?:([.,])(?:\d\d?|\d{4,}))?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"-?(\d{1,3}|[1-9]\d{0,2}\.\d{3})")
_MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "nat", "<na>", "null", "none", "nil", "missing", "\\n", "?", "/"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "s/d", "s.o.", "na."}
    | {"k.a.", "no data", "not available", "not applicable", "suppressed", "confidential", "withheld"}
    | {form.format(letter) for letter in "cdeprv" for form in ("n/{}", "n.{}.")}
)
_MISSING_SIGN = re.compile(
    r"[-–—.…·*#]+|_{1,3}|[.]( [.])+|(:|\.\.+) ?@?[a-z]{0,3}|[(\[]([a-z]{1,2}|low)[)\]]"
)
# These could as well be a sex, a size or a grade, so they mean "missing" only among numbers.
_LETTER_SIGN = re.compile(r"[xcfmsuwz×]|mm|n[cdmprs]", re.I)
_TRACE = ("t", "tr", "trace", "<lod", "<loq", "<dl", "bdl")  # An amount too small to measure.

_LABEL = re.compile(r"\d{1,3} ?[A-Z]|\d+[a-z+]|[A-Z] \d+")  # 12E and 7 A are as likely a bus route or a flat.
_BOUND = r"(?:[<>]=?|[≤≥~≈]) ?"
_FOOTNOTE = r"[*†‡§#^¹²³⁰-⁹ᵃ-ᶻ⁽⁾]+|\([A-Za-z\d, ]{1,12}\)|\[[^\]]{1,20}\]|(?<= )\d\d?[)/]"
_STATUS = r"(?:est|prov|prel|rev)\.?|[bcdefinprsuvz]{1,3}|[ajoqwxy]|[AC-FINO-SUX]"
_MARKED = re.compile(
    rf"(?P<before>{_BOUND}|[*†‡] ?|(?:\(?[eprEPR]\)|[eprEPR] ) ?)?(?P<number>[^a-z]*?\d(?: ?%)?)"
    rf"(?P<after>(?:,? ?(?:{_FOOTNOTE})|(?:,? +|(?<=[a-z]),)(?:{_STATUS})(?!\w)|[befprsuEPR]\b|\+$)*)"
)


class _Cell(NamedTuple):
    with_point: float  # The value if the decimal mark is a point; NaN if it cannot be.
    with_comma: float
    unit: str = ""
    mark: str = ""


def looks_like_number(text: str) -> bool:
    if _BARE.fullmatch(text):
        return True
    cell = _parse(text)
    if cell and cell.mark in _MAGNITUDES:
        return "." in text  # 66.26K is an amount, and 4K or 12B as likely a name.
    return cell is not None and not (cell.mark and _LABEL.fullmatch(text))


def _parse(text: str) -> _Cell | None:
    if simple := _SIMPLE.fullmatch(text):
        value = float(text.replace(",", "."))
        return _Cell(np.nan if simple[1] == "," else value, np.nan if simple[1] == "." else value)
    # Normalising would turn a raised footnote into one more digit.
    if (text.isascii() or not re.search("[¹²³⁰-⁹]", text)) and (cell := _parse_unmarked(text)):
        return cell
    if (marked := split_marks(text)) and (cell := _parse_unmarked(marked[0])):
        return cell._replace(mark=marked[1])
    if (short := re.fullmatch(r"(.*\d) ?([kKMB]|[mb]n)", text)) and not re.search("[¹²³⁰-⁹]", text):
        cell = _parse_unmarked(f"{short[1]}e{_MAGNITUDES[short[2]]}")
        return cell and cell._replace(mark=short[2])
    return None


def _parse_unmarked(text: str) -> _Cell | None:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(str.maketrans("−–’", "--'"))
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return _Cell(np.inf, np.inf)
    # A spreadsheet marks a number kept as text with ' or ="".
    match = _NUMBER.fullmatch(text.lstrip("'=").strip('"'))
    if not match:
        return None
    negative = match["open"] or match["minus"] or match["sign"] == "-" or match["inner"] in ("-", "(")
    values = []
    for mark, valid in _DIGITS.items():
        if valid.fullmatch(match["digits"]):
            plain = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
            values.append(float(("-" if negative else "") + plain + (match["exponent"] or "")))
        else:
            values.append(np.nan)
    if all(map(math.isnan, values)):
        return None
    return _Cell(values[0], values[1], match["before"] or match["after"] or "")


def read_truths(column: Column) -> np.ndarray | None:
    """A column of true and false as 1 and 0, or None if it holds anything else."""
    if not column.sample or not all(cell.lower() in _TRUTH or is_missing(cell) for cell in column.sample):
        return None
    codes, labels = column.coded
    words = [str(label).lower() for label in labels]
    if not all(word in _TRUTH or is_missing(word) for word in words):
        return None
    return np.array([*(_TRUTH.get(word, np.nan) for word in words), np.nan])[codes]


def holds_numbers(column: Column, reading: Reading) -> bool:
    """Whether most cells that are not missing are numbers. An empty column counts as one of numbers."""
    if not column.is_text:
        return column.cells.dtype.kind in "iuf"
    cells = [cell for cell in column.sample if not is_missing(cell) and cell not in reading.options.missing]
    if 2 * sum(map(looks_like_number, cells[::2])) >= len(cells[::2]):
        return True
    rest = {cell for cell in cells if not is_letter_sign(cell) and cell.lower() not in _TRACE}
    return len(rest) > 2 and all(map(looks_like_number, rest))


def mixes_words_and_codes(column: Column) -> bool:
    """Whether a column holds a few categories, of which some are digits: 0, a, b."""
    if not column.is_text or plain_numbers(column) is not None or len(labels := column.coded[1]) > 12:
        return False
    filled = [label for label in map(str, labels) if not is_missing(label)]
    words = [label for label in filled if not _parse(label)]
    return len(words) > 1 and all(label.isdigit() or label in words for label in filled)


def plain_numbers(column: Column) -> np.ndarray | None:
    """The column as float64 if it needs no interpreting, as in most files; otherwise None."""
    if column.cells.dtype.kind in "iuf":
        return column.cells.to_numpy(float, na_value=np.nan)
    if not all(_PLAIN.fullmatch(cell) or cell in _PLAIN_MISSING for cell in column.sample):
        return None
    if isinstance(column.cells.dtype, pd.CategoricalDtype):
        codes, labels = column.coded
        numbers = plain_numbers(Column(column.name, pd.Series(labels, dtype=object)))
        return None if numbers is None else np.append(numbers, np.nan)[codes]
    try:
        cells = pa.array(column.cells, from_pandas=True)
        try:
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            cells = pc.utf8_trim_whitespace(cells)
            cells = pc.if_else(pc.is_in(cells, pa.array(["", *_PLAIN_MISSING])), None, cells)
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowException, OverflowError):
        return None


def read_numbers(columns: Iterable[Column], reading: Reading, widen: bool = True) -> dict[str, np.ndarray]:
    """Columns of numbers as float64. They are read together, since a file has one decimal mark.

    Without `widen`, one of float32 stays as it is, which spares a large frame a copy.
    """
    numbers: dict[str, np.ndarray] = {}
    spelled: dict[Column, tuple[np.ndarray, np.ndarray]] = {}
    shown: dict[str, set[str]] = {".": set(), ",": set()}  # The columns that can only have this decimal mark.
    found: dict[str, list[str]] = defaultdict(list)
    plains = {
        column: plain_numbers(column)
        if widen or column.cells.dtype != np.float32
        else column.cells.to_numpy()
        for column in columns
    }
    for column, plain in sorted(plains.items(), key=lambda entry: entry[1] is not None):
        if plain is not None and not _may_have_thousands(column, bool(shown[","]), reading):
            numbers[column.name] = plain
            if column.is_text and not all(map(_THOUSANDS_OR_DECIMALS.fullmatch, column.sample)):
                shown["."].update([column.name] * any("." in cell for cell in column.sample))
            continue
        spelled[column] = point, comma = _both_readings(column, found, reading)
        for mark, other in ((".", comma), (",", point)):
            if (np.isnan(other) & ~np.isnan(np.fmax(point, comma))).any():
                shown[mark].add(column.name)

    for remark, names in list(found.items())[:20]:
        more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        reading.note(f"in {listed(names[:3])}{more}, {remark}.")
    grouped = []
    for column, (point, comma) in spelled.items():
        mark = _decimal_mark(column, point, comma, shown, reading)
        chosen, codes = point if mark == "." else comma, column.coded[0]
        if (wrong := np.isnan(chosen) & ~np.isnan(np.fmax(point, comma))).any():
            raise reading.error(
                f'{column.cite(wrong[codes])}, which does not fit the decimal mark "{mark}". '
                "Write the column one way, and name the mark with --decimal."
            )
        if mark == "," and not np.array_equal(point, comma, equal_nan=True):
            grouped.append(column.name)
        numbers[column.name] = chosen[codes]
    if grouped and not reading.options.decimal:
        reading.note(f"the decimal mark is a comma in {listed(grouped)}.")
    return {column.name: _without_marked(numbers[column.name], column, reading) for column in plains}


def _may_have_thousands(column: Column, beside_decimal_commas: bool, reading: Reading) -> bool:
    """Whether the points in a column that parses as it stands could be thousands separators."""
    if not column.is_text or reading.options.decimal:
        return column.is_text and reading.options.decimal == ","
    if not all(_THOUSANDS_OR_DECIMALS.fullmatch(cell) or is_missing(cell) for cell in column.sample):
        return False
    if beside_decimal_commas or reading.usual_decimal == ",":
        return True
    return _mixes_trimmed_and_padded(map(str, column.cells.iloc[:1000].tolist()))


def _mixes_trimmed_and_padded(cells: Iterable[str]) -> bool:
    """Whoever trims 987.000 to 987 would not leave 1.230 untrimmed: together they suggest thousands."""
    text = "\n".join(cells)
    return bool(re.search(r"^\D*\d{3}\D*$", text, re.M) and re.search(r"[.,]\d\d0(?!\d)", text))


def _both_readings(
    column: Column, found: dict[str, list[str]], reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct cell with a decimal point and with a decimal comma, then a NaN for empty cells.

    `found` gathers the columns that each remark is true of.
    """
    codes, labels = column.coded
    cells, markers, traces = [], [], []
    for code, label in enumerate(map(str, labels)):
        if label not in reading.options.missing and (cell := _parse(label)):
            cells.append(cell)
        elif is_missing(label) or is_letter_sign(label) or label in reading.options.missing:
            markers.append(label)
            cells.append(_Cell(np.nan, np.nan))
        elif label.lower() in _TRACE:
            traces.append(label)
            cells.append(_Cell(0, 0))
        else:
            # A cell with a digit holds a value, which marking it as missing would lose.
            advice = f", or pass {repeated_flag('--missing', [label[:60]])} if it marks a missing value"
            raise reading.error(
                f"{column.cite(codes == code)}, which is not a number. "
                f"Correct it{'' if re.search('[0-9]', label) else advice}."
            )
    cells = _without_false_magnitudes(cells)
    marks = dict.fromkeys(cell.mark for cell in cells if cell.mark)
    units = sorted({cell.unit for cell in cells if cell.unit})
    bare = [cell for cell in cells if not cell.unit and abs(cell.with_point) > 0]
    if "s" in units and bare:  # Not seconds, but a status.
        units.remove("s")
        marks["s"] = None
    # Beside "£1.20" or "800 m", the letters of "50p" and "1.2 b" are units too.
    units += sorted({cell.mark for cell in bare if units and cell.mark in ("p", "b", "c")})
    if len(units) > 1 or (units == ["%"] and bare) or ("b" in marks and marks.keys() & _MAGNITUDES.keys()):
        mixed = listed(units or list(marks)) if units != ["%"] else "percentages and plain numbers"
        raise reading.error(f"column {quoted(column.name)} mixes {mixed}. Convert it to one unit.")
    if units:
        found[f"the unit is {units[0]}: 12 {units[0]} is read as 12"].append(column.name)
    for mark in marks:
        meaning = f"multiplies by {10 ** _MAGNITUDES[mark]:,}" if mark in _MAGNITUDES else "is left off"
        found[f"the mark {quoted(mark)} on a number {meaning}"].append(column.name)
    for marker in markers:
        if marker.lower() not in ("na", "nan", "null"):
            found[f"{quoted(marker)} is read as missing"].append(column.name)
    for trace in traces:
        found[f"{quoted(trace)} is a trace, and is read as 0"].append(column.name)
    both = np.array([*(cell[:2] for cell in cells), (np.nan, np.nan)], float)
    return both[:, 0], both[:, 1]


def _without_false_magnitudes(cells: list[_Cell]) -> list[_Cell]:
    """Among numbers near 5, the B of "5.5 B" is a status, and no billion."""
    letters = {cell.mark for cell in cells} & _MAGNITUDES.keys()
    if len(letters) != 1 or (letter := letters.pop()) not in ("B", "M"):
        return cells
    sizes = np.abs(np.fmax(*np.array([cell[:2] for cell in cells]).T))
    marked, factor = np.array([cell.mark == letter for cell in cells]), 10 ** _MAGNITUDES[letter]
    others = sizes[~marked & (sizes > 0)]
    if not len(others) or np.median(sizes[marked]) < np.median(others) * factor**0.5:
        return cells
    return [
        _Cell(cell.with_point / factor, cell.with_comma / factor, cell.unit, f" {letter}") if own else cell
        for cell, own in zip(cells, marked, strict=True)
    ]


def _decimal_mark(
    column: Column, point: np.ndarray, comma: np.ndarray, shown: dict[str, set[str]], reading: Reading
) -> str:
    if reading.options.decimal:
        return reading.options.decimal
    if np.array_equal(point, comma, equal_nan=True):
        return "."
    if any(column.name in names for names in shown.values()):
        return "." if np.isnan(point).sum() <= np.isnan(comma).sum() else ","
    if len(marks := [mark for mark, names in shown.items() if names]) == 1:
        return marks[0]

    # Every cell is like 1,234 or like 987.
    codes, labels = column.coded
    differs = np.nan_to_num(np.abs(point - comma)) > 0
    separator = "," if np.nansum(np.abs(point)) > np.nansum(np.abs(comma)) else "."
    groups = _mixes_trimmed_and_padded(map(str, labels[:1000]))
    usual = reading.usual_decimal or ("." if separator == "." else None)
    if usual is None or (usual == separator and groups) or (usual, separator, groups) == (",", ".", False):
        raise reading.error(
            f'{column.cite(differs[codes])}, where "{separator}" could mark decimals or thousands. '
            "Pass --decimal '.' or --decimal ','."
        )
    if separator == "," or usual == ",":
        role = "decimals" if usual == separator else "thousands"
        example = quoted(labels[int(np.argmax(differs))])
        reading.note(f'"{separator}" marks {role} in {example}. If it does not, pass --decimal.')
    return usual


def _without_marked(values: np.ndarray, column: Column, reading: Reading) -> np.ndarray:
    if reading.options.missing:
        marked = pd.to_numeric(pd.Series(reading.options.missing), errors="coerce").to_numpy(float)
        values = np.where(np.isin(values, marked), np.nan, values)
    if count := int((infinite := np.isinf(values)).sum()):
        reading.warn(f"{counted(count, 'infinite value')} read as missing: {column.cite(infinite)}.")
        values = np.where(infinite, np.nan, values)
    return values


def is_missing(text: str) -> bool:
    text = text.lower()
    return text in _MISSING_WORDS or (not text[0].isalnum() and bool(_MISSING_SIGN.fullmatch(text)))


def is_letter_sign(text: str) -> bool:
    return bool(_LETTER_SIGN.fullmatch(text))


def split_marks(text: str) -> tuple[str, str] | None:
    """The number and its marks, in cells such as "5.0 b", "<1" and "12.5¹". None if there is no mark."""
    if len(text) > 64 or not (match := _MARKED.fullmatch(text)) or not (match["before"] or match["after"]):
        return None
    return match["number"], f"{match['before'] or ''}{match['after']}".strip()
