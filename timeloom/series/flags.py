"""The flags that say how to read a file, shared by every command. Importing this loads no pandas."""

import argparse
from typing import Any

DUPLICATE_RULES = ("mean", "sum", "first", "last")
LAYOUTS = ("wide", "long", "rows")
GAP_RULES = ("zero", "missing")
PARTIAL_RULES = ("drop", "keep")

# Each key is a keyword of `read_series`.
_FLAGS: dict[str, dict[str, Any]] = {
    "target": {"action": "append", "metavar": "COLUMN", "help": "a column to forecast; repeat for several"},
    "id_column": {"action": "append", "metavar": "COLUMN", "help": "names each series; repeat for several"},
    "timestamp_column": {
        "action": "append",
        "metavar": "COLUMN",
        "help": "the column of dates or step numbers, or 'none'; repeat for a time in several columns",
    },
    "layout": {"choices": LAYOUTS, "help": "a series a column, a series an id, or a series a row"},
    "date_format": {"metavar": "FORMAT", "help": "how dates are spelled, such as '%%d/%%m/%%Y'"},
    "timezone": {"metavar": "ZONE", "help": "the zone of the dates, such as Europe/Madrid"},
    "frequency": {"metavar": "STEP", "help": "the time step, such as 15min, h, D, B, W, MS, QE or YS"},
    "season": {"type": int, "metavar": "STEPS", "help": "the steps in one seasonal cycle"},
    "duplicates": {"choices": DUPLICATE_RULES, "help": "how to merge rows that fall on the same step"},
    "gaps": {"choices": GAP_RULES, "help": "what a step with no row is (default: zero if rows are summed)"},
    "partial_periods": {"choices": PARTIAL_RULES, "help": "an unfinished first or last sum (default: drop)"},
    "missing": {"action": "append", "metavar": "TEXT", "help": "marks a missing value; repeat for several"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark, '.' or ','"},
    "delimiter": {"metavar": "CHARACTER", "help": "what separates the columns, such as ';' or tab"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1252"},
    "header": {"action": argparse.BooleanOptionalAction, "help": "whether the first row names the columns"},
    "skip_rows": {"type": int, "metavar": "N", "help": "the lines above the table"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
}


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (worked out from the file unless given)")
    for option, settings in _FLAGS.items():
        group.add_argument(f"--{option.replace('_', '-')}", **settings)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords for `read_series`."""
    return {option: value for option in _FLAGS if (value := getattr(arguments, option)) is not None}
