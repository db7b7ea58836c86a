"""The flags that say how to read a file, shared by every command. Importing this loads no pandas."""

import argparse
from dataclasses import fields
from typing import Any

from timeloom.series.options import ReadOptions


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (worked out from the file unless given)")
    for option in fields(ReadOptions):
        group.add_argument(f"--{option.name.replace('_', '-')}", **option.metadata)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, the command's --horizon among them, as keywords for `read_series`."""
    given = {option.name: getattr(arguments, option.name) for option in fields(ReadOptions)}
    horizon = getattr(arguments, "horizon", None)
    given["prediction_length"] = max(horizon) if isinstance(horizon, list) else horizon
    return {name: value for name, value in given.items() if value is not None}
