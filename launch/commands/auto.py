"""Forecast a file with the best model that a backtest finds, and write a report on it."""

import argparse
import time
from pathlib import Path

from launch.effect_flags import add_effect_flags, effect_options
from launch.outputs import check_outputs
from timeloom.series.flags import add_reading_flags, reading_options
from timeloom.series.limits import check_horizon


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a table of series, or - for standard input")
    add("--horizon", type=int, required=True, metavar="STEPS", help="how far to forecast")
    add("--output", type=Path, required=True, metavar="DIR", help="gets forecast.csv, report.html and model/")
    add("--time-limit", type=float, default=300.0, metavar="SECONDS", help="for all of it (default 300)")
    add("--model", action="append", default=[], metavar="[NAME=]M", help="another candidate; may be repeated")
    add_effect_flags(parser)
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    started, output = time.monotonic(), arguments.output
    from timeloom.series import read_series

    check_horizon(arguments.horizon)
    check_outputs(
        arguments, written=[output / name for name in ("forecast.csv", "report.html", "metrics.json")]
    )
    options = effect_options(arguments)
    series = read_series(arguments.file, future=arguments.future, **reading_options(arguments))

    from fuse.auto.running import run_from
    from fuse.members import named_by_flags

    models = named_by_flags(arguments.model)
    print(
        run_from(started, arguments.time_limit, series, arguments.horizon, output, models, options).summary()
    )
    print(f"\nThe forecast is {output / 'forecast.csv'}, and {output / 'report.html'} explains it.")
