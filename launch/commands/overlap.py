"""Find the series of a corpus that repeat scored data, whatever their scale, offset or sign."""

import argparse
from pathlib import Path

from launch.outputs import check_outputs
from timeloom.errors import TimeloomError, collect_warnings, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help="files, folders or pretraining recipes")
    parser.add_argument(
        "--scored", nargs="+", action="extend", required=True, metavar="DATA", help="files, folders or suites"
    )
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help="where a YAML suite's paths start (default: beside it)"
    )
    parser.add_argument("--output", type=Path, metavar="FILE", help="each pair of series, as CSV or Parquet")
    parser.add_argument(
        "--strict", action="store_true", help="fail if anything is shared, or a file could not be checked"
    )


def run(arguments: argparse.Namespace) -> None:
    from pretrain.overlap.finding import find_overlap, summary_table
    from pretrain.overlap.inputs import UncheckedWarning, paths_read
    from timeloom.forecasters.writing import check_forecast_path, write_forecast

    check_outputs(
        arguments, "--output", inputs=paths_read(arguments.corpus, arguments.scored, arguments.data)
    )
    if arguments.output:
        check_forecast_path(arguments.output)
    with collect_warnings(UncheckedWarning) as unchecked:
        pairs = find_overlap(arguments.corpus, arguments.scored, data=arguments.data)
    for warning in unchecked:
        warn(str(warning), UncheckedWarning)
    print(summary_table(pairs))
    if arguments.output:
        write_forecast(pairs, arguments.output)
    if arguments.strict and unchecked:
        raise TimeloomError(str(unchecked[0]))
    if arguments.strict and len(pairs):
        raise TimeloomError("the corpus repeats scored data. Leave those series out of it.")
