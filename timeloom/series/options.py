"""What the user said about a source, and the record of what reading it had to guess."""

import codecs
import shlex
from argparse import BooleanOptionalAction
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self
from zoneinfo import ZoneInfo

from timeloom.errors import TimeloomError, note_logger, suggest, warn

logger = note_logger(__name__)


def _option(meaning: str, metavar: str | None = None, **settings: Any) -> Any:
    shown = {"metavar": metavar} if metavar else {}
    return field(default=None, metadata={"help": meaning, **shown, **settings})


def _choice(meaning: str, *choices: str) -> Any:
    return _option(meaning, choices=choices)


def _several(meaning: str, metavar: str = "COLUMN") -> Any:
    settings = {"help": f"{meaning}; repeat for several", "metavar": metavar, "action": "append"}
    return field(default=(), metadata=settings)


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_series`, each with its flag's settings. What is None or empty is worked out."""

    target: tuple[str, ...] = _several("a column to forecast")
    id_column: tuple[str, ...] = _several("names each series")
    timestamp_column: tuple[str, ...] = _several("holds the dates or step numbers, or is 'none'")
    layout: str | None = _choice("a series a column, an id or a row", "wide", "long", "rows")
    date_format: str | None = _option("how dates are spelled, such as '%%d/%%m/%%Y'", "FORMAT")
    timezone: str | None = _option("the zone of the dates, such as Europe/Madrid", "ZONE")
    frequency: str | None = _option("the time step, such as 15min, h, D, B, W, MS, QE or YS", "STEP")
    season: int | None = _option("the steps in one seasonal cycle", "STEPS", type=int)
    duplicates: str | None = _choice("how to merge rows on the same step", "mean", "sum", "first", "last")
    gaps: str | None = _choice("what a step with no row is (default: zero if summed)", "zero", "missing")
    partial_periods: str | None = _choice("an unfinished first or last sum (default: drop)", "drop", "keep")
    missing: tuple[str, ...] = _several("marks a missing value", "TEXT")
    placeholders: str | None = _choice("-9999 and its like (default: missing in files)", "missing", "keep")
    decimal: str | None = _option("the decimal mark, '.' or ','", "MARK", choices=(".", ","))
    delimiter: str | None = _option("what separates the columns, such as ';' or tab", "CHARACTER")
    encoding: str | None = _option("the text encoding, such as cp1251", "NAME")
    header: bool | None = _option("whether the first row names the columns", action=BooleanOptionalAction)
    skip_rows: int | None = _option("the lines above the table", "N", type=int)
    sheet: str | None = _option("the sheet of a workbook", "NAME")

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        known = {option.name: option.default for option in fields(cls)}
        given = {option: value for option, value in keywords.items() if value is not None}
        for option, value in given.items():
            if option not in known:
                raise TimeloomError(f'read_series has no option "{option}". {suggest(option, known)}')
            if known[option] == ():
                several = isinstance(value, Iterable) and not isinstance(value, str)
                given[option] = tuple(dict.fromkeys(map(str, value if several else [value])))
        if given.get("delimiter") in ("tab", r"\t"):
            given["delimiter"] = "\t"
        return cls(**given)

    def __post_init__(self) -> None:
        for option in fields(self):
            value, choices = getattr(self, option.name), option.metadata.get("choices")
            if choices and value not in (None, *choices):
                flag = option.name.replace("_", "-")
                raise TimeloomError(f'--{flag} cannot be "{value}". {suggest(str(value), choices)}')
        if self.season is not None and self.season < 1:
            raise TimeloomError(f"--season must be 1 or more, not {self.season}.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise TimeloomError(f"--skip-rows must be 0 or more, not {self.skip_rows}.")
        if self.delimiter is not None and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise TimeloomError(f"--delimiter must be one character, or tab, not {self.delimiter!r}.")
        if self.layout == "wide" and self.id_column:
            raise TimeloomError("A wide file has no id column. Leave out --layout wide or --id-column.")
        try:
            codecs.encode("", self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise TimeloomError(f'--encoding "{self.encoding}" is unknown. Try utf-8 or cp1252.') from None
        try:
            if self.timezone:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise TimeloomError(
                f'--timezone "{self.timezone}" is unknown. Give a name such as Europe/Madrid or UTC.'
            ) from None


@dataclass
class Reading:
    """One source being read. Every message about it goes through here, and so carries its name."""

    name: str
    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    usual_decimal: str | None = "."  # The mark that goes with the file's delimiter, if one does.
    date_order: str | None = None  # Once settled, it holds for the file of future values too.
    horizon: int | None = None  # The steps to be forecast, if the caller knows them.
    ends_unfinished: bool = False  # Whether the last rows were left out, as only part of a period.
    found: dict[str, str] = field(default_factory=dict)  # The format, the header's row and so on, in words.
    held: list[tuple[str, str]] | None = None  # If a list, each message and its kind go there, unsaid.

    def note(self, text: str) -> None:
        self._say("note", text)

    def skip(self, text: str) -> None:
        """Note rows or columns that are left out."""
        self._say("skip", text)

    def warn(self, text: str) -> None:
        self._say("warning", text)

    def _say(self, kind: str, text: str) -> None:
        self.notes.append(text)
        if self.held is not None:
            self.held.append((kind, text))
        elif kind == "warning":
            warn(f"{self.name}: {text}")
        else:
            logger.info("%s: %s", self.name, text)

    def trial(self) -> Self:
        """A silent copy, for a way of reading that may not be chosen."""
        return replace(self, notes=[], held=[])

    def adopt(self, trial: Self) -> None:
        self.date_order = trial.date_order
        for kind, text in trial.held or ():
            self._say(kind, text)

    def error(self, text: str) -> TimeloomError:
        return TimeloomError(f"{self.name}: {text}")


def repeated_flag(flag: str, names: Iterable[str]) -> str:
    """A flag for each name, as it would be typed."""
    return " ".join(f"{flag} {shlex.quote(printable(name))}" for name in names)


def printable(text: object) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
