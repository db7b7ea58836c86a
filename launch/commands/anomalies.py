"""List the points of a file that lie far from the forecast of them."""

import argparse
import logging
from pathlib import Path

from launch.effect_flags import add_effect_flags, effect_options
from launch.outputs import check_outputs
from timeloom.series.flags import add_reading_flags, reading_options

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a table of series, or - for standard input")
    add("--output", type=Path, metavar="FILE", help="a CSV or Parquet file (default: stdout)")
    add("--plot", type=Path, metavar="FILE", help="draw the series and its anomalies to a PNG, SVG or PDF")
    add("--model", help="as for forecast (default: bundled)")
    add("--threshold", type=float, metavar="SCORE", help="in usual errors, either way (default 2.9)")
    add(
        "--stride",
        type=int,
        metavar="N",
        help="points for each forecast (default: 1, and more in a long file)",
    )
    add_effect_flags(parser, future=False)
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from timeloom.evaluation.anomalies import THRESHOLD, find_anomalies
    from timeloom.forecasters import Forecaster
    from timeloom.forecasters.writing import check_forecast_path, write_forecast
    from timeloom.series import read_series

    output = None if arguments.output == Path("-") else arguments.output
    check_outputs(arguments, "--output", "--plot")
    if output:
        check_forecast_path(output)
    options = effect_options(arguments)
    if arguments.plot:
        from timeloom.evaluation import anomaly_plot, plots

        plots.plot_format(arguments.plot)

    series = read_series(arguments.file, **reading_options(arguments))
    threshold = THRESHOLD if arguments.threshold is None else arguments.threshold
    found = find_anomalies(
        series, Forecaster.from_pretrained(arguments.model), threshold, arguments.stride, **options
    )
    table = found.to_frame()
    if arguments.plot:
        plots.save_figure(anomaly_plot.draw_anomalies(found), arguments.plot)
        logger.info("Wrote the plot to %s", arguments.plot)
    logger.info("%s: flagged %s of its points.", series.name, f"{len(table):,}")
    write_forecast(table, output)
