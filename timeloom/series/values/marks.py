"""What statistical tables put beside a number, or in its place."""

import re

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
_TRACE = ("t", "tr", "trace", "<lod", "<loq", "<dl", "bdl")

_BOUND = r"(?:[<>]=?|[≤≥~≈]) ?"
_FOOTNOTE = r"[*†‡§#^¹²³⁰-⁹ᵃ-ᶻ⁽⁾]+|\([A-Za-z\d, ]{1,12}\)|\[[^\]]{1,20}\]|(?<= )\d\d?[)/]"
_STATUS = r"(?:est|prov|prel|rev)\.?|[bcdefinprsuvz]{1,3}|[ajoqwxy]|[AC-FINO-SUX]"
_MARKED = re.compile(
    rf"(?P<before>{_BOUND}|[*†‡] ?|(?:\(?[eprEPR]\)|[eprEPR] ) ?)?(?P<number>[^a-z]*?\d(?: ?%)?)"
    rf"(?P<after>(?:,? ?(?:{_FOOTNOTE})|(?:,? +|(?<=[a-z]),)(?:{_STATUS})(?!\w)|[befprsuEPR]\b|\+$)*)"
)


def is_missing(text: str) -> bool:
    text = text.lower()
    return text in _MISSING_WORDS or (not text[0].isalnum() and bool(_MISSING_SIGN.fullmatch(text)))


def is_letter_sign(text: str) -> bool:
    return bool(_LETTER_SIGN.fullmatch(text))


def is_trace(text: str) -> bool:
    """An amount too small to measure."""
    return text.lower() in _TRACE


def split_marks(text: str) -> tuple[str, str] | None:
    """The number and its marks, in cells such as "5.0 b", "<1" and "12.5¹". None if there is no mark."""
    if len(text) > 64 or not (match := _MARKED.fullmatch(text)) or not (match["before"] or match["after"]):
        return None
    return match["number"], f"{match['before'] or ''}{match['after']}".strip()


def could_be_label(text: str) -> bool:
    """Whether a marked number is as likely the name of a bus route, a flat or a grade: 12E, 7 A."""
    return bool(re.fullmatch(r"\d{1,3} ?[A-Z]|\d+[a-z+]|[A-Z] \d+", text))
