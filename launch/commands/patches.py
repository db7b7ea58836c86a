"""Plot the patch size that a TimeMosaic model gives each region of a file's latest values."""

import argparse
from pathlib import Path

from launch.outputs import check_outputs
from timeloom.series.flags import add_reading_flags, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of series, or - for standard input")
    parser.add_argument("--model", required=True, help="a TimeMosaic checkpoint's folder or Hub id")
    parser.add_argument("--plot", required=True, type=Path, metavar="FILE", help="a .png, .svg or .pdf")
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from timeloom.evaluation.patch_sizes import draw_patch_sizes
    from timeloom.evaluation.plots import save_figure
    from timeloom.forecasters.loading import load_model
    from timeloom.series import read_series

    check_outputs(arguments, "--plot")
    series = read_series(arguments.file, **reading_options(arguments))
    save_figure(draw_patch_sizes(load_model(arguments.model), series), arguments.plot)
    print(arguments.plot)
